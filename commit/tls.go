package commit

import (
	"bytes"
	"cmp"
	"crypto/tls"
	"crypto/x509"
	"errors"
	"fmt"
	"io"
	"os"
	"sync"

	"github.com/hashicorp/go-hclog"
)

// LoadTLS returns a Config.TLS that follows three PEM files: the node's
// certificate, its key, and the authorities that sign the members' certificates.
//
// The files are read again for each new connection, so renewing them on disk
// needs no restart and no signal. While they cannot be used, as when only one
// of a pair has been replaced, the last good ones stay in use and logger is
// told why. A nil logger means hclog.Default().
func LoadTLS(certFile, keyFile, caFile string, logger hclog.Logger) (*tls.Config, error) {
	if logger == nil {
		logger = hclog.Default()
	}
	files := &tlsFiles{certFile: certFile, keyFile: keyFile, caFile: caFile, logger: logger}
	first, err := files.load()
	if err != nil {
		return nil, fmt.Errorf("commit: %w", err)
	}
	files.inUse = first

	config := first.config(x509.ExtKeyUsageServerAuth)
	config.GetClientCertificate = func(*tls.CertificateRequestInfo) (*tls.Certificate, error) {
		return &files.current().pair, nil
	}
	config.VerifyConnection = func(server tls.ConnectionState) error {
		return files.current().verify(server, x509.ExtKeyUsageServerAuth)
	}
	config.GetConfigForClient = func(*tls.ClientHelloInfo) (*tls.Config, error) {
		return files.current().config(x509.ExtKeyUsageClientAuth), nil
	}
	return config, nil
}

// tlsFiles keeps the last contents of a node's PEM files that could be used.
type tlsFiles struct {
	certFile, keyFile, caFile string
	logger                    hclog.Logger

	mu sync.Mutex
	// inUse is what new connections are made with.
	inUse *credentials
	// complaint is the last error that was logged, so that each is logged once.
	complaint string
}

// current reads the files, and returns what a new connection should use.
func (f *tlsFiles) current() *credentials {
	f.mu.Lock()
	defer f.mu.Unlock()
	loaded, err := f.load()
	if err != nil {
		if err.Error() != f.complaint {
			f.complaint = err.Error()
			f.logger.Error("the TLS files cannot be used, so the previous ones stay in use", "error", err)
		}
		return f.inUse
	}
	if !loaded.pair.Leaf.Equal(f.inUse.pair.Leaf) || !loaded.authorities.Equal(f.inUse.authorities) {
		f.logger.Info("the renewed TLS files are in use", "expires", loaded.pair.Leaf.NotAfter)
	}
	f.inUse = loaded
	f.complaint = ""
	return loaded
}

func (f *tlsFiles) load() (*credentials, error) {
	cert, certErr := readPEM(f.certFile)
	key, keyErr := readPEM(f.keyFile)
	ca, caErr := readPEM(f.caFile)
	if err := cmp.Or(certErr, keyErr, caErr); err != nil {
		return nil, err
	}
	pair, err := tls.X509KeyPair(cert, key)
	if err == nil && pair.Leaf == nil { // GODEBUG can ask for it to be left out.
		pair.Leaf, err = x509.ParseCertificate(pair.Certificate[0])
	}
	if err != nil {
		return nil, fmt.Errorf("the certificate in %s and the key in %s: %w", f.certFile, f.keyFile, err)
	}
	authorities := x509.NewCertPool()
	if !authorities.AppendCertsFromPEM(ca) {
		return nil, fmt.Errorf("%s holds no PEM certificate", f.caFile)
	}
	return &credentials{pair: pair, authorities: authorities}, nil
}

// maxPEMFile is several times the size of a system's whole bundle of authorities.
const maxPEMFile = 1 << 20

// readPEM undoes what an editor or a paste may have done to a file. Each of
// those changes would hide a block from the PEM decoder, with no error.
func readPEM(name string) ([]byte, error) {
	file, err := os.Open(name)
	if err != nil {
		return nil, err
	}
	defer func() { _ = file.Close() }()
	raw, err := io.ReadAll(io.LimitReader(file, maxPEMFile+1))
	if err != nil {
		return nil, err
	}
	if len(raw) > maxPEMFile {
		return nil, fmt.Errorf("%s is over 1 MiB, which is too long for a PEM file", name)
	}
	text := bytes.ReplaceAll([]byte(decodeText(raw)), []byte("\uFEFF"), nil)
	text = bytes.ReplaceAll(text, []byte("-----BEGIN"), []byte("\n-----BEGIN"))
	var tidy []byte
	for line := range bytes.FieldsFuncSeq(text, func(r rune) bool { return r == '\r' || r == '\n' }) {
		tidy = append(tidy, bytes.TrimSpace(line)...)
		tidy = append(tidy, '\n')
	}
	return tidy, nil
}

// credentials are one reading of the files. They never change.
type credentials struct {
	pair        tls.Certificate
	authorities *x509.CertPool
}

// config demands a certificate that is fit for peerUsage. The standard
// verification is replaced, since it cannot follow a change of authorities.
func (c *credentials) config(peerUsage x509.ExtKeyUsage) *tls.Config {
	return &tls.Config{
		MinVersion:         tls.VersionTLS13,
		Certificates:       []tls.Certificate{c.pair},
		ClientAuth:         tls.RequireAnyClientCert,
		InsecureSkipVerify: true,
		VerifyConnection:   func(peer tls.ConnectionState) error { return c.verify(peer, peerUsage) },
	}
}

func (c *credentials) verify(peer tls.ConnectionState, usage x509.ExtKeyUsage) error {
	if len(peer.PeerCertificates) == 0 {
		return errors.New("the peer showed no certificate")
	}
	options := x509.VerifyOptions{Roots: c.authorities, Intermediates: x509.NewCertPool(), KeyUsages: []x509.ExtKeyUsage{usage}}
	if usage == x509.ExtKeyUsageServerAuth {
		// The node checks the names of both ends too, once the handshake is over.
		options.DNSName = peer.ServerName
	}
	for _, intermediate := range peer.PeerCertificates[1:] {
		options.Intermediates.AddCert(intermediate)
	}
	_, err := peer.PeerCertificates[0].Verify(options)
	return err
}
