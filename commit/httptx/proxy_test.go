package httptx_test

import (
	"context"
	"errors"
	"io"
	"net/http"
	"net/http/httptest"
	"strings"
	"sync/atomic"
	"testing"
	"testing/iotest"

	"github.com/hashicorp/go-hclog"

	"github.com/nbac/nbac/commit"
	"github.com/nbac/nbac/commit/httptx"
	"github.com/nbac/nbac/internal/testkit/fleet"
	"github.com/nbac/nbac/internal/testkit/sqltest"
)

type sender = func(*Request) (*http.Response, error)

// spoiling has the proxy change the first answer of a route.
func spoiling(route *fleet.Route, spoil func(*http.Response) error) *fleet.Route {
	var spoiled atomic.Bool
	route.Tamper = func(req *Request, send sender) (*http.Response, error) {
		resp, err := send(req)
		if err == nil && !spoiled.Swap(true) {
			err = spoil(resp)
		}
		return resp, err
	}
	return route
}

func forging(route *fleet.Route, forge func(ticket string) string) *fleet.Route {
	route.Tamper = func(req *Request, send sender) (*http.Response, error) {
		ticket := forge(req.Header.Get("Nbac-Tx"))
		req.Header.Del("Nbac-Tx")
		if ticket != "" {
			req.Header.Set("Nbac-Tx", ticket)
		}
		return send(req)
	}
	return route
}

// forbidden is a route whose handler must not run.
func forbidden(c *Case) *fleet.Route {
	return c.Do(c.Stock, func(context.Context, *Replica, string) error { c.Error("the handler ran"); return nil })
}

