package httptx_test

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"strings"
	"sync"
	"testing"

	"github.com/nbac/nbac/commit"
	"github.com/nbac/nbac/commit/httptx"
	"github.com/nbac/nbac/internal/testkit/fleet"
	"github.com/nbac/nbac/internal/testkit/sqltest"
)

// upsert is a route whose first call inserts a row, which the later ones need.
func upsert(c *Case, s *fleet.Service, options ...httptx.Option) *fleet.Route {
	return c.Do(s, func(ctx context.Context, r *Replica, arg string) error {
		if arg == "first" {
			return c.Put(ctx, r, "row")
		}
		return c.Bump(ctx, r, "row")
	}, options...)
}

func twice(route *fleet.Route) func(context.Context) error {
	return func(ctx context.Context) error {
		_, _ = route.Call(ctx, "first"), route.Call(ctx, "second")
		return nil
	}
}

func together(calls ...func() error) error {
	errs := make([]error, len(calls))
	var all sync.WaitGroup
	for i, call := range calls {
		all.Go(func() { errs[i] = call() })
	}
	all.Wait()
	return errors.Join(errs...)
}

func TestReplicas(t *testing.T) {
	fleet.Cases{
		"a second call sees the first one's writes": func(c *Case) {
			c.Committed(c.Run(twice(upsert(c, c.Stock))), 1, "order", "row=1")
		},
		"a request is passed on as it came": func(c *Case) {
			route := c.Mount(c.Stock, func(r *Replica) http.Handler {
				return http.StripPrefix("/route", httptx.Handler(r.Node, http.HandlerFunc(func(w Writer, req *Request) {
					body, _ := io.ReadAll(req.Body)
					_ = c.Put(req.Context(), r, string(body))
					w.Header().Set("Replica", r.Node.Name())
					w.WriteHeader(http.StatusNotFound)
					fmt.Fprint(w, req.Method, " ", req.URL.RawQuery, " ", req.Header.Get("Authorization"))
					flush(w)
				}), httptx.Allow(404)))
			})
			c.Committed(c.Run(func(ctx context.Context) error {
				for _, id := range []string{"a", "b"} {
					req, _ := http.NewRequestWithContext(ctx, http.MethodPut, route.URL+"?q=%2F", strings.NewReader(id))
					req.Header.Set("Authorization", "me")
					resp, err := fleet.Client.Do(req)
					c.Must(err)
					body, err := io.ReadAll(resp.Body)
					c.Must(errors.Join(err, resp.Body.Close()))
					if resp.StatusCode != http.StatusNotFound || string(body) != "PUT q=%2F meso far" || resp.Header.Get("Replica") != c.Stock.Replicas[0].Node.Name() {
						c.Errorf("got %s %q with %v", resp.Status, body, resp.Header)
					}
				}
				return nil
			}), 1, "order", "a b")
		},
		"concurrent calls meet at one replica": func(c *Case) {
			sqltest.Exec(c, c.Stock.DB.DB, c.SQL("INSERT INTO items (id) VALUES ('row')"))
			route := upsert(c, c.Stock)
			c.Must(c.Run(func(ctx context.Context) error {
				call := func() error { return route.Call(ctx, "") }
				return together(call, call, call, call, call, call, call, call)
			}))
			c.Holds(c.Stock, "row=8")
		},
		"calls by two ways to two replicas meet at the next try": func(c *Case) {
			var both sync.WaitGroup
			both.Add(2)
			route := c.Do(c.Stock, func(ctx context.Context, r *Replica, arg string) error {
				if strings.HasSuffix(arg, "1") {
					both.Done()
					both.Wait()
				}
				return c.Put(ctx, r, arg)
			})
			c.Committed(c.Run(func(ctx context.Context) error {
				direct := func(i int, id string) func() error {
					to := fleet.Route{URL: c.Stock.Replicas[i].Server.URL + route.Path}
					return func() error { return to.Call(ctx, fmt.Sprint(id, c.Tries)) }
				}
				return together(direct(0, "a"), direct(1, "b"))
			}), 2, "order", "a2 b2")
		},
		"many calls need no larger header": func(c *Case) {
			inner := upsert(c, c.Stock)
			route := c.Do(c.Orders, func(ctx context.Context, _ *Replica, _ string) error {
				err := inner.Call(ctx, "first")
				for i := 0; i < 100 && err == nil; i++ {
					err = inner.Call(ctx, "")
				}
				return err
			})
			spoiling(route, func(resp *http.Response) error {
				if size := len(resp.Header.Get("Nbac-Ack")); size > 1024 {
					c.Errorf("the acknowledgement has %d bytes", size)
				}
				return nil
			})
			c.Committed(c.Run(route.Try), 1, "order", "row=100")
		},
		"a holder that cannot be reached fails the call with the cause": func(c *Case) {
			route := upsert(c, c.Stock, httptx.ForwardWith(refusing{}))
			c.Doomed(c.Run(twice(route), commit.WithTries(1)), "the replica that holds the transaction's work: no route")
		},
		"a call back sees its caller's writes, at either replica": func(c *Case) {
			back := c.Do(c.Orders, c.Bump)
			route := c.Do(c.Stock, func(ctx context.Context, r *Replica, arg string) error {
				return errors.Join(c.Put(ctx, r, arg), back.Call(ctx, "order"), back.Call(ctx, "order"))
			})
			// On one machine a replica's port is known only once it has been called.
			warm := c.Do(c.Orders, func(context.Context, *Replica, string) error { return nil })
			c.Must(c.Origin.Node.Run(c.Ctx, func(ctx context.Context, _ *commit.Tx) error { return warm.Call(ctx, "") }))
			c.Committed(c.Run(route.Try), 1, "order=2", "stock")
		},
		"a call back into an open BeginTx fails with the cause": func(c *Case) {
			back := c.Do(c.Orders, c.Put)
			route := c.Do(c.Stock, func(ctx context.Context, _ *Replica, arg string) error { return back.Call(ctx, arg) })
			c.Doomed(c.Run(func(ctx context.Context) error {
				tx, err := c.Origin.SQL.BeginTx(ctx, nil)
				c.Must(err)
				_, _ = route.Try(ctx), tx.Commit()
				return nil
			}), "came back to a service that waits for it")
		},
	}.Each(t, fleet.Options{})
}

