package httptx_test

import (
	"context"
	"errors"
	"net"
	"net/http"
	"net/http/httptest"
	"sync/atomic"
	"testing"

	"github.com/nbac/nbac/commit"
	"github.com/nbac/nbac/commit/httptx"
	"github.com/nbac/nbac/commit/postgres"
	"github.com/nbac/nbac/internal/testkit/fleet"
	"github.com/nbac/nbac/internal/testkit/proctest"
	"github.com/nbac/nbac/internal/testkit/sqltest"
)

// withParameters returns a database as a DSN with more parameters reaches it.
func withParameters(db *sqltest.Database, parameters string) *sqltest.Database {
	changed := *db
	changed.DSN += parameters
	return &changed
}

// callBoth writes "a" at one shard and "b" at another, through both replicas of
// each. The shards share one host name, as they do behind a router that goes by the path.
func callBoth(c *Case, a, b *fleet.Service) {
	toA := c.Do(a, c.Put)
	toB := c.Do(b, c.Put)
	router := httptest.NewServer(http.HandlerFunc(func(w Writer, req *Request) {
		shard := a
		if req.URL.Path == toB.Path {
			shard = b
		}
		shard.ServeHTTP(w, req)
	}))
	defer router.Close()
	toA.URL = router.URL + toA.Path
	toB.URL = router.URL + toB.Path
	c.Must(c.Run(func(ctx context.Context) error {
		return errors.Join(toA.Call(ctx, "a1"), toB.Call(ctx, "b1"), toA.Call(ctx, "a2"), toB.Call(ctx, "b2"))
	}, commit.WithTries(1)))
}

// apart runs tests that change what a whole fleet knows, so each has its own.
func apart(t *testing.T, cases fleet.Cases) {
	t.Parallel()
	for name, test := range cases {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			test(fleet.New(t, sqltest.Postgres, fleet.Options{}).Case(t))
		})
	}
}

func TestShardsAreNoReplicas(t *testing.T) {
	apart(t, fleet.Cases{
		"they differ only in the search path": func(c *Case) {
			db := c.Stock.DB
			for _, schema := range []string{"a", "b"} {
				sqltest.Exec(c, db.DB, "CREATE SCHEMA "+schema, c.SQL("CREATE TABLE "+schema+".items (id text)"))
			}
			a := c.ServiceOn(c.T, withParameters(db, "&search_path=a"), "shard", fleet.Options{})
			b := c.ServiceOn(c.T, withParameters(db, "&search_path=b"), "shard", fleet.Options{})
			callBoth(c, a, b)
			for _, schema := range []string{"a", "b"} {
				own := sqltest.Int(c, db.DB, c.SQL("SELECT count(*) FROM "+schema+".items WHERE id LIKE '"+schema+"%'"))
				if own != 2 {
					c.Errorf("schema %s has %d of its 2 rows", schema, own)
				}
			}
		},
		"one began as a copy of the other": func(c *Case) {
			source := sqltest.Start(c, sqltest.Postgres, "--fsync=off").NewDatabase(c)
			a := c.ServiceOn(c.T, source, "shard", fleet.Options{})
			c.CreateIn(a)
			copied := source.Server.Standby(c)
			sqltest.Exec(c, copied.Admin, "SELECT pg_promote()")
			b := c.ServiceOn(c.T, source.On(c, copied), "shard", fleet.Options{})
			callBoth(c, a, b)
			c.Holds(a, "a1 a2")
			c.Holds(b, "b1 b2")
		},
		"a replica with one more resource is a replica still": func(c *Case) {
			added, err := postgres.Open(c.Ctx, c.Orders.DB.DSN, postgres.Options{})
			c.Must(err)
			c.Cleanup(func() { _ = added.Close() })
			s := c.Service(c.T, "ledger", fleet.Options{Configure: func(replica int, cfg *commit.Config) {
				if replica == 1 {
					cfg.Resources["added"] = added
				}
			}})
			c.CreateIn(s)
			route := upsert(c, s)
			c.Must(c.Run(twice(route), commit.WithTries(1)))
			c.Holds(s, "row=1")

			// Now the new one is called first.
			c.Must(c.Origin.Node.Run(c.Ctx, func(ctx context.Context, _ *commit.Tx) error { return route.Call(ctx, "") }))
			c.Must(c.Origin.Node.Run(c.Ctx, func(ctx context.Context, _ *commit.Tx) error {
				return errors.Join(route.Call(ctx, ""), route.Call(ctx, ""))
			}, commit.WithTries(1)))
			c.Holds(s, "row=4")
		},
	})
}

// ownServer serves a handler on a port of its own, which it may advertise.
func ownServer(c *Case, handler func(addr string) http.Handler) *fleet.Route {
	server := httptest.NewUnstartedServer(nil)
	server.Config.Handler = handler(server.Listener.Addr().String())
	server.Start()
	c.Cleanup(server.Close)
	return &fleet.Route{URL: server.URL}
}

