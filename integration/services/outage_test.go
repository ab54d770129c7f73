package services_test

import (
	"context"
	"errors"
	"fmt"
	"net"
	"net/http"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/hashicorp/go-hclog"
	"github.com/hashicorp/go-retryablehttp"

	"github.com/nbac/nbac/commit"
	"github.com/nbac/nbac/commit/httptx"
	"github.com/nbac/nbac/commit/postgres"
	"github.com/nbac/nbac/internal/testkit/fleet"
	"github.com/nbac/nbac/internal/testkit/proctest"
	"github.com/nbac/nbac/internal/testkit/sqltest"
)

// failingOnce has the proxy answer 503 to the first request for a route.
func failingOnce(route *fleet.Route) *fleet.Route {
	var failed atomic.Bool
	route.Tamper = func(req *http.Request, send func(*http.Request) (*http.Response, error)) (*http.Response, error) {
		if failed.Swap(true) {
			return send(req)
		}
		return &http.Response{StatusCode: http.StatusServiceUnavailable, Header: make(http.Header), Body: http.NoBody}, nil
	}
	return route
}

func TestATryEndsOnceItCannotCommit(t *testing.T) {
	fleet.Cases{
		"a client that retries does not back off inside it": func(c *fleet.Case) {
			route := failingOnce(c.Do(c.Stock, c.Put))
			client := retryablehttp.NewClient()
			client.Logger = nil
			client.RetryWaitMin = time.Hour
			client.RetryWaitMax = time.Hour
			client.HTTPClient.Transport = httptx.Transport(client.HTTPClient.Transport)
			c.Committed(c.Run(func(ctx context.Context) error {
				req, err := retryablehttp.NewRequestWithContext(ctx, http.MethodPost, route.URL+"?arg=stock", nil)
				c.Must(err)
				resp, err := client.Do(req)
				if err != nil {
					return err
				}
				return resp.Body.Close()
			}), 2, "order", "stock")
		},
		"its context says why, and a detached one goes on": func(c *fleet.Case) {
			route := failingOnce(c.Do(c.Stock, c.Put))
			err := c.Run(func(ctx context.Context) error {
				detachedBefore := commit.Detach(ctx)
				err := route.Call(ctx, "stock")
				<-ctx.Done()
				for _, cause := range []error{err, context.Cause(ctx)} {
					if !errors.Is(cause, commit.ErrDoomed) || !commit.IsTemporary(cause) {
						c.Errorf("got %v, want a temporary doom", cause)
					}
				}
				c.Must(c.Put(detachedBefore, c.Origin, "before"))
				c.Must(c.Put(commit.Detach(ctx), c.Origin, "after"))
				return ctx.Err()
			}, commit.WithTries(1))
			sqltest.ExpectError(c, err, "503")
			if !commit.IsTemporary(err) {
				c.Errorf("%v is not temporary", err)
			}
			c.Holds(c.Orders, "after before")
		},
		"a permanent doom is not temporary": func(c *fleet.Case) {
			c.Doomed(c.Run(func(ctx context.Context) error {
				duplicate := c.Put(ctx, c.Origin, "order")
				later := c.Put(ctx, c.Origin, "later")
				if commit.IsTemporary(duplicate) || commit.IsTemporary(later) || !errors.Is(later, commit.ErrDoomed) {
					c.Errorf("got %v and %v", duplicate, later)
				}
				return nil
			}), "uplicate")
		},
		"expiry ends a call that hangs, and there is no other try": func(c *fleet.Case) {
			route := c.Do(c.Stock, func(ctx context.Context, r *fleet.Replica, arg string) error {
				err := c.Put(ctx, r, arg)
				<-ctx.Done()
				return err
			})
			c.Doomed(c.Run(func(ctx context.Context) error { return route.Call(ctx, "stock") }, commit.WithExpiry(500*time.Millisecond)), "expire")
		},
		"a client that hangs up frees the callee's rows, while its function still runs": func(c *fleet.Case) {
			route := c.Do(c.Stock, c.Put)
			request, hangUp := context.WithCancel(c.Ctx)
			defer hangUp()
			err := c.Origin.Node.Run(request, func(ctx context.Context, _ *commit.Tx) error {
				c.Must(route.Call(ctx, "stock"))
				hangUp()
				c.Holds(c.Stock, "")
				return nil
			})
			sqltest.ExpectError(c, err, "canceled")
		},
	}.Each(t, fleet.Options{})
}

