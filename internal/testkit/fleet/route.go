package fleet

import (
	"context"
	"fmt"
	"io"
	"net/http"
	"net/http/httputil"
	"net/url"
	"sync/atomic"

	"github.com/nbac/nbac/commit/httptx"
)

// Client is every service's.
var Client = &http.Client{Transport: httptx.Transport(http.DefaultTransport)}

// Route is a path of a service. Its proxy starts at the first replica.
type Route struct {
	URL  string // at the proxy
	Path string

	// Tamper, if set, stands between the proxy and a replica.
	Tamper func(req *http.Request, send func(*http.Request) (*http.Response, error)) (*http.Response, error)

	base http.RoundTripper
}

// RoundTrip is for the proxy.
func (r *Route) RoundTrip(req *http.Request) (*http.Response, error) {
	if r.Tamper == nil {
		return r.base.RoundTrip(req)
	}
	return r.Tamper(req, r.base.RoundTrip)
}

// Mount adds a route, with a handler that is made for each replica.
func (c *Case) Mount(s *Service, handler func(*Replica) http.Handler) *Route {
	path := fmt.Sprint("/route", c.serial.Add(1))
	route := &Route{URL: s.proxy.URL + path, Path: path, base: s.Replicas[0].Server.Client().Transport}
	for _, r := range s.Replicas {
		r.mux.Handle(path, handler(r))
	}
	var turn atomic.Int64
	s.routes.Handle(path, &httputil.ReverseProxy{Transport: route, ErrorLog: quiet, Rewrite: func(p *httputil.ProxyRequest) {
		target, _ := url.Parse(s.Replicas[int(turn.Add(1)-1)%len(s.Replicas)].Server.URL)
		p.SetURL(target)
	}})
	return route
}

// Handle adds a route that joins its caller's transaction. An error answers 500.
func (c *Case) Handle(s *Service, f func(*Replica, http.ResponseWriter, *http.Request) error, options ...httptx.Option) *Route {
	return c.Mount(s, func(r *Replica) http.Handler {
		return httptx.Handler(r.Node, http.HandlerFunc(func(w http.ResponseWriter, req *http.Request) {
			if err := f(r, w, req); err != nil {
				http.Error(w, err.Error(), http.StatusInternalServerError)
			}
		}), options...)
	})
}

// Do is Handle for a handler that needs only its context and Call's argument.
func (c *Case) Do(s *Service, f func(ctx context.Context, r *Replica, arg string) error, options ...httptx.Option) *Route {
	return c.Handle(s, func(r *Replica, _ http.ResponseWriter, req *http.Request) error {
		return f(req.Context(), r, req.FormValue("arg"))
	}, options...)
}

// Post makes a request, and leaves its body to the caller.
func (r *Route) Post(ctx context.Context, arg string) (*http.Response, error) {
	req, err := http.NewRequestWithContext(ctx, http.MethodPost, r.URL+"?arg="+url.QueryEscape(arg), nil)
	if err != nil {
		return nil, err
	}
	return Client.Do(req)
}

// Call makes a request. Any status but 200 is an error, which wraps nothing.
func (r *Route) Call(ctx context.Context, arg string) error {
	resp, err := r.Post(ctx, arg)
	if err != nil {
		return err
	}
	defer func() { _ = resp.Body.Close() }()
	body, err := io.ReadAll(resp.Body)
	if err == nil && resp.StatusCode != http.StatusOK {
		err = fmt.Errorf("%s: %s", resp.Status, body)
	}
	return err
}

// Try is Call by a caller that ignores the result.
func (r *Route) Try(ctx context.Context) error {
	_ = r.Call(ctx, "stock")
	return nil
}

// ServeHTTP is the service's proxy.
func (s *Service) ServeHTTP(w http.ResponseWriter, r *http.Request) { s.routes.ServeHTTP(w, r) }
