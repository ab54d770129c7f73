package greet

import (
	"cmp"
	"crypto/ed25519"
	"crypto/hkdf"
	"crypto/rand"
	"crypto/sha256"
	"crypto/tls"
	"crypto/x509"
	"errors"
	"fmt"
	"io"
	"math/big"
	"net"
	"time"
)

// MinSecret is the shortest secret, in bytes.
const MinSecret = 16

// Keys derives a 32-byte key for one purpose from each secret.
func Keys(secrets [][]byte, purpose string) ([][]byte, error) {
	keys := make([][]byte, len(secrets))
	for i, secret := range secrets {
		if len(secret) < MinSecret {
			return nil, fmt.Errorf("a secret must have at least %d bytes, not %d", MinSecret, len(secret))
		}
		key, err := hkdf.Key(sha256.New, secret, nil, "nbac "+purpose, 32)
		if err != nil {
			return nil, fmt.Errorf("derive a key from the secret: %w", err)
		}
		keys[i] = key
	}
	return keys, nil
}

// secretTLS turns each secret into a key pair. Whoever signs the TLS handshake
// with one of those keys holds a secret, so the certificate is a mere envelope:
// no authority, name or date in it is looked at, and no clock matters.
func secretTLS(secrets [][]byte) (*tls.Config, error) {
	if len(secrets) == 0 {
		return nil, errors.New("at least one secret is needed")
	}
	seeds, err := Keys(secrets, "tls")
	if err != nil {
		return nil, err
	}
	accepted := map[string]bool{}
	for _, seed := range seeds {
		accepted[string(ed25519.NewKeyFromSeed(seed)[ed25519.SeedSize:])] = true
	}
	key := ed25519.NewKeyFromSeed(seeds[0])
	envelope := &x509.Certificate{SerialNumber: big.NewInt(1), NotBefore: time.Unix(0, 0), NotAfter: time.Unix(0, 0)}
	der, err := x509.CreateCertificate(rand.Reader, envelope, envelope, key.Public(), key)
	if err != nil {
		return nil, fmt.Errorf("make a certificate from the secret: %w", err)
	}
	return &tls.Config{
		MinVersion:                  tls.VersionTLS13,
		Certificates:                []tls.Certificate{{Certificate: [][]byte{der}, PrivateKey: key}},
		ClientAuth:                  tls.RequireAnyClientCert,
		SessionTicketsDisabled:      true,
		DynamicRecordSizingDisabled: true, // fewer writes
		InsecureSkipVerify:          true, // VerifyConnection pins the key instead
		VerifyConnection: func(s tls.ConnectionState) error {
			key, ok := s.PeerCertificates[0].PublicKey.(ed25519.PublicKey)
			if ok && accepted[string(key)] {
				return nil
			}
			return errors.New("its secret is none of this node's")
		},
	}, nil
}

// certificateTLS hardens a copy of the user's configuration.
func certificateTLS(user *tls.Config, name string) (*tls.Config, error) {
	cfg, err := harden(user, name, true)
	if err != nil || user.GetConfigForClient == nil {
		return cfg, err
	}
	// What the callback returns would replace the whole of cfg.
	cfg.GetConfigForClient = func(hello *tls.ClientHelloInfo) (*tls.Config, error) {
		chosen, err := user.GetConfigForClient(hello)
		if chosen == nil || err != nil {
			return nil, err
		}
		chosen = chosen.Clone()
		if chosen.RootCAs == nil && chosen.ClientCAs == nil && !chosen.InsecureSkipVerify {
			chosen.ClientCAs = cfg.ClientCAs
			chosen.InsecureSkipVerify = cfg.InsecureSkipVerify
		}
		if chosen.VerifyConnection == nil && chosen.VerifyPeerCertificate == nil {
			chosen.VerifyConnection = cfg.VerifyConnection
			chosen.VerifyPeerCertificate = cfg.VerifyPeerCertificate
		}
		if len(chosen.Certificates) == 0 && chosen.GetCertificate == nil {
			chosen.Certificates = cfg.Certificates
			chosen.GetCertificate = cfg.GetCertificate
		}
		chosen, err = harden(chosen, name, false)
		if err != nil {
			return nil, fmt.Errorf("GetConfigForClient: %w", err)
		}
		return chosen, nil
	}
	return cfg, nil
}

