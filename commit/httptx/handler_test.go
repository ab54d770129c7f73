package httptx_test

import (
	"bytes"
	"context"
	"crypto/rand"
	"errors"
	"io"
	"net/http"
	"testing"

	"github.com/nbac/nbac/commit"
	"github.com/nbac/nbac/commit/httptx"
	"github.com/nbac/nbac/internal/testkit/fleet"
	"github.com/nbac/nbac/internal/testkit/sqltest"
)

func TestMain(m *testing.M) { fleet.Main(m) }

type (
	Case    = fleet.Case
	Replica = fleet.Replica
	Writer  = http.ResponseWriter
	Request = http.Request
)

// after is a route of the stock service that inserts "stock", and then does more.
func after(c *Case, more func(*Replica, Writer, *Request), options ...httptx.Option) *fleet.Route {
	return c.Handle(c.Stock, func(r *Replica, w Writer, req *Request) error {
		err := c.Put(req.Context(), r, "stock")
		if err == nil {
			more(r, w, req)
		}
		return err
	}, options...)
}

func answering(status int) func(*Replica, Writer, *Request) {
	return func(_ *Replica, w Writer, _ *Request) { w.WriteHeader(status) }
}

func flush(w Writer) { _, _ = io.WriteString(w, "so far"); w.(http.Flusher).Flush() }

// noise returns a payload that no compression makes shorter.
func noise(size int) []byte {
	payload := make([]byte, size)
	_, _ = rand.Read(payload)
	return payload
}

// recovering is the middleware that most servers have.
func recovering(next http.Handler) http.Handler {
	return http.HandlerFunc(func(w Writer, req *Request) {
		defer func() { _ = recover() }()
		next.ServeHTTP(w, req)
	})
}

