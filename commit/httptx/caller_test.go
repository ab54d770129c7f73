package httptx_test

import (
	"context"
	"crypto/ed25519"
	"crypto/rand"
	"crypto/tls"
	"crypto/x509"
	"crypto/x509/pkix"
	"errors"
	"math/big"
	"net"
	"net/http"
	"net/http/httptest"
	"testing"
	"time"

	"github.com/nbac/nbac/commit/httptx"
	"github.com/nbac/nbac/internal/testkit/fleet"
	"github.com/nbac/nbac/internal/testkit/sqltest"
)

// certify returns a certificate that signs itself, and adds it to those that are trusted.
func certify(c *Case, name string, trusted *x509.CertPool) tls.Certificate {
	public, private, err := ed25519.GenerateKey(rand.Reader)
	c.Must(err)
	template := &x509.Certificate{
		SerialNumber: big.NewInt(1), Subject: pkix.Name{CommonName: name},
		NotAfter: time.Now().Add(time.Hour), IPAddresses: []net.IP{net.IPv4(127, 0, 0, 1)},
	}
	der, err := x509.CreateCertificate(rand.Reader, template, template, public, private)
	c.Must(err)
	leaf, err := x509.ParseCertificate(der)
	c.Must(err)
	trusted.AddCert(leaf)
	return tls.Certificate{Certificate: [][]byte{der}, PrivateKey: private}
}

func TestAHandlerSeesTheOriginalCaller(t *testing.T) {
	t.Parallel()
	c := fleet.New(t, sqltest.Postgres, fleet.Options{}).Case(t)
	trusted := x509.NewCertPool()
	service := certify(c, "service", trusted)
	guest := certify(c, "guest", trusted)
	as := func(certificates ...tls.Certificate) http.RoundTripper {
		transport := &http.Transport{TLSClientConfig: &tls.Config{RootCAs: trusted, Certificates: certificates}}
		c.Cleanup(transport.CloseIdleConnections)
		return transport
	}

	var urls []string
	for _, r := range c.Stock.Replicas {
		noteCaller := http.HandlerFunc(func(_ Writer, req *Request) {
			who := "nobody"
			if len(req.TLS.VerifiedChains) > 0 && len(req.TLS.PeerCertificates) > 0 {
				who = req.TLS.VerifiedChains[0][0].Subject.CommonName + "/" + req.TLS.PeerCertificates[0].Subject.CommonName
			}
			_ = c.Put(req.Context(), r, req.FormValue("arg")+":"+who)
		})
		server := httptest.NewUnstartedServer(nil)
		server.Config.Handler = httptx.Handler(r.Node, noteCaller, httptx.ForwardWith(as(service)), httptx.Advertise(server.Listener.Addr().String()))
		server.TLS = &tls.Config{Certificates: []tls.Certificate{service}, ClientCAs: trusted, ClientAuth: tls.VerifyClientCertIfGiven}
		server.StartTLS()
		c.Cleanup(server.Close)
		urls = append(urls, server.URL)
	}

	call := func(ctx context.Context, url string, base http.RoundTripper) error {
		req, err := http.NewRequestWithContext(ctx, http.MethodPost, url, nil)
		c.Must(err)
		resp, err := httptx.Transport(base).RoundTrip(req)
		if err != nil {
			return err
		}
		return resp.Body.Close()
	}
	c.Committed(c.Run(func(ctx context.Context) error {
		return errors.Join(call(ctx, urls[0]+"?arg=1", as(guest)), call(ctx, urls[1]+"?arg=2", as(guest)), call(ctx, urls[1]+"?arg=3", as()))
	}), 1, "order", "1:guest/guest 2:guest/guest 3:nobody")
}
