package main

import (
	"context"
	"crypto/ed25519"
	"crypto/rand"
	"crypto/x509"
	"encoding/pem"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"runtime"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/hashicorp/go-hclog"

	"github.com/nbac/nbac/commit"
	"github.com/nbac/nbac/internal/testkit/proctest"
	"github.com/nbac/nbac/internal/testkit/puppet"
)

// certificate writes one that signs itself and bears the names a, b and w, as Notepad saves it.
func certificate(t *testing.T) (certFile, keyFile string) {
	public, private, err := ed25519.GenerateKey(nil)
	if err != nil {
		t.Fatal(err)
	}
	template := &x509.Certificate{DNSNames: []string{"a", "b", "w"}, NotBefore: time.Now().Add(-time.Hour), NotAfter: time.Now().Add(time.Hour)}
	cert, certErr := x509.CreateCertificate(rand.Reader, template, template, public, private)
	key, keyErr := x509.MarshalPKCS8PrivateKey(private)
	if err := errors.Join(certErr, keyErr); err != nil {
		t.Fatal(err)
	}
	save := func(kind string, der []byte) string {
		return writeFile(t, filepath.Join(t.TempDir(), "file.pem"), "\uFEFF"+string(pem.EncodeToMemory(&pem.Block{Type: kind, Bytes: der})))
	}
	return save("CERTIFICATE", cert), save("PRIVATE KEY", key)
}

// heldWitness returns a witness that is a decider of a transaction which will not
// end. The cluster has certificates of its own, and the secret is in the environment.
func heldWitness(t *testing.T, drainTimeout string) (*proctest.Process, commit.ID) {
	t.Parallel()
	cert, key := certificate(t)
	own, err := commit.LoadTLS(cert, key, cert, nil)
	if err != nil {
		t.Fatal(err)
	}
	secret := rand.Text()
	listen := proctest.Addr(t)
	w := proctest.New(t, "w", program(t), "witness", "--name", "w", "--dir", t.TempDir(), "--listen", listen,
		"--tls-cert", cert, "--tls-key", key, "--tls-ca", cert, "--drain-timeout", drainTimeout)
	w.Env = []string{"NBAC_SECRET=" + secret}
	w.Restart()
	open := func(name string, r puppet.Resource) *commit.Node {
		n, err := commit.Open(commit.Config{
			Name: name, Dir: t.TempDir(), Listen: "127.0.0.1:0", Peers: []string{listen}, Secret: []byte(secret), TLS: own,
			Resources: map[string]commit.Resource{"r": r}, Logger: hclog.NewNullLogger(),
		})
		if err != nil {
			t.Fatal(err)
		}
		t.Cleanup(func() { _ = n.Close() })
		return n
	}
	a := open("a", puppet.Resource{})
	_ = open("b", puppet.Resource{OnPrepare: puppet.Until(nil)})
	s := at(t, a)
	s.await("probe --count 1", 0, "committed at a, b, w")
	id := puppet.Launch(t, a, []string{"a"}, "a/r", "b/r")
	s.await("resolve "+id.String(), 0, "w", "yes - - - pending")
	return w, id
}

func TestASecondSignalEndsTheDrain(t *testing.T) {
	w, _ := heldWitness(t, "1h")
	w.Signal(syscall.SIGTERM)
	w.AwaitOutput("draining", 1)
	w.Signal(syscall.SIGTERM)
	if w.Wait() != exitFailure || !strings.Contains(w.Output(), "a second signal") {
		t.Errorf("it said: %s", w.Output())
	}
}

func TestAWitnessThatCannotDrainSaysWhatRemains(t *testing.T) {
	w, id := heldWitness(t, "200ms")
	w.Signal(syscall.SIGTERM)
	if w.Wait() != exitFailure || !strings.Contains(w.Output(), id.String()+" is voting") {
		t.Errorf("it said: %s", w.Output())
	}
}

