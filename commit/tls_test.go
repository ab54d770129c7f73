package commit_test

import (
	"crypto/ed25519"
	"crypto/rand"
	"crypto/tls"
	"crypto/x509"
	"crypto/x509/pkix"
	"encoding/pem"
	"errors"
	"net"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/hashicorp/go-hclog"

	"github.com/nbac/nbac/commit"
)

// issued is a certificate with its key.
type issued struct {
	cert *x509.Certificate
	key  ed25519.PrivateKey
}

// issue makes a certificate for a name. With no signer it is an authority.
func issue(t *testing.T, signer *issued, name string, lifetime time.Duration) *issued {
	t.Helper()
	public, private, err := ed25519.GenerateKey(nil)
	if err != nil {
		t.Fatal(err)
	}
	template := &x509.Certificate{
		Subject: pkix.Name{CommonName: name}, DNSNames: []string{name},
		NotBefore: time.Now().Add(-2 * time.Hour), NotAfter: time.Now().Add(lifetime),
		IsCA: signer == nil, BasicConstraintsValid: true,
	}
	if signer == nil {
		signer = &issued{template, private}
	}
	der, err := x509.CreateCertificate(rand.Reader, template, signer.cert, public, signer.key)
	if err != nil {
		t.Fatal(err)
	}
	cert, err := x509.ParseCertificate(der)
	if err != nil {
		t.Fatal(err)
	}
	return &issued{cert, private}
}

func (i *issued) certPEM() string {
	return string(pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: i.cert.Raw}))
}

// pemDir is a directory with one node's three files.
type pemDir struct {
	t   *testing.T
	dir string
	log strings.Builder
}

func newPEMDir(t *testing.T, own *issued, authorities string) *pemDir {
	d := &pemDir{t: t, dir: t.TempDir()}
	d.renew(own)
	d.write("ca", authorities)
	return d
}

func (d *pemDir) write(name, text string) {
	if err := os.WriteFile(filepath.Join(d.dir, name), []byte(text), 0o600); err != nil {
		d.t.Fatal(err)
	}
}

func (d *pemDir) renew(own *issued) {
	key, err := x509.MarshalPKCS8PrivateKey(own.key)
	if err != nil {
		d.t.Fatal(err)
	}
	d.write("cert", own.certPEM())
	d.write("key", string(pem.EncodeToMemory(&pem.Block{Type: "PRIVATE KEY", Bytes: key})))
}

func (d *pemDir) load() *tls.Config {
	logger := hclog.New(&hclog.LoggerOptions{Output: &d.log})
	config, err := commit.LoadTLS(filepath.Join(d.dir, "cert"), filepath.Join(d.dir, "key"), filepath.Join(d.dir, "ca"), logger)
	if err != nil {
		d.t.Fatal(err)
	}
	return config
}

// shakeHands returns the objections of both ends of a new connection.
func shakeHands(t *testing.T, client, server *tls.Config, serverName string) error {
	t.Helper()
	listener, err := tls.Listen("tcp", "127.0.0.1:0", server)
	if err != nil {
		t.Fatal(err)
	}
	defer func() { _ = listener.Close() }()
	served := make(chan error, 1)
	go func() {
		conn, err := listener.Accept()
		if err == nil {
			err = conn.(*tls.Conn).Handshake()
			_ = conn.Close()
		}
		served <- err
	}()
	raw, err := net.Dial("tcp", listener.Addr().String())
	if err != nil {
		t.Fatal(err)
	}
	defer func() { _ = raw.Close() }()
	client = client.Clone()
	client.ServerName = serverName
	err = tls.Client(raw, client).Handshake()
	return errors.Join(err, <-served)
}

func TestLoadTLSFollowsItsFiles(t *testing.T) {
	old, next := issue(t, nil, "old", time.Hour), issue(t, nil, "next", time.Hour)
	aFiles := newPEMDir(t, issue(t, old, "a", -time.Hour), old.certPEM())
	bFiles := newPEMDir(t, issue(t, old, "b", time.Hour), old.certPEM())
	a, b := aFiles.load(), bFiles.load()
	expect := func(when, objection string) {
		t.Helper()
		for _, err := range []error{shakeHands(t, a, b, "b"), shakeHands(t, b, a, "a")} {
			if (err == nil) != (objection == "") || err != nil && !strings.Contains(err.Error(), objection) {
				t.Fatalf("%s: got %v, want the objection %q", when, err, objection)
			}
		}
	}
	expect("with an expired certificate", "expired")

	aFiles.renew(issue(t, old, "a", time.Hour))
	expect("once it is renewed", "")
	if err := shakeHands(t, a, b, "c"); err == nil {
		t.Error("b passed for c")
	}

	moved := issue(t, next, "a", time.Hour)
	aFiles.write("cert", moved.certPEM())
	expect("while the key is still the old one", "")
	if count := strings.Count(aFiles.log.String(), "the previous ones stay in use"); count != 1 {
		t.Errorf("the mismatch was logged %d times:\n%s", count, &aFiles.log)
	}

	aFiles.renew(moved)
	expect("under an authority that b does not know", "unknown authority")

	// The two are joined with no line between them, and indented as in YAML.
	bFiles.write("ca", strings.TrimSpace(old.certPEM())+"\uFEFF"+strings.ReplaceAll(next.certPEM(), "\n", "\r\n  "))
	expect("once b knows both", "")

	bFiles.write("ca", old.certPEM())
	expect("once b has dropped it again", "unknown authority")
}
