package mesh_test

import (
	"crypto/ed25519"
	"crypto/rand"
	"crypto/tls"
	"crypto/x509"
	"errors"
	"io"
	"net"
	"os"
	"strings"
	"testing"
	"time"

	"github.com/nbac/nbac/internal/network/greet"
	"github.com/nbac/nbac/internal/network/mesh"
)

func secrets(s ...[]byte) func(*mesh.Config) { return func(c *mesh.Config) { c.Secrets = s } }

func withTLS(cfg *tls.Config) func(*mesh.Config) { return func(c *mesh.Config) { c.TLS = cfg } }

// newAuthority returns a function that issues a node's TLS configuration.
func newAuthority(t *testing.T) func(name string) *tls.Config {
	public, key, _ := ed25519.GenerateKey(nil)
	sign := func(template, parent *x509.Certificate, subject ed25519.PublicKey) *x509.Certificate {
		template.NotAfter = time.Now().Add(time.Hour)
		der, err := x509.CreateCertificate(rand.Reader, template, parent, subject, key)
		if err != nil {
			t.Fatal(err)
		}
		cert, err := x509.ParseCertificate(der)
		if err != nil {
			t.Fatal(err)
		}
		return cert
	}
	root := &x509.Certificate{IsCA: true, BasicConstraintsValid: true, KeyUsage: x509.KeyUsageCertSign}
	root = sign(root, root, public)
	roots := x509.NewCertPool()
	roots.AddCert(root)
	return func(name string) *tls.Config {
		public, key, _ := ed25519.GenerateKey(nil)
		leaf := sign(&x509.Certificate{DNSNames: []string{name}}, root, public)
		return &tls.Config{RootCAs: roots, Certificates: []tls.Certificate{{Certificate: [][]byte{leaf.Raw}, PrivateKey: key}}}
	}
}

func TestOwnCertificatesAlsoThroughARelay(t *testing.T) {
	t.Parallel()
	issue := newAuthority(t)
	reloading := issue("relay")
	reloading.GetConfigForClient = func(*tls.ClientHelloInfo) (*tls.Config, error) {
		return &tls.Config{Certificates: issue("relay").Certificates}, nil
	}
	relay := start(t, "relay", withTLS(reloading))
	a := start(t, "a", withTLS(issue("a")), seeds(relay), cutFrom("b"))
	b := start(t, "b", withTLS(issue("b")), seeds(relay))
	awaitVia(t, a, b, "relay")
	deliver(t, a, b)
	deliver(t, a, relay)
}

func TestPeersThatCannotTalkBothSayWhy(t *testing.T) {
	t.Parallel()
	issue := newAuthority(t)
	// A certificate from a callback escapes the check at the start.
	other := issue("other")
	misnamed := &tls.Config{
		RootCAs:              other.RootCAs,
		GetCertificate:       func(*tls.ClientHelloInfo) (*tls.Certificate, error) { return &other.Certificates[0], nil },
		GetClientCertificate: func(*tls.CertificateRequestInfo) (*tls.Certificate, error) { return &other.Certificates[0], nil },
	}
	foreign := newAuthority(t)("b")
	foreign.RootCAs = other.RootCAs
	// What such a callback returns replaces the whole configuration.
	lax := issue("a")
	lax.GetConfigForClient = func(*tls.ClientHelloInfo) (*tls.Config, error) {
		return &tls.Config{Certificates: lax.Certificates, ClientAuth: tls.RequireAnyClientCert}, nil
	}
	for name, c := range map[string]struct {
		a, b  func(*mesh.Config)
		words string
	}{
		"another secret":    {withTLS(nil), secrets([]byte("some other cluster's secret")), "wrong secret"},
		"no secret":         {withTLS(nil), secrets(), "wrong secret"},
		"no certificate":    {withTLS(issue("a")), withTLS(nil), "certificate refused"},
		"another authority": {withTLS(issue("a")), withTLS(foreign), "certificate refused"},
		"a lax callback":    {withTLS(lax), withTLS(foreign), "certificate refused"},
		"another name":      {withTLS(issue("a")), withTLS(misnamed), "certificate refused"},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			a := start(t, "a", c.a)
			b := start(t, "b", c.b, seeds(a))
			a.awaitLog(t, c.words)
			b.awaitLog(t, c.words)
			if len(a.Peers())+len(b.Peers()) > 0 {
				t.Errorf("they linked: %+v, %+v", a.Peers(), b.Peers())
			}
		})
	}
}

