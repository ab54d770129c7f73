package httptx_test

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net/http"
	"testing"

	"github.com/nbac/nbac/commit"
	"github.com/nbac/nbac/commit/httptx"
	"github.com/nbac/nbac/internal/testkit/fleet"
	"github.com/nbac/nbac/internal/testkit/sqltest"
)

// get returns the body of an answer, and its header.
func get(ctx context.Context, url string) (string, http.Header, error) {
	req, err := http.NewRequestWithContext(ctx, http.MethodGet, url, nil)
	if err != nil {
		return "", nil, err
	}
	resp, err := fleet.Client.Do(req)
	if err != nil {
		return "", nil, err
	}
	body, err := io.ReadAll(resp.Body)
	return string(body), resp.Header, errors.Join(err, resp.Body.Close())
}

// counting is a route that anyone may call, and that asks caches to keep its answer.
func counting(c *Case) *fleet.Route {
	return c.Handle(c.Stock, func(r *Replica, w Writer, req *Request) error {
		var rows int
		err := r.SQL.QueryRowContext(req.Context(), c.SQL("SELECT count(*) FROM items")).Scan(&rows)
		w.Header().Set("Cache-Control", "public, max-age=600")
		w.Header().Set("X-Accel-Expires", "600")
		fmt.Fprint(w, rows)
		return err
	}, httptx.Optional())
}

func TestBehindNginx(t *testing.T) {
	errChangeOfMind := errors.New("a change of mind")
	fleet.Cases{
		"its cache keeps nothing of a transaction, and serves none": func(c *Case) {
			for _, directives := range []string{
				"proxy_cache answers;",
				"proxy_cache answers; proxy_cache_valid any 10m; proxy_ignore_headers Cache-Control Expires X-Accel-Expires;",
			} {
				put := c.Do(c.Stock, c.Put)
				count := c.BehindNginx(c.Stock, counting(c), directives)
				readOwnWrite := func(ctx context.Context) error {
					c.Must(put.Call(ctx, "row"))
					body, _, err := get(ctx, count.URL)
					if err != nil || body != "1" {
						c.Errorf("inside, the count is %q, with %v", body, err)
					}
					return errChangeOfMind
				}
				sqltest.ExpectError(c, c.Run(readOwnWrite), "change of mind")

				body, header, err := get(c.Ctx, count.URL)
				if err != nil || body != "0" || header.Get("Nbac-Ack") != "" {
					c.Errorf("outside, the count is %q, with %v and %v", body, header, err)
				}
				sqltest.ExpectError(c, c.Run(readOwnWrite), "change of mind")
			}
		},
		"a handler that flushes commits": func(c *Case) {
			for i, directives := range []string{"", "proxy_http_version 1.1;"} {
				route := c.BehindNginx(c.Stock, c.Handle(c.Stock, func(r *Replica, w Writer, req *Request) error {
					err := c.Put(req.Context(), r, req.FormValue("arg"))
					flush(w)
					_, _ = w.Write(make([]byte, 5<<20))
					return err
				}), directives)
				c.Must(c.Origin.Node.Run(c.Ctx, func(ctx context.Context, _ *commit.Tx) error {
					return errors.Join(route.Call(ctx, fmt.Sprint("a", i)), route.Call(ctx, fmt.Sprint("b", i)))
				}, commit.WithTries(1)))
			}
			c.Holds(c.Stock, "a0 a1 b0 b1")
		},
		"a report that is too long for it is named, and not tried to the end": func(c *Case) {
			route := c.Do(c.Stock, func(ctx context.Context, r *Replica, _ string) error {
				return r.Node.Run(ctx, func(_ context.Context, tx *commit.Tx) error {
					tx.Add(r.Node.Name(), commit.NoOp, noise(5000))
					return nil
				})
			})
			err := c.Run(c.BehindNginx(c.Stock, route).Try)
			sqltest.ExpectError(c, err, "Nbac-Ack")
			if c.Tries > 3 || commit.IsTemporary(err) {
				c.Errorf("got %v after %d tries", err, c.Tries)
			}
			c.Committed(c.Run(c.BehindNginx(c.Stock, route, "proxy_buffer_size 16k; proxy_buffers 8 16k;").Try), 1, "order", "")
		},
	}.Each(t, fleet.Options{}, sqltest.Postgres)
}

func TestTwentyServicesFitNginx(t *testing.T) {
	t.Parallel()
	f := fleet.New(t, sqltest.Postgres, fleet.Options{Replicas: 1})
	var services []*fleet.Service
	for i := range 20 {
		services = append(services, f.Service(t, fmt.Sprint("service-", i), fleet.Options{Replicas: 1}))
	}
	c := f.Case(t)
	for _, s := range services {
		c.CreateIn(s)
	}

	// Each calls the next, so the last ticket and the first report name them all.
	var next *fleet.Route
	for _, s := range services {
		callee := next
		next = c.BehindNginx(s, c.Do(s, func(ctx context.Context, r *Replica, arg string) error {
			err := c.Put(ctx, r, arg)
			if err != nil || callee == nil {
				return err
			}
			return callee.Call(ctx, arg)
		}))
	}
	c.Committed(c.Run(func(ctx context.Context) error { return next.Call(ctx, "row") }), 1, "order", "")
	for _, s := range services {
		c.Holds(s, "row")
	}
}
