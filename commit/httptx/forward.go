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

// direct reaches other replicas, past any proxy. It soon gives up on one that
// is silent, since the transaction holds locks meanwhile.
var direct = &http.Transport{
	DialContext:         (&net.Dialer{Timeout: time.Second}).DialContext,
	MaxIdleConnsPerHost: 16,
	IdleConnTimeout:     30 * time.Second,
}

// quiet drops what a proxy would log, since the transaction's doom says it.
var quiet = log.New(io.Discard, "", 0)

// forward passes a request on to another replica, as a call of this one's.
func (h *handler) forward(w *response, r *http.Request, addr string) {
	ambient.From(r.Context()).SetPeer(ambient.NewPeer(r.RemoteAddr, r.TLS))
	base := h.replicas
	switch {
	case base != nil:
	case r.TLS != nil: // replicas have the service's certificate, not their own
		named := direct.Clone()
		named.TLSClientConfig, named.DisableKeepAlives = &tls.Config{ServerName: r.TLS.ServerName}, true
		base = named
	default:
		base = direct
	}
	(&httputil.ReverseProxy{
		Transport: transport{toReplica{base}},
		ErrorLog:  quiet,
		Rewrite: func(p *httputil.ProxyRequest) {
			// The URL may have lost a prefix on its way to this handler.
			if whole, err := url.ParseRequestURI(r.RequestURI); err == nil {
				p.Out.URL = whole
			}
			p.Out.URL.Scheme, p.Out.URL.Host = scheme(r), addr
			p.Out.Header.Del("Accept-Encoding") // or both replicas might compress
			for _, name := range []string{"Forwarded", "X-Forwarded-For", "X-Forwarded-Host", "X-Forwarded-Proto"} {
				if values, ok := r.Header[name]; ok {
					p.Out.Header[name] = values
				}
			}
		},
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
	}).ServeHTTP(w, r)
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
