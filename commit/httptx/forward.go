package httptx

import (
	"crypto/tls"
	"fmt"
	"io"
	"log"
	"net"
	"net/http"
	"net/http/httputil"
	"net/url"
	"time"

	"github.com/nbac/nbac/commit/internal/ambient"
)

// These reach other replicas, past any proxy.
var (
	direct      = newDirect()
	directByH2C = withUnencryptedHTTP2(newDirect())
)

// newDirect returns a transport that soon gives up on a replica which is silent,
// since the transaction holds locks meanwhile.
func newDirect() *http.Transport {
	return &http.Transport{
		DialContext:         (&net.Dialer{Timeout: time.Second}).DialContext,
		MaxIdleConnsPerHost: 16,
		IdleConnTimeout:     30 * time.Second,
	}
}

func withUnencryptedHTTP2(t *http.Transport) *http.Transport {
	t.Protocols = new(http.Protocols)
	t.Protocols.SetUnencryptedHTTP2(true)
	return t
}

// transportFor returns how to pass a request on. That is by the protocol which it
// came by, since a server for RPCs may speak no other.
func (h *handler) transportFor(r *http.Request) http.RoundTripper {
	switch {
	case h.replicas != nil:
		return h.replicas
	case r.TLS != nil:
		// Replicas have the service's certificate, not one of their own.
		named := newDirect()
		named.TLSClientConfig = &tls.Config{ServerName: r.TLS.ServerName}
		named.DisableKeepAlives = true
		named.ForceAttemptHTTP2 = r.ProtoMajor == 2
		return named
	case r.ProtoMajor == 2:
		return directByH2C
	}
	return direct
}

// quiet drops what a proxy would log, since the transaction's doom says it.
var quiet = log.New(io.Discard, "", 0)

// forward passes a request on to another replica, as a call of this one's.
func (h *handler) forward(w *response, r *http.Request, addr string) {
	ambient.From(r.Context()).SetPeer(ambient.NewPeer(r.RemoteAddr, r.TLS))
	proxy := httputil.ReverseProxy{
		Transport: transport{toReplica{h.transportFor(r)}},
		ErrorLog:  quiet,
		Rewrite:   func(p *httputil.ProxyRequest) { readdress(p.Out, r, addr) },
		ModifyResponse: func(resp *http.Response) error {
			a, ok := resp.Body.(*answer)
			if ok && !a.pending {
				w.trailers = trailersUnwanted // It needed no trailer, and must not need one now.
			}
			return nil
		},
		ErrorHandler: func(w http.ResponseWriter, _ *http.Request, err error) {
			http.Error(w, err.Error(), http.StatusBadGateway)
		},
	}
	proxy.ServeHTTP(w, r)
}

// readdress makes the copy of a request go to a replica, and look there as it did here.
func readdress(out, in *http.Request, addr string) {
	// The URL may have lost a prefix on its way to this handler.
	whole, err := url.ParseRequestURI(in.RequestURI)
	if err == nil {
		out.URL = whole
	}
	out.URL.Scheme = scheme(in)
	out.URL.Host = addr
	out.Header.Del("Accept-Encoding") // Both replicas might compress otherwise.
	for _, name := range []string{"Forwarded", "X-Forwarded-For", "X-Forwarded-Host", "X-Forwarded-Proto"} {
		if values, ok := in.Header[name]; ok {
			out.Header[name] = values
		}
	}
}

// showOriginalCaller makes a request that a replica has passed on look as it did
// there. Its caller would otherwise gain the rights of that replica's certificate.
func showOriginalCaller(r *http.Request, part *ambient.Part) {
	peer := part.Peer()
	if peer == nil {
		return
	}
	r.RemoteAddr = peer.Addr
	if r.TLS != nil {
		state := peer.InPlaceOf(*r.TLS)
		r.TLS = &state
	}
}

// toReplica says in an error what the request was for.
type toReplica struct{ base http.RoundTripper }

func (t toReplica) RoundTrip(req *http.Request) (*http.Response, error) {
	resp, err := t.base.RoundTrip(req)
	if err != nil {
		err = fmt.Errorf("passing it on to the replica that holds the transaction's work: %w", err)
	}
	return resp, err
}