func TestBadTLSConfig(t *testing.T) {
	t.Parallel()
	good := newAuthority(t)("a")
	for want, cfg := range map[string]*tls.Config{
		"must match the node's name": newAuthority(t)("other"),
		"needs RootCAs":              {Certificates: good.Certificates},
		"needs Certificates":         {RootCAs: good.RootCAs},
		"verifies nothing":           {Certificates: good.Certificates, InsecureSkipVerify: true},
	} {
		m, err := mesh.New(mesh.Config{Self: mesh.Identity{Name: "a"}, Listen: "127.0.0.1:0", TLS: cfg})
		if err == nil {
			_ = m.Close()
		}
		if err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want %q", err, want)
		}
	}
}

func TestSecretRotation(t *testing.T) {
	t.Parallel()
	nodes := cluster(t, 2)
	old, fresh := secret(t), []byte("a fresh secret for "+t.Name())
	for i, step := range [][][]byte{{old, fresh}, {fresh, old}, {fresh}} {
		if err := nodes[0].SetSecrets(step); err != nil {
			t.Fatal(err)
		}
		// A node that is a step ahead of the rest can join them all.
		nodes = append(nodes, start(t, string(rune('x'+i)), secrets(step...), seeds(nodes[1])))
		awaitMesh(t, nodes...)
		for _, n := range nodes {
			if err := n.SetSecrets(step); err != nil {
				t.Fatal(err)
			}
		}
	}
	requireNoSuspicion(t, nodes...)
	start(t, "stale", seeds(nodes[0])).awaitLog(t, "wrong secret")
}

func dial(t *testing.T, n *node, say string) net.Conn {
	t.Helper()
	conn, err := net.Dial("tcp", n.Addr())
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { _ = conn.Close() })
	_ = conn.SetDeadline(time.Now().Add(30 * time.Second))
	_, _ = conn.Write([]byte(say)) // it may be dropped before the end
	return conn
}

func awaitHangUp(t *testing.T, conn net.Conn) {
	t.Helper()
	if _, err := io.Copy(io.Discard, conn); errors.Is(err, os.ErrDeadlineExceeded) {
		t.Fatal("the connection was never dropped")
	}
}

func TestStrangersAreDroppedWhileTrafficGoesOn(t *testing.T) {
	slow(t)
	t.Parallel()
	nodes := cluster(t, 2)
	a, b := nodes[0], nodes[1]
	chatter(t, a, b)
	var strangers []net.Conn
	for range greet.MaxPending + 10 {
		strangers = append(strangers, dial(t, a, ""))
	}
	for _, say := range []string{
		"GET / HTTP/1.1\r\n\r\n",
		strings.Repeat("\xff", 1<<16),
		"\xb2NB",                                        // and no more
		"\xb2NBAC\x01\x01\x01\x01x",                     // and no TLS
		"\xb2NBAC\x01\x01\x01\x01x\x16\x03\x01\xff\xff", // an oversized TLS record
		"\xb2NBAC\x07\x09\x01\x01x",                     // a later version's link
	} {
		strangers = append(strangers, dial(t, a, say))
	}
	awaitMesh(t, a, b, start(t, "late", seeds(a))) // they lock nobody out
	for _, conn := range strangers {
		awaitHangUp(t, conn)
	}
	a.awaitLog(t, "does not speak this protocol")
	a.awaitLog(t, "incompatible version")
	deliver(t, b, a)
	requireNoSuspicion(t, a, b)
	if lines := strings.Count(a.logged(), "\n"); lines > 5 {
		t.Errorf("%d lines were logged", lines)
	}
}

func TestSeedOfALaterVersionIsLogged(t *testing.T) {
	t.Parallel()
	l, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		t.Fatal(err)
	}
	go greet.Serve(t.Context(), l, func(conn net.Conn) {
		service := make([]byte, 1)
		_, _ = conn.Read(service)
		_, _ = conn.Write(append(service, "NBAC\x07\x09\x01\x05later"...))
		_, _ = io.Copy(io.Discard, conn)
		_ = conn.Close()
	})
	a := start(t, "a", func(c *mesh.Config) { c.Peers = []string{l.Addr().String()} })
	a.awaitLog(t, "incompatible version")
	a.awaitLog(t, "speaks 7 to 9")
}