func TestReplicasThatGo(t *testing.T) {
	t.Parallel()
	c := fleet.New(t, sqltest.Postgres, fleet.Options{}).Case(t)

	// This node has the secret, but no member ever hears of it.
	db, err := postgres.Open(c.Ctx, c.Stock.DB.DSN, postgres.Options{})
	c.Must(err)
	c.Cleanup(func() { _ = db.Close() })
	unseen, err := commit.Open(commit.Config{
		Name: "unseen", Dir: t.TempDir(), Listen: "127.0.0.1:0", Secret: fleet.Secret,
		Logger: hclog.NewNullLogger(), Resources: map[string]commit.Resource{"stock": db},
	})
	c.Must(err)
	c.Cleanup(func() { _ = unseen.Close() })
	route := c.Mount(c.Stock, func(*fleet.Replica) http.Handler {
		return httptx.Handler(unseen, http.HandlerFunc(func(_ http.ResponseWriter, req *http.Request) {
			_, _ = db.SQL().ExecContext(req.Context(), "SELECT 1")
		}))
	})
	err = c.Run(route.Try, commit.WithTries(1))
	sqltest.ExpectError(c, err, "it may have died since")
	if !commit.IsTemporary(err) {
		t.Errorf("%v is not temporary", err)
	}

	// A connection that is kept alive must not lead every try to a replica that has drained.
	put := c.Do(c.Stock, c.Put)
	var dials atomic.Int32
	balancer := &http.Transport{DialContext: func(ctx context.Context, network, _ string) (net.Conn, error) {
		replica := c.Stock.Replicas[min(dials.Add(1)-1, 1)]
		return new(net.Dialer).DialContext(ctx, network, replica.Server.Listener.Addr().String())
	}}
	defer balancer.CloseIdleConnections()
	c.Must(c.Stock.Replicas[0].Node.Drain(c.Ctx))
	c.Committed(c.Run(func(ctx context.Context) error {
		req, err := http.NewRequestWithContext(ctx, http.MethodPost, put.URL+"?arg=stock", nil)
		c.Must(err)
		resp, err := httptx.Transport(balancer).RoundTrip(req)
		c.Must(err)
		return resp.Body.Close()
	}), 2, "order", "stock")
	retries := c.Origin.Node.Status().Retries
	if retries["draining"] != 1 || len(retries) != 1 {
		t.Errorf("the retries are %v", retries)
	}
}

// crowd runs so many clients at once, and returns their errors.
func crowd(clients int, client func(number int) error) []error {
	errs := make([]error, clients)
	var all sync.WaitGroup
	for i := range clients {
		all.Go(func() { errs[i] = client(i) })
	}
	all.Wait()
	return errs
}

// keepsAtMost waits until a node has no more than so many records.
func keepsAtMost(c *fleet.Case, node *commit.Node, records int) {
	c.Helper()
	proctest.Eventually(c, func() error {
		open := node.Status().Open
		if open > records {
			return fmt.Errorf("the node keeps %d records", open)
		}
		return nil
	})
}

func TestADatabaseIsDown(t *testing.T) {
	t.Parallel()
	c := fleet.New(t, sqltest.Postgres, fleet.Options{Replicas: 1}).Case(t)
	server := sqltest.Start(t, sqltest.Postgres, "--fsync=off")
	s := c.ServiceOn(t, server.NewDatabase(t), "ledger", fleet.Options{Replicas: 1})
	c.CreateIn(s)
	replica := s.Replicas[0]
	route := c.Do(s, c.Put)
	server.Kill()

	errs := crowd(200, func(number int) error {
		node := []*commit.Node{replica.Node, c.Origin.Node}[number%2]
		return node.Run(c.Ctx, func(ctx context.Context, _ *commit.Tx) error {
			if node == replica.Node {
				return c.Put(ctx, replica, "row")
			}
			return route.Call(ctx, "row")
		}, commit.WithTries(3))
	})
	for _, err := range errs {
		if err == nil {
			t.Fatal("a transaction committed")
		}
	}

	// Only work on a connection that the pool had open can have reached the server.
	keepsAtMost(c, replica.Node, 0)
	keepsAtMost(c, c.Origin.Node, 0)
	c.Must(replica.Node.Drain(c.Ctx))
}

func TestADatabaseThatNeverAnswersHoldsUpNoOther(t *testing.T) {
	t.Parallel()
	c := fleet.New(t, sqltest.Postgres, fleet.Options{Replicas: 1}).Case(t)
	silent, err := net.Listen("tcp", "127.0.0.1:0")
	c.Must(err)
	defer silent.Close() //nolint:errcheck // It has accepted nothing.
	opening, cancel := context.WithTimeout(c.Ctx, 5*time.Second)
	defer cancel()
	mute, err := postgres.Open(opening, "postgres://nobody@"+silent.Addr().String()+"/none?sslmode=disable&connect_timeout=1", postgres.Options{})
	c.Must(err)
	c.Cleanup(func() { _ = mute.Close() })
	replica := c.Orders.Replicas[0]
	c.Must(replica.Node.AddResource("mute", mute))

	// A wait of a second for each would outlast the case's context.
	route := c.Do(c.Stock, c.Put)
	for i := range 100 {
		c.Must(replica.Node.Run(c.Ctx, func(ctx context.Context, _ *commit.Tx) error {
			return errors.Join(c.Put(ctx, replica, fmt.Sprint(i)), route.Call(ctx, fmt.Sprint(i)))
		}))
	}
}
