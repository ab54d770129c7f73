package sqlbranch_test

import (
	"context"
	"database/sql"
	"errors"
	"fmt"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/jackc/pgx/v5"

	"github.com/nbac/nbac/commit"
	"github.com/nbac/nbac/commit/mysql"
	"github.com/nbac/nbac/internal/testkit/fleet"
	"github.com/nbac/nbac/internal/testkit/proctest"
	"github.com/nbac/nbac/internal/testkit/sqltest"
)

func nothingMore(context.Context) error { return nil }

// blocked starts a statement that waits for a lock, and returns what releases that
// once the statement has been ended.
func blocked(ctx context.Context, c *fleet.Case) (release func()) {
	holder, err := c.Orders.DB.BeginTx(c.Ctx, nil)
	c.Must(err)
	_, err = holder.Exec(c.Insert(), "held")
	c.Must(err)
	go c.Origin.SQL.ExecContext(ctx, c.SQL("INSERT INTO items VALUES ('held', 1)")) //nolint:errcheck // the mistake under test
	running := "SELECT count(*) FROM information_schema.processlist WHERE info LIKE 'INSERT INTO items VALUES%'"
	if c.Kind == sqltest.Postgres {
		running = "SELECT count(*) FROM pg_stat_activity WHERE query LIKE 'INSERT INTO items VALUES%' AND datname = current_database() AND state = 'active'"
	}
	await := func(want int) {
		proctest.Eventually(c, func() error {
			if got := sqltest.Int(c, c.Orders.DB.DB, c.SQL(running)); got != want {
				return fmt.Errorf("the server runs %d such statements, want %d", got, want)
			}
			return nil
		})
	}
	await(1)
	return func() { await(0); c.Must(holder.Rollback()) }
}

// crossing runs two transactions that each take one step, wait for the other to
// have done so, and take the other step. Both must commit, one at a later try.
func crossing(c *fleet.Case, step func(ctx context.Context, which int) error) {
	var halfway, done sync.WaitGroup
	var tries atomic.Int32
	halfway.Add(2)
	for i := range 2 {
		meet := sync.OnceFunc(func() { halfway.Done(); halfway.Wait() })
		done.Go(func() {
			err := c.Orders.Replicas[i].Node.Run(c.Ctx, func(ctx context.Context, _ *commit.Tx) error {
				tries.Add(1)
				err := step(ctx, i)
				meet()
				if err == nil {
					err = step(ctx, 1-i)
				}
				if err != nil {
					return errors.New("something went wrong") // which says nothing of a deadlock
				}
				return nil
			})
			if err != nil {
				c.Error(err)
			}
		})
	}
	done.Wait()
	if tries.Load() < 3 {
		c.Errorf("there were %d tries, so nothing conflicted", tries.Load())
	}
}

func seed(c *fleet.Case, s *fleet.Service, ids ...string) {
	for _, id := range ids {
		c.Must(c.Put(c.Ctx, s.Replicas[0], id))
	}
}

