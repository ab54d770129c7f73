package postgres_test

import (
	"context"
	"errors"
	"slices"
	"testing"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgconn"

	"github.com/nbac/nbac/commit"
	"github.com/nbac/nbac/internal/testkit/fleet"
	"github.com/nbac/nbac/internal/testkit/sqltest"
)

// sqlcDBTX is what sqlc's output for pgx asks for.
type sqlcDBTX interface {
	Exec(context.Context, string, ...any) (pgconn.CommandTag, error)
	Query(context.Context, string, ...any) (pgx.Rows, error)
	QueryRow(context.Context, string, ...any) pgx.Row
	SendBatch(context.Context, *pgx.Batch) pgx.BatchResults
	CopyFrom(context.Context, pgx.Identifier, []string, pgx.CopyFromSource) (int64, error)
}

// useEveryMethod inserts the rows a to e, and reads them.
func useEveryMethod(ctx context.Context, c *fleet.Case, db sqlcDBTX) error {
	tag, err := db.Exec(ctx, c.SQL("INSERT INTO items (id) VALUES (@id)"), pgx.NamedArgs{"id": "a"})
	if err != nil || tag.RowsAffected() != 1 {
		return errors.Join(err, errors.New(tag.String()))
	}
	if n, err := db.CopyFrom(ctx, pgx.Identifier{c.Table}, []string{"id"}, pgx.CopyFromRows([][]any{{"b"}, {"c"}})); n != 2 {
		return err
	}
	var d, e string
	batch := new(pgx.Batch)
	batch.Queue(c.Insert()+" RETURNING id", "d")
	batch.Queue(c.SQL("SELECT id FROM items WHERE id = 'none'"))
	batch.Queue(c.SQL("UPDATE items SET n = 1 WHERE id = 'd'"))
	batch.Queue(c.Insert()+" RETURNING id", "e").QueryRow(func(row pgx.Row) error { return row.Scan(&e) })
	results := db.SendBatch(ctx, batch)
	first, none := results.QueryRow().Scan(&d), results.QueryRow().Scan(new(string))
	_, err = results.Exec()
	if err := errors.Join(first, err, results.Close(), results.Close()); err != nil {
		return err
	}
	missing := db.QueryRow(ctx, c.SQL("SELECT id FROM items WHERE id = 'none'")).Scan(new(string))

	type item struct {
		ID string
		N  int
	}
	rows, _ := db.Query(ctx, c.SQL("SELECT * FROM items WHERE id BETWEEN 'c' AND 'd' ORDER BY id"))
	got, err := pgx.CollectRows(rows, pgx.RowToStructByName[item])
	rightRows := slices.Equal(got, []item{{"c", 0}, {"d", 1}}) && rows.CommandTag().RowsAffected() == 2 && d+e == "de"
	if !rightRows || !errors.Is(none, pgx.ErrNoRows) || !errors.Is(missing, pgx.ErrNoRows) {
		c.Errorf("got %v (%v), %q, %q, %v and %v", got, rows.CommandTag(), d, e, none, missing)
	}
	return err
}

// ignoring is a function for Run that drops what use returns.
func ignoring(c *fleet.Case, use func(context.Context, sqlcDBTX)) func(context.Context) error {
	return func(ctx context.Context) error { use(ctx, c.Origin.Postgres.Pgx()); return nil }
}

func batchOf(statement string) *pgx.Batch {
	b := new(pgx.Batch)
	b.Queue(statement)
	return b
}

