package sqlbranch_test

import (
	"context"
	"database/sql"
	"errors"
	"fmt"
	"sync"
	"testing"
	"time"

	"github.com/nbac/nbac/commit"
	"github.com/nbac/nbac/internal/testkit/fleet"
	"github.com/nbac/nbac/internal/testkit/sqltest"
)

// inScope runs statements between BeginTx and an end, with no context of their own.
func inScope(ctx context.Context, c *fleet.Case, end func(*sql.Tx) error, ids ...string) error {
	tx, err := c.Origin.SQL.BeginTx(ctx, nil)
	if err != nil {
		return err
	}
	for _, id := range ids {
		_, _ = tx.Exec(c.Insert(), id)
	}
	return end(tx)
}

func count(ctx context.Context, c *fleet.Case) (n int) {
	c.Must(c.Origin.SQL.QueryRowContext(ctx, c.SQL("SELECT count(*) FROM items WHERE n >= ?"), 0).Scan(&n))
	return n
}

var handleCases = fleet.Cases{
	"a statement goes by its context": func(c *fleet.Case) {
		var kept context.Context
		err := c.Run(func(ctx context.Context) error {
			kept = ctx
			c.Must(c.Put(commit.Detach(ctx), c.Origin, "audit"))
			if inside, outside := count(ctx, c), count(c.Ctx, c); inside != 2 || outside != 1 {
				c.Errorf("%d rows are seen inside and %d outside", inside, outside)
			}
			return errors.New("no")
		})
		sqltest.ExpectError(c, err, "no")
		sqltest.ExpectError(c, c.Put(kept, c.Origin, "late"), "has ended")
		c.Committed(c.Run(func(ctx context.Context) error { kept = ctx; return nil }), 1, "audit order", "")
		sqltest.ExpectError(c, c.Put(context.WithoutCancel(kept), c.Origin, "late"), "has ended")
		sqltest.ExpectError(c, inScope(kept, c, (*sql.Tx).Commit, "late"), "has ended")
		c.Holds(c.Orders, "audit order")
	},
	"outside one, it is a plain pool": func(c *fleet.Case) {
		c.Must(c.Origin.SQL.PingContext(c.Ctx))
		c.Must(inScope(c.Ctx, c, (*sql.Tx).Commit, "kept"))
		c.Must(inScope(c.Ctx, c, (*sql.Tx).Rollback, "undone"))
		for range 40 { // more than the pool has, were any kept
			conn, err := c.Origin.SQL.Conn(c.Ctx)
			c.Must(err)
			for _, statement := range []string{"BEGIN", c.SQL("DELETE FROM items"), "ROLLBACK"} {
				_, err = conn.ExecContext(c.Ctx, statement)
				c.Must(err)
			}
			c.Must(conn.Close())
		}
		c.Holds(c.Orders, "kept")
	},
	"BeginTx is a savepoint": func(c *fleet.Case) {
		work := func(ctx context.Context) error {
			return errors.Join(inScope(ctx, c, (*sql.Tx).Commit, "a"), inScope(ctx, c, (*sql.Tx).Rollback, "b", "order"), c.Put(ctx, c.Origin, "c"))
		}
		sqltest.ExpectError(c, c.Run(func(ctx context.Context) error { c.Must(work(ctx)); return errors.New("no") }), "no")
		c.Holds(c.Orders, "")
		c.Committed(c.Run(work), 1, "a c order", "")
	},
	"scopes and statements take turns": func(c *fleet.Case) {
		c.Must(c.Run(func(ctx context.Context) error {
			var all sync.WaitGroup
			for i := range 30 {
				all.Go(func() { _ = inScope(ctx, c, (*sql.Tx).Rollback, fmt.Sprint("undone", i), fmt.Sprint("too", i)) })
				all.Go(func() { _ = inScope(ctx, c, (*sql.Tx).Commit, fmt.Sprint("kept", i)) })
				all.Go(func() { _ = c.Put(ctx, c.Origin, fmt.Sprint("kept too", i)) })
			}
			all.Wait()
			return nil
		}))
		if all, kept := count(c.Ctx, c), sqltest.Int(c, c.Orders.DB.DB, c.SQL("SELECT count(*) FROM items WHERE id LIKE 'kept%'")); all != 61 || kept != 60 {
			c.Errorf("there are %d rows, and %d of those that were to be kept", all, kept)
		}
	},
	"a scope cannot commit past a failure that it has not undone": func(c *fleet.Case) {
		script := func(statements ...string) func(context.Context) error {
			return func(ctx context.Context) error {
				_ = inScope(ctx, c, func(tx *sql.Tx) error {
					for _, s := range statements {
						_, _ = tx.Exec(c.SQL(s))
					}
					return tx.Commit()
				}, "a")
				return nil
			}
		}
		const fail = "INSERT INTO items (id) VALUES ('a')"
		c.Doomed(c.Run(script(fail)), "uplicate")
		c.Doomed(c.Run(script(fail, "SAVEPOINT s", "ROLLBACK TO s")), "uplicate")
		c.Committed(c.Run(script("SAVEPOINT s", fail, "rollback to savepoint s")), 1, "a order", "")
	},
	"a scope that is left open dooms": func(c *fleet.Case) {
		var open *sql.Tx
		c.Doomed(c.Run(func(ctx context.Context) error {
			return inScope(ctx, c, func(tx *sql.Tx) error { open = tx; return nil }, "a")
		}), "neither committed nor rolled back")
		sqltest.ExpectError(c, open.Commit(), "neither committed nor rolled back")
	},
	"a scope that loses its context dooms": func(c *fleet.Case) {
		c.Doomed(c.Run(func(ctx context.Context) error {
			short, cancel := context.WithCancel(ctx)
			defer cancel()
			_ = inScope(short, c, func(tx *sql.Tx) error { cancel(); return tx.Commit() }, "a")
			_ = c.Put(ctx, c.Origin, "b") // which waits for the rollback
			return nil
		}), "lost its context")
	},
	"a statement that waits for its own scope fails with the cause": func(c *fleet.Case) {
		c.Doomed(c.Run(func(ctx context.Context) error {
			_ = inScope(ctx, c, func(tx *sql.Tx) error { _ = c.Put(ctx, c.Origin, "b"); return tx.Rollback() })
			return nil
		}), "use only that sql.Tx")
	},
	"a level that it cannot give is refused": func(c *fleet.Case) {
		begin := func(level sql.IsolationLevel) func(context.Context) error {
			return func(ctx context.Context) error {
				if tx, err := c.Origin.SQL.BeginTx(ctx, &sql.TxOptions{Isolation: level}); err == nil {
					return tx.Commit()
				}
				return nil
			}
		}
		c.Doomed(c.Run(begin(sql.LevelSerializable)), "Options.Isolation")
		own, other := sql.LevelRepeatableRead, sql.LevelReadCommitted
		if c.Kind == sqltest.Postgres {
			own, other = other, own
		}
		c.Doomed(c.Run(begin(other)), "WithIsolation")
		c.Committed(c.Run(begin(own)), 1, "order", "")
	},
	"a plain sql.Tx refuses a transaction's context": func(c *fleet.Case) {
		c.Doomed(c.Run(func(ctx context.Context) error {
			return inScope(c.Ctx, c, func(tx *sql.Tx) error { _, _ = tx.ExecContext(ctx, c.Insert(), "a"); return tx.Commit() })
		}), "begun outside it")
	},
	"a prepared statement serves inside and outside": func(c *fleet.Case) {
		_, err := c.Origin.SQL.Prepare("INSERT nonsense")
		sqltest.ExpectError(c, err, "syntax")
		insert, err := c.Origin.SQL.Prepare(c.Insert())
		c.Must(err)
		defer insert.Close() //nolint:errcheck // it holds nothing
		var own *sql.Stmt
		work := func(ctx context.Context) error {
			_, err := insert.ExecContext(ctx, "a")
			return errors.Join(err, inScope(ctx, c, func(tx *sql.Tx) error {
				_, err := tx.Stmt(insert).Exec("b")
				c.Must(err)
				own, err = tx.Prepare(c.Insert())
				c.Must(err)
				_, err = own.Exec("c")
				return errors.Join(err, tx.Commit())
			}))
		}
		sqltest.ExpectError(c, c.Run(func(ctx context.Context) error { c.Must(work(ctx)); return errors.New("no") }), "no")
		_, err = own.Exec("late")
		sqltest.ExpectError(c, err, "closed")
		_, err = insert.Exec("plain")
		c.Must(err)
		c.Committed(c.Run(work), 1, "a b c order plain", "")
	},
	"rows are those of the driver": func(c *fleet.Case) {
		read := func(ctx context.Context, db *sql.DB) (text string) {
			rows, err := db.QueryContext(ctx, c.SQL("SELECT id, n, NULL, 1.50, DATE '2020-01-02' FROM items WHERE id <> ?"), "order")
			c.Must(err)
			types, err := rows.ColumnTypes()
			c.Must(err)
			for _, column := range types {
				text += fmt.Sprintf("%v\n", *column)
			}
			for rows.Next() {
				v := make([]any, 5)
				c.Must(rows.Scan(&v[0], &v[1], &v[2], &v[3], &v[4]))
				text += fmt.Sprintf("%#v\n", v)
			}
			c.Must(rows.Err())
			return text
		}
		seed(c, c.Orders, "a", "b")
		want := read(c.Ctx, c.Orders.DB.DB)
		c.Must(c.Run(func(ctx context.Context) error {
			if inside, outside := read(ctx, c.Origin.SQL), read(c.Ctx, c.Origin.SQL); inside != want || outside != want {
				c.Errorf("inside:\n%s\noutside:\n%s\nwant:\n%s", inside, outside, want)
			}
			return nil
		}))
	},
	"rows that are left open are closed, as by a sql.Tx": func(c *fleet.Case) {
		var rows *sql.Rows
		c.Committed(c.Run(func(ctx context.Context) (err error) {
			rows, err = c.Origin.SQL.QueryContext(ctx, c.SQL("SELECT id FROM items"))
			return err
		}), 1, "order", "")
		if rows.Next() || rows.Err() == nil {
			c.Error("the rows outlive their transaction")
		}
	},
	"a statement behind open rows fails with the cause": func(c *fleet.Case) {
		c.Doomed(c.Run(func(ctx context.Context) error {
			c.Must(inScope(ctx, c, func(tx *sql.Tx) error {
				rows, err := tx.Query(c.SQL("SELECT id FROM items"))
				c.Must(err)
				_, err = tx.Exec(c.Insert(), "a")
				sqltest.ExpectError(c, err, "still open")
				return errors.Join(rows.Close(), tx.Rollback())
			}))
			rows, err := c.Origin.SQL.QueryContext(ctx, c.SQL("SELECT id FROM items"))
			c.Must(err)
			_ = c.Put(ctx, c.Origin, "a")
			return rows.Close()
		}), "close open rows first")
	},
	"an error among rows that nobody reads dooms": func(c *fleet.Case) {
		seed(c, c.Stock, "a", "b", "c")
		route := c.Do(c.Stock, func(ctx context.Context, r *fleet.Replica, _ string) error {
			_, _ = r.SQL.QueryContext(ctx, c.SQL("SELECT (SELECT 1 FROM items i WHERE i.id <= o.id) FROM items o ORDER BY id"))
			return nil
		})
		err := c.Run(route.Try)
		sqltest.Exec(c, c.Stock.DB.DB, c.SQL("DELETE FROM items"))
		c.Doomed(err, "more than")
	},
	"a statement whose time runs out is temporary": func(c *fleet.Case) {
		sleep := "SELECT SLEEP(30)"
		if c.Kind == sqltest.Postgres {
			sleep = "SELECT pg_sleep(30)"
		}
		c.Must(c.Run(func(ctx context.Context) error {
			if c.Tries == 1 {
				ctx, cancel := context.WithTimeout(ctx, 500*time.Millisecond)
				defer cancel()
				_, _ = c.Origin.SQL.ExecContext(ctx, sleep)
			}
			return nil
		}))
		c.Holds(c.Orders, "order")
		if c.Tries < 2 {
			c.Error("it committed without the statement")
		}
	},
	"a statement cannot end the database's transaction": func(c *fleet.Case) {
		c.Doomed(c.Run(func(ctx context.Context) error {
			_, _ = c.Origin.SQL.ExecContext(ctx, "/* now */ commit")
			return nil
		}), "")
	},
}

func TestSQLHandle(t *testing.T) { handleCases.Each(t, fleet.Options{}) }

func TestSQLHandleBehindAPooler(t *testing.T) {
	handleCases.Each(t, fleet.Options{Pooled: true}, sqltest.Postgres)
}
