package services_test

import (
	"context"
	"database/sql"
	"net/http"
	"net/http/httptest"
	"testing"

	"github.com/jackc/pgx/v5"
	"gorm.io/gorm"

	"github.com/nbac/nbac/commit"
	"github.com/nbac/nbac/commit/httptx"
	"github.com/nbac/nbac/internal/testkit/sqltest"
)

// Each of these makes one write, with the context that its user has.
var writes = []ordinary{
	{name: "a statement", body: func(u *user) { u.exec(u.db, insertItem, "a") }},
	{name: "a statement after a comment", body: func(u *user) { u.exec(u.db, "/* SELECT */ insert into items (id) values ('a')") }},
	{name: "a function", body: func(u *user) { u.ask(u.db, "SELECT put('a')") }},
	{name: "a function in a sql.Tx", body: func(u *user) { u.inTx(nil, func(tx *sql.Tx) { u.ask(tx, "SELECT put('a')") }) }},
	{name: "a sql.Conn", body: func(u *user) { u.conn(u.ctx, func(c *sql.Conn) { u.exec(c, insertItem, "a") }) }},
	{name: "a sql.Tx whose statements have no context", body: func(u *user) {
		u.inTx(nil, func(tx *sql.Tx) {
			_, err := tx.Exec(u.bind(insertItem), "a")
			u.must(err)
		})
	}},
	{name: "a prepared statement", body: func(u *user) {
		insert, err := u.db.Prepare(u.bind(insertItem))
		u.must(err)
		defer insert.Close() //nolint:errcheck // It holds nothing.
		_, err = insert.ExecContext(u.ctx, "a")
		u.must(err)
	}},
	{name: "GORM", body: func(u *user) { u.must(u.gorm(gorm.Config{}).Create(&item{ID: "a"}).Error) }},
	{name: "a query that writes", only: onPostgres, body: func(u *user) {
		u.ask(u.db, "WITH new AS (INSERT INTO items VALUES ('a') RETURNING id) SELECT id FROM new")
	}},
	{name: "a block", only: onPostgres, body: func(u *user) { u.exec(u.db, "DO $$ BEGIN PERFORM put('a'); END $$") }},
	{name: "pgx", only: onPostgres, body: func(u *user) { u.send(u.pgx, insertItem, "a") }},
	{name: "a function by pgx", only: onPostgres, body: func(u *user) { u.must(u.pgx.QueryRow(u.ctx, "SELECT put('a')").Scan(nil)) }},
	{name: "a rewritten statement", only: onPostgres, body: func(u *user) { u.send(u.pgx, "SELECT 1", replaceWith("SELECT put('a')")) }},
	{name: "a pgx.Tx", only: onPostgres, body: func(u *user) { u.inPgxTx(u.pgx, func(tx pgx.Tx) { u.send(tx, "SELECT put('a')") }) }},
	{name: "a batch", only: onPostgres, body: func(u *user) {
		batch := new(pgx.Batch)
		batch.Queue("SELECT 1")
		batch.Queue("SELECT put('a')")
		u.must(u.pgx.SendBatch(u.ctx, batch).Close())
	}},
	{name: "a copy", only: onPostgres, body: func(u *user) {
		_, err := u.pgx.CopyFrom(u.ctx, pgx.Identifier{"items"}, []string{"id"}, pgx.CopyFromRows([][]any{{"a"}}))
		u.must(err)
	}},
}

func readInEveryWay(u *user) {
	u.must(u.db.PingContext(u.ctx))
	u.ask(u.db, "SELECT count(*) FROM items WHERE id = 'INSERT'")
	u.ask(u.db, "SELECT twice(?)", 2)
	u.inTx(nil, func(tx *sql.Tx) {
		u.seeRows(tx.QueryContext(u.ctx, "SELECT * FROM items FOR UPDATE"))
		u.ask(tx, "SELECT acos(1)")
	})
	u.must(u.gorm(gorm.Config{}).Find(new([]item)).Error)
	if u.dialect == onPostgres {
		u.must(u.pgx.QueryRow(u.ctx, "SELECT twice(1)").Scan(nil))
		u.inPgxTx(u.pgx, func(tx pgx.Tx) { u.send(tx, "SELECT twice(1)") })
	}
}

func TestStrict(t *testing.T) {
	sqltest.Each(t, sqltest.Kinds, func(t *testing.T, k *sqltest.Kind) {
		b := newBench(t, k, true)
		clean := b.sessions()
		with := func(ctx context.Context, body func(*user)) error {
			u := b.library
			u.ctx = ctx
			return u.run(body)
		}
		expectStored := func(t *testing.T, want string) {
			t.Helper()
			if got := b.takeStored(t); got != want {
				t.Errorf("the tables hold %q, want %q", got, want)
			}
			b.expectClean(t, "afterwards", clean)
		}
		for _, code := range writes {
			if code.only != "" && code.only != b.plain.dialect {
				continue
			}
			t.Run(code.name, func(t *testing.T) {
				sqltest.ExpectError(t, with(bounded(t), code.body), "commit.Detach")
				expectStored(t, "")
				sqltest.Must(t, with(commit.Detach(bounded(t)), code.body))
				expectStored(t, "items:a=0")
				sqltest.Must(t, b.node.Run(bounded(t), func(ctx context.Context, _ *commit.Tx) error { return with(ctx, code.body) }))
				expectStored(t, "items:a=0")
			})
		}
		if b.plain.dialect == onMySQL {
			sqltest.ExpectError(t, with(bounded(t), func(u *user) { u.exec(u.db, "CALL put_and_commit()") }), "commit.Detach")
		}
		sqltest.Must(t, with(bounded(t), readInEveryWay))
		expectStored(t, "")
	})
}

// A request that Optional lets in may write by itself, but its context must not stand
// in for that of a transaction which its handler begins.
func TestStrictBehindOptional(t *testing.T) {
	sqltest.Need(t, sqltest.Postgres)
	b := newBench(t, sqltest.Postgres, true)
	put := func(ctx context.Context, id string) error {
		_, err := b.library.db.ExecContext(ctx, b.library.bind(insertItem), id)
		return err
	}
	for name, serve := range frameworks {
		t.Run(name, func(t *testing.T) {
			handler := serve(httptx.Middleware(b.node, httptx.Optional()), func(request context.Context) int {
				sqltest.Must(t, put(request, "before"))
				err := b.node.Run(request, func(ctx context.Context, _ *commit.Tx) error {
					sqltest.Must(t, put(ctx, "inside"))
					sqltest.Must(t, put(commit.Detach(request), "detached"))
					return put(request, "stray")
				})
				sqltest.ExpectError(t, err, "the context that Run gives its function")
				sqltest.Must(t, put(request, "later"))
				return http.StatusOK
			})
			handler.ServeHTTP(httptest.NewRecorder(), httptest.NewRequest(http.MethodPost, "/route", nil))
			const want = "items:before=0 items:detached=0 items:later=0"
			got := b.takeStored(t)
			if got != want {
				t.Errorf("the tables hold %q, want %q", got, want)
			}
		})
	}
}