func TestRunOnDatabases(t *testing.T) {
	fleet.Cases{
		"nil commits, and an error or a panic comes back as it was": func(c *fleet.Case) {
			mine := errors.New("mine")
			if err := c.Run(func(context.Context) error { return mine }); err != mine || c.Tries != 1 { //nolint:errorlint // as it was
				c.Fatalf("got %v after %d tries", err, c.Tries)
			}
			func() {
				defer func() {
					if p := recover(); p != "mine" {
						c.Errorf("recovered %v", p)
					}
				}()
				_ = c.Run(func(context.Context) error { panic("mine") })
			}()
			c.Holds(c.Orders, "")
			c.Committed(c.Run(nothingMore), 1, "order", "")
		},
		"a swallowed error is the cause": func(c *fleet.Case) {
			var cause error
			err := c.Run(func(ctx context.Context) error {
				cause = c.Put(ctx, c.Origin, "order")
				sqltest.ExpectError(c, c.Put(ctx, c.Origin, "more"), "cannot commit")
				return nil
			})
			c.Doomed(err, "uplicate")
			if !errors.Is(err, cause) {
				c.Errorf("%v does not wrap %v", err, cause)
			}
		},
		"an argument that cannot be sent dooms": func(c *fleet.Case) {
			c.Doomed(c.Run(func(ctx context.Context) error {
				_, _ = c.Origin.SQL.ExecContext(ctx, c.Insert(), make(chan int))
				return nil
			}), "chan")
		},
		"a deadlock at another service is tried again": func(c *fleet.Case) {
			seed(c, c.Stock, "0", "1")
			route := c.Do(c.Stock, c.Bump)
			crossing(c, func(ctx context.Context, which int) error { return route.Call(ctx, fmt.Sprint(which)) })
			c.Holds(c.Stock, "0=2 1=2")
		},
		"a deadlock across databases ends by the default limit": func(c *fleet.Case) {
			seed(c, c.Orders, "row")
			seed(c, c.Stock, "row")
			routes := []*fleet.Route{c.Do(c.Orders, c.Bump), c.Do(c.Stock, c.Bump)}
			crossing(c, func(ctx context.Context, which int) error { return routes[which].Call(ctx, "row") })
			c.Holds(c.Orders, "row=2")
			c.Holds(c.Stock, "row=2")
		},
		"a broken connection is tried again": func(c *fleet.Case) {
			c.Committed(c.Run(func(ctx context.Context) error {
				if c.Tries == 1 {
					c.Break(ctx, c.Origin)
				}
				_ = c.Put(ctx, c.Origin, "second")
				return nil
			}), 2, "order second", "")
		},
		"work that was rolled back meanwhile is not half committed": func(c *fleet.Case) {
			c.Committed(c.Run(func(ctx context.Context) error {
				if id, _ := commit.Current(ctx); c.Tries == 1 && c.Origin.Postgres != nil {
					c.Origin.Postgres.Release(id)
				} else if c.Tries == 1 {
					c.Origin.MySQL.Release(id)
				}
				_ = c.Put(ctx, c.Origin, "second")
				return nil
			}), 2, "order second", "")
		},
		"a nested Run is part of the outer one": func(c *fleet.Case) {
			nested := func(result error) func(context.Context) error {
				return func(ctx context.Context) error {
					_ = c.Origin.Node.Run(ctx, func(ctx context.Context, _ *commit.Tx) error {
						return errors.Join(c.Bump(ctx, c.Origin, "order"), result)
					})
					return nil
				}
			}
			c.Doomed(c.Run(nested(errors.New("the inner one failed"))), "the inner one failed")
			c.Committed(c.Run(nested(nil)), 1, "order=1", "")
		},
		"returning with a statement in flight dooms": func(c *fleet.Case) {
			var release func()
			err := c.Run(func(ctx context.Context) error { release = blocked(ctx, c); return nil })
			release()
			c.Doomed(err, "in flight")
		},
		"so it does from a nested Run": func(c *fleet.Case) {
			var release func()
			err := c.Run(func(ctx context.Context) error {
				_ = c.Origin.Node.Run(ctx, func(ctx context.Context, _ *commit.Tx) error { release = blocked(ctx, c); return nil })
				return nil
			})
			release()
			c.Doomed(err, "in flight")
		},
		"the function cannot commit its share alone": func(c *fleet.Case) {
			c.Tries = 1
			c.Doomed(c.Origin.Node.Run(c.Ctx, func(ctx context.Context, tx *commit.Tx) error {
				c.Must(c.Put(ctx, c.Origin, "a"))
				sqltest.ExpectError(c, tx.Commit(ctx), "for Run to end")
				return nil
			}), "for Run to end")
		},
		"Work mixes with it, and its receipt must be added": func(c *fleet.Case) {
			mixed := func(add bool) error {
				c.Tries = 1
				return c.Origin.Node.Run(c.Ctx, func(ctx context.Context, tx *commit.Tx) (err error) {
					c.Must(c.Put(ctx, c.Origin, "a"))
					var receipt commit.Receipt
					if c.Origin.Postgres != nil {
						receipt, err = c.Origin.Postgres.Work(ctx, tx.ID(), func(ctx context.Context, db pgx.Tx) error {
							_, err := db.Exec(ctx, c.Insert(), "b")
							return err
						})
					} else {
						receipt, err = c.Origin.MySQL.Work(ctx, tx.ID(), func(ctx context.Context, db *mysql.Tx) error {
							_, err := db.ExecContext(ctx, c.Insert(), "b")
							return err
						})
					}
					if add {
						tx.AddReceipt(receipt)
					}
					return errors.Join(err, c.Bump(ctx, c.Origin, "b"))
				})
			}
			c.Doomed(mixed(false), "was not added")
			c.Committed(mixed(true), 1, "a b=1", "")
		},
	}.Each(t, fleet.Options{})
}

func TestRunWithOptions(t *testing.T) {
	fleet.Cases{
		"a serialization failure at another service is tried again": func(c *fleet.Case) {
			seed(c, c.Stock, "row")
			var read sync.Map // by transaction
			route := c.Do(c.Stock, func(ctx context.Context, r *fleet.Replica, _ string) error {
				id, _ := commit.Current(ctx)
				if n, ok := read.Load(id); ok {
					_, err := r.SQL.ExecContext(ctx, c.SQL("UPDATE items SET n = ?"), n.(int)+1)
					return err
				}
				var n int
				err := r.SQL.QueryRowContext(ctx, c.SQL("SELECT n FROM items")).Scan(&n)
				read.Store(id, n)
				return err
			})
			crossing(c, func(ctx context.Context, _ int) error { return route.Call(ctx, "") })
			c.Holds(c.Stock, "row=2")
		},
		"the limit on a lock wait is the option's, and stays in the transaction": func(c *fleet.Case) {
			setting, want := "SELECT CONCAT(@@innodb_lock_wait_timeout, 's')", "7s"
			if c.Kind == sqltest.Postgres {
				setting = "SHOW lock_timeout"
			}
			var before, inside, outside string
			c.Must(c.Orders.DB.QueryRow(setting).Scan(&before))
			c.Must(c.Run(func(ctx context.Context) error { return c.Origin.SQL.QueryRowContext(ctx, setting).Scan(&inside) }))
			c.Must(c.Origin.SQL.QueryRow(setting).Scan(&outside))
			if inside != want || outside != before {
				c.Errorf("the limit is %s inside and %s outside, want %s and %s", inside, outside, want, before)
			}
		},
		"BeginTx may ask for the level that there is": func(c *fleet.Case) {
			c.Must(c.Run(func(ctx context.Context) error {
				tx, err := c.Origin.SQL.BeginTx(ctx, &sql.TxOptions{Isolation: sql.LevelSerializable})
				if err != nil {
					return err
				}
				return tx.Commit()
			}))
		},
	}.Each(t, fleet.Options{Serializable: true, LockTimeout: 7 * time.Second})
}