// putting is a handler that inserts a row, whose id is its name and its argument.
func putting(c *Case, r *Replica, name string) http.Handler {
	return http.HandlerFunc(func(_ Writer, req *Request) { _ = c.Put(req.Context(), r, name+req.FormValue("arg")) })
}

func TestACallReachesTheRightServer(t *testing.T) {
	apart(t, fleet.Cases{
		"one for the admin server never runs at the public one": func(c *Case) {
			var public, admin [2]*fleet.Route
			for i, r := range c.Stock.Replicas {
				public[i] = ownServer(c, func(string) http.Handler { return httptx.Handler(r.Node, putting(c, r, "public")) })
				admin[i] = ownServer(c, func(string) http.Handler { return httptx.Handler(r.Node, putting(c, r, "admin")) })
			}
			c.Doomed(c.Run(func(ctx context.Context) error {
				c.Must(public[0].Call(ctx, ""))
				return admin[1].Try(ctx)
			}), "Advertise")
		},
		"with Advertise, it runs at the holder's admin server": func(c *Case) {
			var public, admin [2]*fleet.Route
			for i, r := range c.Stock.Replicas {
				serve := func(name string) *fleet.Route {
					return ownServer(c, func(addr string) http.Handler {
						return httptx.Handler(r.Node, putting(c, r, name), httptx.Advertise(addr))
					})
				}
				public[i] = serve("public")
				admin[i] = serve("admin")
			}
			c.Committed(c.Run(func(ctx context.Context) error {
				return errors.Join(public[0].Call(ctx, "1"), admin[1].Call(ctx, "2"), public[1].Call(ctx, "3"))
			}), 1, "order", "admin2 public1 public3")
		},
		"with Advertise, an origin that nobody has called is found": func(c *Case) {
			var back [2]*fleet.Route
			for i, r := range c.Orders.Replicas {
				back[i] = ownServer(c, func(addr string) http.Handler {
					bump := http.HandlerFunc(func(w Writer, req *Request) {
						if c.Bump(req.Context(), r, "order") != nil {
							w.WriteHeader(http.StatusInternalServerError)
						}
					})
					return httptx.Handler(r.Node, bump, httptx.Advertise(addr))
				})
			}
			c.Committed(c.Run(func(ctx context.Context) error { return back[1].Call(ctx, "") }), 1, "order=1", "")
		},
		"a replayed ticket sends nothing to the old holder's address": func(c *Case) {
			var last atomic.Pointer[string]
			route := forging(upsert(c, c.Stock), func(ticket string) string {
				last.Store(&ticket)
				return ticket
			})
			c.Committed(c.Run(twice(route)), 1, "order", "row=1")

			holder := c.Stock.Replicas[0].Server
			holder.Close()
			successor := httptest.NewUnstartedServer(http.HandlerFunc(func(_ Writer, req *Request) {
				c.Errorf("the address's new owner got a request with %q", req.Header.Get("Authorization"))
			}))
			c.Must(successor.Listener.Close())
			proctest.Eventually(c, func() (err error) {
				successor.Listener, err = net.Listen("tcp", holder.Listener.Addr().String())
				return err
			})
			successor.Start()
			defer successor.Close()

			req, err := http.NewRequestWithContext(c.Ctx, http.MethodPost, c.Stock.Replicas[1].Server.URL+route.Path, nil)
			c.Must(err)
			req.Header.Set("Nbac-Tx", *last.Load())
			req.Header.Set("Authorization", "a secret")
			resp, err := http.DefaultClient.Do(req)
			c.Must(err)
			c.Must(resp.Body.Close())
			if resp.StatusCode != http.StatusServiceUnavailable {
				c.Errorf("the replay got %s", resp.Status)
			}
			c.Holds(c.Stock, "row=1")
		},
	})
}

func TestServicesThatShareADatabase(t *testing.T) {
	sqltest.Each(t, sqltest.Kinds, func(t *testing.T, k *sqltest.Kind) {
		c := fleet.New(t, k, fleet.Options{Replicas: 1}).Case(t)
		neighbour := c.ServiceOn(t, c.Orders.DB, "billing", fleet.Options{Replicas: 1})
		sqltest.Exec(c, c.Orders.DB.DB, c.SQL("INSERT INTO items (id) VALUES ('shared')"))
		bump := c.Do(neighbour, c.Bump)

		err := c.Run(func(ctx context.Context) error {
			return errors.Join(c.Bump(ctx, c.Origin, "shared"), bump.Call(ctx, "shared"))
		})
		sqltest.ExpectError(c, err, "only one of them may change a row")
		if c.Tries > 2 || commit.IsTemporary(err) {
			c.Errorf("got %v after %d tries", err, c.Tries)
		}
		c.Holds(c.Orders, "shared")

		// Each may change rows of its own.
		c.Committed(c.Run(func(ctx context.Context) error { return bump.Call(ctx, "shared") }), 1, "order shared=1", "")
	})
}
