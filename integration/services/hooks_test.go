package services_test

import (
	"context"
	"errors"
	"fmt"
	"net/http"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/nbac/nbac/commit"
	"github.com/nbac/nbac/internal/testkit/fleet"
	"github.com/nbac/nbac/internal/testkit/proctest"
	"github.com/nbac/nbac/internal/testkit/sqltest"
)

// hookLog notes the hooks that have run.
type hookLog struct {
	c *fleet.Case

	mu  sync.Mutex
	ran []string
}

// add adds a hook for each outcome. It notes how many rows the replica then has.
func (l *hookLog) add(ctx context.Context, r *fleet.Replica, name string) {
	note := func(outcome string) func(context.Context) {
		return func(ctx context.Context) {
			if _, inside := commit.Current(ctx); inside || ctx.Err() != nil {
				l.c.Errorf("the context of the hook %s has ended, or carries a transaction", name)
			}
			rows := -1
			_ = r.SQL.QueryRowContext(ctx, l.c.SQL("SELECT count(*) FROM items WHERE id LIKE ?"), name).Scan(&rows)
			l.mu.Lock()
			defer l.mu.Unlock()
			l.ran = append(l.ran, fmt.Sprint(name, " ", outcome, " ", rows))
		}
	}
	commit.AfterCommit(ctx, note("committed"))
	commit.AfterAbort(ctx, note("aborted"))
}

func (l *hookLog) await(want ...string) {
	l.c.Helper()
	proctest.Eventually(l.c, func() error {
		l.mu.Lock()
		defer l.mu.Unlock()
		if !slices.Equal(slices.Sorted(slices.Values(l.ran)), want) {
			return fmt.Errorf("the hooks that ran are %q, want %q", l.ran, want)
		}
		return nil
	})
}

// hooking is a route that adds hooks, and inserts its argument unless that starts with "no SQL".
func hooking(l *hookLog) *fleet.Route {
	return l.c.Do(l.c.Stock, func(ctx context.Context, r *fleet.Replica, arg string) error {
		l.add(ctx, r, arg)
		if strings.HasPrefix(arg, "no SQL") {
			return nil
		}
		return l.c.Put(ctx, r, arg)
	})
}

func TestHooks(t *testing.T) {
	fleet.Cases{
		"they run at each service, once its own rows are to be seen": func(c *fleet.Case) {
			l := &hookLog{c: c}
			route := hooking(l)
			c.Committed(c.Run(func(ctx context.Context) error {
				l.add(ctx, c.Origin, "order")
				return errors.Join(route.Call(ctx, "a"), route.Call(ctx, "b"))
			}), 1, "order", "a b")
			l.await("a committed 1", "b committed 1", "order committed 1")
		},
		"they run at a service that did no SQL": func(c *fleet.Case) {
			l := &hookLog{c: c}
			route := hooking(l)
			sqltest.ExpectError(c, c.Run(func(ctx context.Context) error { return errors.Join(route.Call(ctx, "no SQL 1"), errChangeOfMind) }), "change of mind")
			c.Committed(c.Run(func(ctx context.Context) error { return route.Call(ctx, "no SQL 2") }), 1, "order", "")
			l.await("no SQL 1 aborted 0", "no SQL 2 committed 0")
		},
		"each try has its own, even if its answer is lost": func(c *fleet.Case) {
			l := &hookLog{c: c}
			route := hooking(l)
			var lost atomic.Bool
			route.Tamper = func(req *http.Request, send func(*http.Request) (*http.Response, error)) (*http.Response, error) {
				resp, err := send(req)
				if err != nil || lost.Swap(true) {
					return resp, err
				}
				return nil, errors.Join(resp.Body.Close(), errors.New("lost"))
			}
			c.Committed(c.Run(func(ctx context.Context) error {
				l.add(ctx, c.Origin, fmt.Sprint("origin ", c.Tries))
				return route.Call(ctx, fmt.Sprint("try ", c.Tries))
			}), 2, "order", "try 2")
			l.await("origin 1 aborted 0", "origin 2 committed 0", "try 1 aborted 0", "try 2 committed 1")
		},
		"a request that a proxy repeats commits its hook once": func(c *fleet.Case) {
			l := &hookLog{c: c}
			route := hooking(l)
			var repeated atomic.Bool
			route.Tamper = func(req *http.Request, send func(*http.Request) (*http.Response, error)) (*http.Response, error) {
				if !repeated.Swap(true) {
					resp, err := send(req)
					c.Must(err)
					c.Must(resp.Body.Close())
				}
				return send(req)
			}
			c.Committed(c.Run(func(ctx context.Context) error { return route.Call(ctx, "no SQL") }), 2, "order", "")
			l.await("no SQL aborted 0", "no SQL aborted 0", "no SQL committed 0")
		},
		"outside a transaction, AfterCommit runs at once": func(c *fleet.Case) {
			l := &hookLog{c: c}
			l.add(c.Ctx, c.Origin, "plain")
			if !slices.Equal(l.ran, []string{"plain committed 0"}) {
				c.Errorf("the hooks that ran are %q", l.ran)
			}
		},
		"one that panics harms no other": func(c *fleet.Case) {
			l := &hookLog{c: c}
			c.Committed(c.Run(func(ctx context.Context) error {
				commit.AfterCommit(ctx, func(context.Context) { panic("x") })
				l.add(ctx, c.Origin, "order")
				return nil
			}), 1, "order", "")
			l.await("order committed 1")
		},
	}.Each(t, fleet.Options{})
}

func TestDrainWaitsForASlowHook(t *testing.T) {
	t.Parallel()
	c := fleet.New(t, sqltest.Postgres, fleet.Options{Replicas: 1}).Case(t)
	started, letGo := make(chan struct{}), make(chan struct{})
	var returned atomic.Bool
	c.Committed(c.Run(func(ctx context.Context) error {
		commit.AfterCommit(ctx, func(context.Context) {
			close(started)
			<-letGo
			returned.Store(true)
		})
		return nil
	}), 1, "order", "")
	<-started
	c.Must(c.Origin.Node.Run(c.Ctx, func(ctx context.Context, _ *commit.Tx) error { return c.Bump(ctx, c.Origin, "order") }))

	go func() {
		for c.Ctx.Err() == nil && !idleAndDraining(c.Origin.Node.Status()) {
			time.Sleep(time.Millisecond)
		}
		close(letGo)
	}()
	c.Must(c.Origin.Node.Drain(c.Ctx))
	if !returned.Load() {
		t.Error("Drain returned before the hook did")
	}
}

func idleAndDraining(s commit.Status) bool { return s.Self.Draining && s.Open == 0 }