type refusing struct{}

func (refusing) RoundTrip(*Request) (*http.Response, error) { return nil, errors.New("no route") }

// These change what a whole fleet knows, so each has its own.
func TestAddresses(t *testing.T) {
	t.Parallel()
	for name, test := range map[string]struct {
		fleet.Options
		run func(*Case)
	}{
		"a holder that was never called has none": {run: func(c *Case) {
			route := c.Do(c.Orders, c.Put)
			sibling := fleet.Route{URL: c.Orders.Replicas[1].Server.URL + route.Path}
			c.Doomed(c.Run(sibling.Try), "its address for http is not known")
		}},
		"an advertised one is used, and must lead to the holder": {run: func(c *Case) {
			sibling := httptest.NewServer(c.Stock.Replicas[1].Server.Config.Handler)
			defer sibling.Close()
			route := c.Mount(c.Stock, func(r *Replica) http.Handler {
				put := http.HandlerFunc(func(_ Writer, req *Request) { _ = c.Put(req.Context(), r, req.FormValue("arg")) })
				if r == c.Stock.Replicas[0] {
					return httptx.Handler(r.Node, put, httptx.Advertise(sibling.Listener.Addr().String()))
				}
				return httptx.Handler(r.Node, put)
			})
			c.Doomed(c.Run(twice(route), commit.WithTries(1)), "another answered at that address")
		}},
		"private certificates need a transport": {fleet.Options{TLS: true}, func(c *Case) {
			c.Doomed(c.Run(twice(upsert(c, c.Stock))), "certificate")
			trusting := httptx.ForwardWith(c.Stock.Replicas[0].Server.Client().Transport)
			c.Committed(c.Run(twice(upsert(c, c.Stock, trusting))), 1, "order", "row=1")
		}},
		"a holder that dies costs a try": {run: func(c *Case) {
			route := upsert(c, c.Stock)
			c.Must(c.Run(func(ctx context.Context) error {
				if err := route.Call(ctx, "first"); err != nil {
					return err
				}
				if holder := c.Stock.Replicas[0]; c.Tries == 1 {
					holder.Server.Close()
					c.Must(errors.Join(holder.Node.Close(), holder.Postgres.Close()))
				}
				// The balancer has noticed, as far as this call goes.
				return (&fleet.Route{URL: c.Stock.Replicas[1].Server.URL + route.Path}).Call(ctx, "second")
			}))
			c.Holds(c.Stock, "row=1")
		}},
		"a third service is reached through the second, and a namesake is no replica": {run: func(c *Case) {
			shard := c.Service(c.T, "stock", fleet.Options{})
			c.CreateIn(shard)
			inner := upsert(c, shard)
			route := c.Do(c.Stock, func(ctx context.Context, r *Replica, arg string) error {
				return errors.Join(c.Put(ctx, r, arg), inner.Call(ctx, "first"))
			})
			c.Committed(c.Run(func(ctx context.Context) error {
				return errors.Join(route.Call(ctx, "stock"), inner.Call(ctx, "second"))
			}), 1, "order", "stock")
			c.Holds(shard, "row=1")
		}},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			test.run(fleet.New(t, sqltest.Postgres, test.Options).Case(t))
		})
	}
}
