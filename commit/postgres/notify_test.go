package postgres_test

import (
	"context"
	"errors"
	"slices"
	"testing"

	"github.com/jackc/pgx/v5"

	"github.com/nbac/nbac/commit/postgres"
	"github.com/nbac/nbac/internal/testkit/fleet"
	"github.com/nbac/nbac/internal/testkit/sqltest"
)

// listenTo listens on the channel that has the name of the case's table. It returns
// a function that gives the payloads which have been sent since its last call.
func listenTo(c *fleet.Case) func() []string {
	conn, err := pgx.Connect(c.Ctx, c.Orders.DB.DSN)
	c.Must(err)
	c.Cleanup(func() { _ = conn.Close(context.Background()) })
	_, err = conn.Exec(c.Ctx, c.SQL("LISTEN items"))
	c.Must(err)
	return func() (payloads []string) {
		sqltest.Exec(c, c.Orders.DB.DB, c.SQL("NOTIFY items, 'the end'"))
		for {
			n, err := conn.WaitForNotification(c.Ctx)
			c.Must(err)
			if n.Payload == "the end" {
				return payloads
			}
			payloads = append(payloads, n.Payload)
		}
	}
}

func TestNotifications(t *testing.T) {
	cases := fleet.Cases{
		"they are sent after the commit, and only then": func(c *fleet.Case) {
			heard := listenTo(c)
			expect := func(want ...string) {
				c.Helper()
				if got := heard(); !slices.Equal(got, want) {
					c.Errorf("got %q, want %q", got, want)
				}
			}
			db := c.Origin.Postgres.Pgx()
			notify := func(ctx context.Context) error {
				_, err := c.Origin.SQL.ExecContext(ctx, c.SQL(`NOTIFY items, 'it''s "a"'`))
				c.Must(err)
				_ = pgx.BeginFunc(ctx, db, func(tx pgx.Tx) error {
					_, err := tx.Exec(ctx, "SELECT pg_notify($1, $2)", c.Table, "undone")
					c.Must(err)
					return errors.New("no")
				})
				c.Must(db.SendBatch(ctx, batchOf(c.SQL("SELECT pg_catalog.pg_notify('items', id) FROM items"))).Close())
				err = db.QueryRow(ctx, "SELECT pg_notify($1, $2)", c.Table, nil).Scan(nil)
				expect()
				return err
			}
			sqltest.ExpectError(c, c.Run(func(ctx context.Context) error { c.Must(notify(ctx)); return errors.New("no") }), "no")
			expect()
			c.Committed(c.Run(notify), 1, "order", "")
			expect(`it's "a"`, "order", "")
		},
		"one phase sends them with its commit": func(c *fleet.Case) {
			heard := listenTo(c)
			c.Must(onePhaseOn(c.T, openWith(c.T, c.Orders.DB.DSN, postgres.Options{}), c.SQL("NOTIFY items, 'alone'"))())
			if got := heard(); !slices.Equal(got, []string{"alone"}) {
				c.Errorf("got %q", got)
			}
		},
		"one from a trigger says what to do": func(c *fleet.Case) {
			sqltest.Exec(c, c.Orders.DB.DB,
				c.SQL("CREATE FUNCTION items_tell() RETURNS trigger LANGUAGE plpgsql AS 'BEGIN NOTIFY a; RETURN NULL; END'"),
				c.SQL("CREATE TRIGGER tell AFTER INSERT ON items EXECUTE FUNCTION items_tell()"))
			c.Doomed(c.Run(func(context.Context) error { return nil }), "commit.AfterCommit")
		},
	}
	for name, o := range map[string]fleet.Options{"direct": {}, "pooled": {Pooled: true}} {
		t.Run(name, func(t *testing.T) { cases.Each(t, o, sqltest.Postgres) })
	}
}