// harden returns a copy of user that demands a verified peer, over TLS 1.3.
func harden(user *tls.Config, name string, dials bool) (*tls.Config, error) {
	cfg := user.Clone()
	cfg.MinVersion = tls.VersionTLS13
	cfg.MaxVersion = 0
	cfg.SessionTicketsDisabled = true
	cfg.DynamicRecordSizingDisabled = true
	cfg.RootCAs = cmp.Or(cfg.RootCAs, cfg.ClientCAs)
	cfg.ClientCAs = cmp.Or(cfg.ClientCAs, cfg.RootCAs)
	switch {
	case !cfg.InsecureSkipVerify && cfg.RootCAs == nil:
		// Peers choose their own names, so any holder of a public certificate could join.
		return nil, errors.New("the TLS configuration needs RootCAs: the system's would let strangers in")
	case !cfg.InsecureSkipVerify:
		cfg.ClientAuth = tls.RequireAndVerifyClientCert
	case cfg.VerifyConnection == nil && cfg.VerifyPeerCertificate == nil:
		return nil, errors.New("the TLS configuration verifies nothing: InsecureSkipVerify needs VerifyConnection")
	case cfg.ClientAuth != tls.RequireAndVerifyClientCert:
		cfg.ClientAuth = tls.RequireAnyClientCert
	}
	if len(cfg.Certificates) == 0 {
		if cfg.GetCertificate == nil || dials && cfg.GetClientCertificate == nil {
			return nil, errors.New("the TLS configuration needs Certificates, or GetCertificate and GetClientCertificate")
		}
		return cfg, nil
	}
	if len(cfg.Certificates[0].Certificate) == 0 {
		return nil, errors.New("the TLS certificate is empty")
	}
	leaf, err := x509.ParseCertificate(cfg.Certificates[0].Certificate[0])
	if err == nil {
		err = leaf.VerifyHostname(name)
	}
	if err != nil {
		return nil, fmt.Errorf("the TLS certificate must match the node's name %q: %w", name, err)
	}
	return cfg, nil
}

// authenticate runs TLS with the peer that calls itself name.
func (g *Greeter) authenticate(raw net.Conn, name string, dialled bool) (net.Conn, error) {
	cfg := g.derived.Load()
	kind := ErrSecret
	if g.custom != nil {
		cfg = g.custom.Clone()
		kind = ErrCertificate
		cfg.ServerName = name
	}
	socket := &turnTaker{Conn: raw}
	conn := tls.Server(socket, cfg)
	if dialled {
		conn = tls.Client(socket, cfg)
	}
	var err error
	if g.custom != nil { // its callbacks may block
		err = conn.Handshake()
	} else {
		err = socket.run(&g.turn, conn.Handshake)
	}
	if err == nil {
		err = confirm(conn, g.checkName(conn, name))
	}
	var op *net.OpError
	switch {
	case err == nil:
		return conn, nil
	case errors.As(err, &op) && op.Op == "remote error":
		return nil, fmt.Errorf("%w: %q does not accept this node's: %w", kind, name, err)
	case op != nil, errors.Is(err, io.EOF), errors.Is(err, io.ErrUnexpectedEOF):
		return nil, err // the network's doing
	}
	return nil, fmt.Errorf("%w: %q: %w", kind, name, err)
}

func (g *Greeter) checkName(conn *tls.Conn, name string) error {
	if g.custom == nil {
		return nil
	}
	chain := conn.ConnectionState().PeerCertificates
	if len(chain) == 0 {
		return errors.New("it showed no certificate")
	}
	return chain[0].VerifyHostname(name)
}

// confirm swaps one byte that says whether each end accepts the other. Without
// it a TLS 1.3 client would finish before the server had judged it.
func confirm(conn net.Conn, objection error) error {
	const accept, refuse = 0, 1
	b := []byte{accept}
	if objection != nil {
		b[0] = refuse
	}
	// A write fails if the peer has hung up; the read then tells why it did.
	_, writeErr := conn.Write(b)
	_, readErr := io.ReadFull(conn, b)
	switch {
	case objection != nil:
		return objection
	case readErr != nil:
		return readErr
	case b[0] != accept:
		return errors.New("it finds that this node's certificate does not match this node's name")
	}
	return writeErr
}