func TestPgxHandle(t *testing.T) {
	cases := fleet.Cases{
		"every method joins, in a handler too": func(c *fleet.Case) {
			route := c.Do(c.Stock, func(ctx context.Context, r *fleet.Replica, _ string) error {
				return useEveryMethod(ctx, c, r.Postgres.Pgx())
			})
			sqltest.ExpectError(c, c.Run(func(ctx context.Context) error { c.Must(route.Call(ctx, "")); return errors.New("no") }), "no")
			c.Holds(c.Stock, "")
			c.Committed(c.Run(route.Try), 1, "order", "a b c d=1 e")
		},
		"every method works outside": func(c *fleet.Case) {
			c.Must(useEveryMethod(c.Ctx, c, c.Origin.Postgres.Pgx()))
			c.Holds(c.Orders, "a b c d=1 e")
		},
		"it shares a branch with database/sql, and rows may be left open": func(c *fleet.Case) {
			c.Committed(c.Run(ignoring(c, func(ctx context.Context, db sqlcDBTX) {
				db.QueryRow(ctx, c.SQL("UPDATE items SET n = 1 RETURNING id"))
			})), 1, "order=1", "")
		},
		"an error that is ignored dooms, even if it is never read": func(c *fleet.Case) {
			again := c.SQL("INSERT INTO items VALUES ('order') RETURNING id")
			for _, use := range []func(context.Context, sqlcDBTX){
				func(ctx context.Context, db sqlcDBTX) { _, _ = db.Exec(ctx, again) },
				func(ctx context.Context, db sqlcDBTX) { _, _ = db.Query(ctx, again) },
				func(ctx context.Context, db sqlcDBTX) { _ = db.QueryRow(ctx, again).Scan(new(string)) },
				func(ctx context.Context, db sqlcDBTX) { db.SendBatch(ctx, batchOf(again)) },
				func(ctx context.Context, db sqlcDBTX) {
					_, _ = db.CopyFrom(ctx, pgx.Identifier{c.Table}, []string{"id"}, pgx.CopyFromRows([][]any{{"order"}}))
				},
			} {
				c.Doomed(c.Run(ignoring(c, use)), "duplicate key")
			}
		},
		"a statement from within another ends with the session": func(c *fleet.Case) {
			c.Committed(c.Run(ignoring(c, func(ctx context.Context, db sqlcDBTX) {
				_, _ = db.CopyFrom(ctx, pgx.Identifier{c.Table}, []string{"id"}, pgx.CopyFromFunc(func() ([]any, error) {
					if id, _ := commit.Current(ctx); c.Tries == 1 {
						time.AfterFunc(200*time.Millisecond, func() { c.Origin.Postgres.Release(id) })
						_, _ = db.Exec(ctx, "SELECT 1")
					}
					return nil, nil
				}))
			})), 2, "order", "")
		},
		"a context that has ended is an error": func(c *fleet.Case) {
			var kept context.Context
			c.Must(c.Run(func(ctx context.Context) error { kept = ctx; return nil }))
			db, late := c.Origin.Postgres.Pgx(), c.SQL("INSERT INTO items VALUES ('late') RETURNING id")
			_, err1 := db.Exec(kept, late)
			_, err2 := db.CopyFrom(kept, pgx.Identifier{c.Table}, []string{"id"}, pgx.CopyFromRows([][]any{{"late"}}))
			for _, err := range []error{err1, err2, db.QueryRow(kept, late).Scan(new(string)), db.SendBatch(kept, batchOf(late)).Close()} {
				sqltest.ExpectError(c, err, "has ended")
			}
			c.Holds(c.Orders, "order")
		},
		"nothing can end the database's transaction": func(c *fleet.Case) {
			for _, statement := range []string{
				"COMMIT", " end;", "commit and chain", "SELECT 1; COMMIT; BEGIN", "-- x\nROLLBACK", "rollback work and chain", "ABORT",
				"PREPARE TRANSACTION 'x'", "SELECT $a$ ' $a$; COMMIT; SELECT ''''", `SELECT E'\''; COMMIT; SELECT ''`, `SELECT '\'; COMMIT --'`,
				"/* a /* b */ c */ COMMIT",
			} {
				c.Doomed(c.Run(ignoring(c, func(ctx context.Context, db sqlcDBTX) { _, _ = db.Exec(ctx, statement) })), "must not end it")
			}
			begins := new(pgx.Batch)
			begins.BeginTx(pgx.TxOptions{})
			for _, b := range []*pgx.Batch{begins, batchOf("COMMIT")} {
				c.Doomed(c.Run(ignoring(c, func(ctx context.Context, db sqlcDBTX) { _ = db.SendBatch(ctx, b).Close() })), "must not end it")
			}
			c.Committed(c.Run(ignoring(c, func(ctx context.Context, db sqlcDBTX) {
				_, _ = db.Exec(ctx, `SELECT '; COMMIT', CASE WHEN true THEN 1
					END AS "; end"; SAVEPOINT s; ROLLBACK TO s; DO $$ BEGIN PERFORM 1; END $$ -- ; commit`)
			})), 1, "order", "")
		},
	}
	for name, o := range map[string]fleet.Options{"direct": {}, "pooled": {Pooled: true}} {
		t.Run(name, func(t *testing.T) { cases.Each(t, o, sqltest.Postgres) })
	}
}
