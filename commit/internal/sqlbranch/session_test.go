package sqlbranch_test

import (
	"context"
	"database/sql"
	"errors"
	"fmt"
	"testing"

	"github.com/nbac/nbac/commit"
	"github.com/nbac/nbac/internal/testkit/fleet"
	"github.com/nbac/nbac/internal/testkit/proctest"
	"github.com/nbac/nbac/internal/testkit/sqltest"
)

// lockStatements returns how to take, to release, and to look for a lock of a session.
func lockStatements(c *fleet.Case) (lock, unlock, isFree string) {
	if c.Kind == sqltest.Postgres {
		return c.SQL("SELECT pg_advisory_lock(-1, hashtext('items'))"), c.SQL("SELECT pg_advisory_unlock(-1, hashtext('items'))"),
			c.SQL("SELECT pg_try_advisory_xact_lock(-1, hashtext('items'))")
	}
	return c.SQL("SELECT GET_LOCK('items', 20)"), c.SQL("SELECT RELEASE_LOCK('items')"), c.SQL("SELECT IS_FREE_LOCK('items')")
}

var sessionCases = fleet.Cases{
	"a lock that guards a write lasts until the outcome": func(c *fleet.Case) {
		lock, unlock, isFree := lockStatements(c)
		expectFree := func(want bool) error {
			var free bool
			c.Must(c.Orders.DB.QueryRow(isFree).Scan(&free))
			if free != want {
				return fmt.Errorf("the lock is free: %v, want %v", free, want)
			}
			return nil
		}
		for _, result := range []error{errors.New("no"), nil} {
			err := c.Run(func(ctx context.Context) error {
				conn, err := c.Origin.SQL.Conn(ctx)
				c.Must(err)
				for _, statement := range []string{lock, c.SQL("UPDATE items SET n = 1"), unlock} {
					_, err = conn.ExecContext(ctx, statement)
					c.Must(err)
				}
				c.Must(conn.Close())
				c.Must(expectFree(false))
				return result
			})
			if !errors.Is(err, result) {
				c.Fatalf("got %v, want %v", err, result)
			}
			proctest.Eventually(c, func() error { return expectFree(true) })
		}
		c.Holds(c.Orders, "order=1")
	},
	"a setting stays out of the sessions of other clients": func(c *fleet.Case) {
		set, ask := "SET time_zone = '+03:00'", "SELECT @@time_zone = '+03:00'"
		if c.Kind == sqltest.Postgres {
			set, ask = "SET app.tenant = 'mine'", "SELECT concat(current_setting('app.tenant', true)) = 'mine'"
		}
		c.Must(c.Run(func(ctx context.Context) error {
			_, err := c.Origin.SQL.ExecContext(ctx, set)
			return err
		}))
		var open []*sql.Tx
		for range 4 { // They stay open, so that each has another session.
			tx, err := c.Origin.SQL.BeginTx(c.Ctx, nil)
			c.Must(err)
			open = append(open, tx)
			var inherited bool
			c.Must(tx.QueryRow(ask).Scan(&inherited))
			if inherited {
				c.Error("another client has the setting")
			}
		}
		for _, tx := range open {
			c.Must(tx.Rollback())
		}
	},
	"a scope may ask for the level of WithIsolation": func(c *fleet.Case) {
		c.Committed(c.Run(func(ctx context.Context) error {
			tx, err := c.Origin.SQL.BeginTx(ctx, &sql.TxOptions{Isolation: sql.LevelSerializable})
			if err != nil {
				return err
			}
			return tx.Commit()
		}, commit.WithIsolation(sql.LevelSerializable)), 1, "order", "")
	},
}

func TestSessions(t *testing.T) { sessionCases.Each(t, fleet.Options{}) }

func TestSessionsBehindAPooler(t *testing.T) {
	sessionCases.Each(t, fleet.Options{Pooled: true}, sqltest.Postgres)
}

func TestAnIdleDatabaseHoldsNoConnection(t *testing.T) {
	eachKind(t, func(t *testing.T, db *sqltest.Database) {
		query := "SELECT COUNT(*) FROM information_schema.processlist WHERE user = '" + db.User + "'"
		if db.Server.Kind == sqltest.Postgres {
			query = "SELECT count(*) FROM pg_stat_activity WHERE usename = '" + db.User + "'"
		}
		db.SetMaxIdleConns(0)
		resource := spec{dsn: db.DSN}.alone(t)
		sqltest.Bind(t, resource)
		_, err := resource.Prepared(bounded(t))
		must(t, err)
		proctest.Eventually(t, func() error {
			if count := sqltest.Int(t, db.Server.Admin, query); count > 0 {
				return fmt.Errorf("%d connections are open after a start and a sweep", count)
			}
			return nil
		})
	})
}