func TestHandlers(t *testing.T) {
	fleet.Cases{
		"success is part of the transaction": func(c *Case) {
			route := c.Do(c.Stock, c.Put)
			errLate := errors.New("a change of mind")
			if err := c.Run(func(ctx context.Context) error { c.Must(route.Call(ctx, "a")); return errLate }); err != errLate { //nolint:errorlint // as it was
				c.Fatalf("got %v", err)
			}
			c.Committed(c.Run(func(ctx context.Context) error { return route.Call(ctx, "b") }), 1, "order", "b")
		},
		"400 after SQL dooms": func(c *Case) { c.Doomed(c.Run(after(c, answering(400)).Try), "answered 400") },
		"an allowed status passes": func(c *Case) {
			c.Doomed(c.Run(after(c, answering(409), httptx.Allow(404)).Try), "answered 409")
			c.Committed(c.Run(after(c, answering(404), httptx.Allow(404)).Try), 1, "order", "stock")
		},
		"an error with no work is the caller's to judge": func(c *Case) {
			route := c.Do(c.Stock, func(context.Context, *Replica, string) error { return errors.New("no") })
			c.Committed(c.Run(route.Try), 1, "order", "")
		},
		"an error after a call that did work dooms": func(c *Case) {
			inner := c.Do(c.Stock, c.Put)
			route := c.Do(c.Orders, func(ctx context.Context, _ *Replica, arg string) error {
				return errors.Join(inner.Call(ctx, arg), errors.New("no"))
			})
			c.Doomed(c.Run(route.Try), "answered 500")
		},
		"a swallowed SQL error dooms through 200": func(c *Case) {
			route := after(c, func(r *Replica, _ Writer, req *Request) { _ = c.Put(req.Context(), r, "stock") })
			c.Doomed(c.Run(route.Try), "uplicate")
		},
		"a panic dooms": func(c *Case) {
			c.Doomed(c.Run(after(c, func(*Replica, Writer, *Request) { panic("x") }).Try), "panicked")
		},
		"a panic after the status dooms": func(c *Case) {
			c.Doomed(c.Run(after(c, func(_ *Replica, w Writer, _ *Request) { w.WriteHeader(http.StatusOK); panic("x") }).Try), "panicked")
		},
		"a panic after the status has left dooms": func(c *Case) {
			for why, wrap := range map[string]func(http.Handler) http.Handler{
				"panicked": recovering, "was lost": func(h http.Handler) http.Handler { return h },
			} {
				received := make(chan struct{})
				route := c.Mount(c.Stock, func(r *Replica) http.Handler {
					return wrap(httptx.Handler(r.Node, http.HandlerFunc(func(w Writer, req *Request) {
						_ = c.Put(req.Context(), r, "stock")
						w.Header().Set("Content-Length", "6") // so the body is whole
						flush(w)
						<-received
						panic("x")
					})))
				})
				c.Doomed(c.Run(func(ctx context.Context) error {
					resp, err := route.Post(ctx, "")
					close(received)
					c.Must(err)
					_ = resp.Body.Close()
					return nil
				}, commit.WithTries(1)), why)
			}
		},
		"a flushed response commits, read or not": func(c *Case) {
			route := after(c, func(_ *Replica, w Writer, _ *Request) { flush(w) })
			c.Committed(c.Run(func(ctx context.Context) error {
				resp, err := route.Post(ctx, "")
				c.Must(err)
				return resp.Body.Close()
			}), 1, "order", "stock")
		},
		"a long response arrives whole, with its trailers": func(c *Case) {
			for _, size := range []int{10, 5 << 20} {
				body := bytes.Repeat([]byte("x"), size)
				route := c.Handle(c.Stock, func(_ *Replica, w Writer, _ *Request) error {
					w.Header().Set("Trailer", "Sum")
					_, err := w.Write(body)
					w.Header().Set("Sum", "7")
					w.Header().Set("Late", "too")
					return err
				})
				c.Must(c.Origin.Node.Run(c.Ctx, func(ctx context.Context, _ *commit.Tx) error {
					resp, err := route.Post(ctx, "")
					c.Must(err)
					got, err := io.ReadAll(resp.Body)
					if !bytes.Equal(got, body) || len(resp.Trailer) != 1 || resp.Trailer.Get("Sum") != "7" || resp.Header.Get("Late") != "" {
						c.Errorf("got %d of %d bytes, with %v and %v", len(got), size, resp.Header, resp.Trailer)
					}
					return errors.Join(err, resp.Body.Close())
				}))
			}
		},
		"SQL after the response has begun is an error": func(c *Case) {
			late := make(chan error, 1)
			route := after(c, func(r *Replica, w Writer, req *Request) {
				_, _ = io.WriteString(w, "done")
				late <- c.Put(req.Context(), r, "late")
			})
			c.Doomed(c.Run(route.Try), "after the response had begun")
			sqltest.ExpectError(c, <-late, "after the response had begun")
		},
		"SQL after the handler has returned is an error": func(c *Case) {
			kept := make(chan context.Context, 1)
			route := after(c, func(_ *Replica, _ Writer, req *Request) { kept <- context.WithoutCancel(req.Context()) })
			c.Committed(c.Run(func(ctx context.Context) error {
				c.Must(route.Call(ctx, ""))
				sqltest.ExpectError(c, c.Put(<-kept, c.Stock.Replicas[0], "late"), "has ended")
				return nil
			}), 1, "order", "stock")
		},
		"a deferred Rollback may follow an allowed status": func(c *Case) {
			route := after(c, func(r *Replica, w Writer, req *Request) {
				tx, err := r.SQL.BeginTx(req.Context(), nil)
				if err == nil {
					defer func() { _ = tx.Rollback() }()
					_, _ = tx.Exec(c.Insert(), "undone")
					http.NotFound(w, req)
				}
			}, httptx.Allow(404))
			c.Committed(c.Run(route.Try), 1, "order", "stock")
		},
		"Run in a handler is part of the transaction": func(c *Case) {
			route := c.Do(c.Stock, func(ctx context.Context, r *Replica, arg string) error {
				_ = r.Node.Run(ctx, func(ctx context.Context, _ *commit.Tx) error {
					if arg == "stock" {
						return errors.New("the inner function failed")
					}
					return c.Put(ctx, r, arg)
				})
				return nil
			})
			c.Doomed(c.Run(route.Try), "the inner function failed")
			c.Committed(c.Run(func(ctx context.Context) error { return route.Call(ctx, "a") }), 1, "order", "a")
		},
		"a handler's payloads travel back, within a bound": func(c *Case) {
			route := c.Do(c.Stock, func(ctx context.Context, r *Replica, arg string) error {
				return r.Node.Run(ctx, func(_ context.Context, tx *commit.Tx) error {
					tx.Add(r.Node.Name(), "no such resource", noise(len(arg)*20_000))
					return nil
				})
			})
			c.Doomed(c.Run(func(ctx context.Context) error { return route.Call(ctx, "") }), "no such resource")
			c.Doomed(c.Run(route.Try), "over the limit")
		},
		"a handler that returns with a call in flight dooms": func(c *Case) {
			reached := make(chan struct{})
			slow := c.Do(c.Orders, func(ctx context.Context, _ *Replica, _ string) error { close(reached); <-ctx.Done(); return nil })
			route := after(c, func(_ *Replica, _ Writer, req *Request) {
				go slow.Try(req.Context()) //nolint:errcheck // the mistake under test
				<-reached
			})
			c.Doomed(c.Run(route.Try), "in flight")
		},
		"an inner wrapper's allowed status passes": func(c *Case) {
			route := c.Mount(c.Stock, func(r *Replica) http.Handler {
				return httptx.Handler(r.Node, httptx.Handler(r.Node, http.HandlerFunc(func(w Writer, req *Request) {
					_ = c.Put(req.Context(), r, "stock")
					http.NotFound(w, req)
				}), httptx.Allow(404)))
			})
			c.Committed(c.Run(route.Try), 1, "order", "stock")
		},
		"wrapping twice does no harm": func(c *Case) {
			route := c.Mount(c.Stock, func(r *Replica) http.Handler {
				return httptx.Handler(r.Node, httptx.Handler(r.Node, http.HandlerFunc(func(_ Writer, req *Request) {
					_ = c.Put(req.Context(), r, "stock")
				})), httptx.Optional())
			})
			c.Committed(c.Run(route.Try), 1, "order", "stock")
		},
	}.Each(t, fleet.Options{})
}