func TestWhatProxiesDo(t *testing.T) {
	fleet.Cases{
		"a lost answer is temporary": func(c *Case) {
			route := spoiling(c.Do(c.Stock, c.Put), func(resp *http.Response) error { return errors.Join(resp.Body.Close(), io.EOF) })
			c.Committed(c.Run(route.Try), 2, "order", "stock")
		},
		"a connection that breaks is temporary": func(c *Case) {
			route := spoiling(c.Do(c.Stock, c.Put), func(resp *http.Response) error { _ = resp.Body.Close(); panic(http.ErrAbortHandler) })
			c.Committed(c.Run(route.Try), 2, "order", "stock")
		},
		"a body that breaks off is temporary": func(c *Case) {
			route := spoiling(c.Do(c.Stock, c.Put), func(resp *http.Response) error {
				defer resp.Body.Close() //nolint:errcheck // it is empty
				resp.Header.Del("Content-Length")
				resp.ContentLength, resp.Body = -1, io.NopCloser(io.MultiReader(strings.NewReader("half"), iotest.ErrReader(io.ErrClosedPipe)))
				return nil
			})
			c.Committed(c.Run(route.Try), 2, "order", "stock")
		},
		"success that turns into an error is temporary": func(c *Case) {
			route := spoiling(c.Do(c.Stock, c.Put), func(resp *http.Response) error { resp.StatusCode = 500; return nil })
			c.Committed(c.Run(route.Try), 2, "order", "stock")
		},
		"a dropped acknowledgement dooms for good": func(c *Case) {
			route := spoiling(c.Do(c.Stock, c.Put), func(resp *http.Response) error { resp.Header.Del("Nbac-Ack"); return nil })
			c.Doomed(c.Run(route.Try), "bears no acknowledgement")
		},
		"a dropped trailer dooms for good": func(c *Case) {
			route := spoiling(after(c, func(_ *Replica, w Writer, _ *Request) { flush(w) }), func(resp *http.Response) error {
				body, err := io.ReadAll(resp.Body)
				resp.Body, resp.Trailer = io.NopCloser(strings.NewReader(string(body))), nil
				return err
			})
			c.Doomed(c.Run(route.Try), "needs its trailer")
		},
		"a cached acknowledgement counts for nothing": func(c *Case) {
			route := c.Do(c.Stock, c.Put)
			var cached http.Header
			route.Tamper = func(req *Request, send sender) (*http.Response, error) {
				if cached != nil {
					return &http.Response{StatusCode: http.StatusOK, Header: cached, Body: http.NoBody}, nil
				}
				resp, err := send(req)
				if err == nil {
					cached = resp.Header.Clone()
				}
				return resp, err
			}
			c.Doomed(c.Run(func(ctx context.Context) error { c.Must(route.Call(ctx, "a")); return route.Try(ctx) }), "bears no acknowledgement")
		},
		"a request that is repeated does its work once": func(c *Case) {
			sqltest.Exec(c, c.Stock.DB.DB, c.SQL("INSERT INTO items (id) VALUES ('stock')"))
			route := c.Do(c.Stock, c.Bump)
			var repeated atomic.Bool
			route.Tamper = func(req *Request, send sender) (*http.Response, error) {
				if !repeated.Swap(true) {
					if resp, err := send(req); err == nil {
						_ = resp.Body.Close()
					}
				}
				return send(req)
			}
			c.Committed(c.Run(route.Try), 2, "order", "stock=1")
		},
		"a handler that is not wrapped is not called again": func(c *Case) {
			route := c.Mount(c.Stock, func(r *Replica) http.Handler {
				return http.HandlerFunc(func(_ Writer, req *Request) { _ = c.Put(req.Context(), r, "outside") })
			})
			err := c.Run(route.Try)
			c.Holds(c.Stock, "outside")
			sqltest.Exec(c, c.Stock.DB.DB, c.SQL("DELETE FROM items"))
			c.Doomed(err, "the handler is not wrapped")
		},
		"work outside rules out a retry that was due": func(c *Case) {
			started, doomed := make(chan struct{}), make(chan struct{})
			bare := c.Mount(c.Orders, func(*Replica) http.Handler {
				return http.HandlerFunc(func(Writer, *Request) { close(started); <-doomed })
			})
			lost := spoiling(c.Do(c.Stock, c.Put), func(resp *http.Response) error { return errors.Join(resp.Body.Close(), io.EOF) })
			c.Doomed(c.Run(func(ctx context.Context) error {
				go func() { <-started; _ = lost.Try(ctx); close(doomed) }()
				return bare.Try(ctx)
			}), "bears no acknowledgement")
		},
		"a dropped ticket is refused": func(c *Case) {
			c.Doomed(c.Run(forging(forbidden(c), func(string) string { return "" }).Try), "bears no transaction")
		},
		"a request outside any transaction is refused, unless the route opts out": func(c *Case) {
			sqltest.ExpectError(c, forbidden(c).Call(c.Ctx, ""), "400 Bad Request")
			c.Must(c.Do(c.Stock, c.Put, httptx.Optional()).Call(c.Ctx, "plain"))
			c.Holds(c.Stock, "plain")
		},
		"a ticket that no member signed is refused": func(c *Case) {
			for _, forge := range []func(string) string{
				func(string) string { return "nonsense" },
				func(t string) string { return t[:len(t)-1] },
				func(t string) string { return t[:strings.LastIndex(t, ".")+1] },
				func(t string) string { return strings.Replace(t, ".", ".e", 1) },
			} {
				c.Doomed(c.Run(forging(forbidden(c), forge).Try), "no member of this cluster signed")
			}
			stranger, err := commit.Open(commit.Config{Name: "x", Dir: c.TempDir(), Listen: "127.0.0.1:0", Logger: hclog.NewNullLogger()})
			c.Must(err)
			defer stranger.Close() //nolint:errcheck // it has done nothing
			err = stranger.Run(c.Ctx, func(ctx context.Context, _ *commit.Tx) error { return forbidden(c).Call(ctx, "") })
			sqltest.ExpectError(c, err, "403 Forbidden")
		},
		"a handler cannot pass its ticket on by copying headers": func(c *Case) {
			inner := forbidden(c)
			route := c.Handle(c.Orders, func(_ *Replica, w Writer, req *Request) error {
				out, _ := http.NewRequestWithContext(c.Ctx, http.MethodPost, inner.URL, nil)
				out.Header = req.Header
				resp, err := http.DefaultClient.Do(out)
				if err != nil {
					return err
				}
				w.WriteHeader(resp.StatusCode)
				return resp.Body.Close()
			})
			sqltest.ExpectError(c, c.Run(func(ctx context.Context) error { return route.Call(ctx, "") }), "400 Bad Request")
		},
		"a redirect carries it only to the same host": func(c *Case) {
			other := httptest.NewServer(http.HandlerFunc(func(Writer, *Request) { c.Error("the other host was called") }))
			defer other.Close()
			redirect := func(to string) *fleet.Route {
				return after(c, func(_ *Replica, w Writer, req *Request) { http.Redirect(w, req, to, http.StatusTemporaryRedirect) })
			}
			c.Doomed(c.Run(redirect(other.URL).Try), "a redirect to another host")
			c.Committed(c.Run(redirect(c.Do(c.Stock, c.Put).Path+"?arg=moved").Try), 1, "order", "moved stock")
		},
		"a detached call bears no ticket": func(c *Case) {
			other := httptest.NewServer(http.HandlerFunc(func(_ Writer, req *Request) {
				if req.Header.Get("Nbac-Tx") != "" {
					c.Error("a third party got a ticket")
				}
			}))
			defer other.Close()
			c.Committed(c.Run(func(ctx context.Context) error {
				return (&fleet.Route{URL: other.URL}).Call(commit.Detach(ctx), "")
			}), 1, "order", "")
		},
	}.Each(t, fleet.Options{})
}

// Each step of a rotation is taken one node at a time, with a call after each.
func TestTicketsFollowTheSecret(t *testing.T) {
	t.Parallel()
	c := fleet.New(t, sqltest.Postgres, fleet.Options{}).Case(t)
	var ticket atomic.Pointer[string]
	route := forging(c.Do(c.Stock, func(context.Context, *Replica, string) error { return nil }), func(t string) string {
		ticket.CompareAndSwap(nil, &t)
		return t
	})
	nodes := c.Witnesses
	for _, r := range append(c.Orders.Replicas, c.Stock.Replicas...) {
		nodes = append(nodes, r.Node)
	}
	next := []byte("the next secret of this fleet")
	for _, step := range [][][]byte{{fleet.Secret, next}, {next, fleet.Secret}, {next}} {
		for _, node := range nodes {
			c.Must(node.SetSecrets(step[0], step[1:]...))
			c.Must(c.Origin.Node.Run(c.Ctx, func(ctx context.Context, _ *commit.Tx) error {
				return errors.Join(route.Call(ctx, ""), route.Call(ctx, ""))
			}))
		}
	}
	c.Doomed(c.Run(forging(forbidden(c), func(string) string { return *ticket.Load() }).Try), "no member of this cluster signed")
	c.Committed(c.Run(c.Do(c.Stock, c.Put).Try), 1, "order", "stock")
}