func TestAWitnessThatCannotStartSaysWhy(t *testing.T) {
	t.Parallel()
	cert, key := certificate(t)
	s := shell{t: t, program: program(t)}
	taken := at(t, nil).env["NBAC_ADMIN"]
	for _, c := range []struct {
		flags []string
		code  int
		text  string
	}{
		{[]string{"--faults", "0"}, exitMisuse, "must be positive"},
		{[]string{"--tls-cert", cert}, exitMisuse, "go together"},
		{[]string{"--tls-cert", cert, "--tls-key", key, "--tls-ca", key}, exitFailure, "no PEM certificate"},
		{[]string{"--tls-cert", cert, "--tls-key", key, "--tls-ca", cert, "--name", "x"}, exitFailure, "must match the node's name"},
		{[]string{"--secret-file", writeFile(t, filepath.Join(t.TempDir(), "secret"), "\r\n")}, exitFailure, "there is no secret"},
		{[]string{"--http", taken}, exitFailure, "--http"},
		{[]string{"--listen", taken}, exitFailure, taken},
		{[]string{"--dir", cert}, exitFailure, cert},
	} {
		s.run(append([]string{"witness", "--name", "w", "--dir", t.TempDir(), "--listen", "127.0.0.1:0"}, c.flags...)...).want(c.code, c.text)
	}
}

func TestAWitnessTakesUpRenewedCertificates(t *testing.T) {
	t.Parallel()
	cert, key := certificate(t)
	listen := proctest.Addr(t)
	w := proctest.Start(t, "w", program(t), "witness", "--name", "w", "--dir", t.TempDir(), "--listen", listen,
		"--tls-cert", cert, "--tls-key", key, "--tls-ca", cert)
	w.AwaitOutput("the witness is running", 1)

	// The newcomer trusts only the renewed certificate, and is trusted only under it.
	renewedCert, renewedKey := certificate(t)
	if err := errors.Join(os.Rename(renewedCert, cert), os.Rename(renewedKey, key)); err != nil {
		t.Fatal(err)
	}
	renewed, err := commit.LoadTLS(cert, key, cert, nil)
	if err != nil {
		t.Fatal(err)
	}
	a, err := commit.Open(commit.Config{
		Name: "a", Dir: t.TempDir(), Listen: "127.0.0.1:0", Peers: []string{listen}, TLS: renewed,
		AllowBlocking: true, Logger: hclog.NewNullLogger(),
	})
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { _ = a.Close() })
	at(t, a).await("probe --count 1", 0, "committed at a, w")
	w.AwaitOutput("the renewed TLS files are in use", 1)
}

func TestAWitnessWithAFullDiskSaysSoOnce(t *testing.T) {
	if runtime.GOOS != "linux" {
		t.Skip("it needs ulimit")
	}
	t.Parallel()
	listen := proctest.Addr(t)
	// The limit is in blocks of 512 bytes. It has room for a new log, and little more.
	w := proctest.Start(t, "w", "sh", "-c", `ulimit -f 128 && exec "$@"`, "sh",
		program(t), "witness", "--name", "w", "--dir", t.TempDir(), "--listen", listen)
	w.AwaitOutput("the witness is running", 1)
	a, err := commit.Open(commit.Config{
		Name: "a", Dir: t.TempDir(), Listen: "127.0.0.1:0", Peers: []string{listen}, AllowBlocking: true, Logger: hclog.NewNullLogger(),
	})
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { _ = a.Close() })
	proctest.Eventually(t, func() error {
		ctx, cancel := context.WithTimeout(t.Context(), time.Second)
		defer cancel()
		tx := a.Begin(ctx)
		tx.Add("w", commit.NoOp, make([]byte, 256<<10))
		err := tx.Commit(ctx)
		if w.Running() {
			return fmt.Errorf("the witness still runs, after a transaction that returned %w", err)
		}
		return nil
	})
	_, last, _ := strings.Cut(w.Output(), "nbac witness: ")
	if w.Wait() != exitFailure || strings.Count(last, "file too large") != 1 || strings.Contains(last, `\n`) {
		t.Errorf("it said: %s", w.Output())
	}
}
