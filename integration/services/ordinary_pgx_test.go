package services_test

import (
	"context"
	"errors"
	"io"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgconn"
)

// pgxPool is what a pgxpool.Pool and the library's Pgx have in common.
type pgxPool interface {
	pgxSender
	BeginTx(context.Context, pgx.TxOptions) (pgx.Tx, error)
}

// pgxSender is that, or a pgx.Tx.
type pgxSender interface {
	Begin(context.Context) (pgx.Tx, error)
	Exec(context.Context, string, ...any) (pgconn.CommandTag, error)
	Query(context.Context, string, ...any) (pgx.Rows, error)
	QueryRow(context.Context, string, ...any) pgx.Row
	SendBatch(context.Context, *pgx.Batch) pgx.BatchResults
	CopyFrom(context.Context, pgx.Identifier, []string, pgx.CopyFromSource) (int64, error)
}

func (u *user) send(to pgxSender, query string, args ...any) {
	tag, err := to.Exec(u.ctx, u.bind(query), args...)
	u.must(err)
	u.see(tag.String())
}

func (u *user) inPgxTx(in pgxSender, use func(pgx.Tx)) {
	u.must(pgx.BeginFunc(u.ctx, in, func(tx pgx.Tx) error {
		use(tx)
		return nil
	}))
}

func (u *user) useEveryMethod(db pgxSender) {
	u.send(db, "INSERT INTO items VALUES (@id, @n)", pgx.NamedArgs{"id": "a", "n": 1})
	count, err := db.CopyFrom(u.ctx, pgx.Identifier{"items"}, []string{"id"}, pgx.CopyFromRows([][]any{{"b"}, {"c"}}))
	u.must(err)
	var id string
	batch := new(pgx.Batch)
	batch.Queue("DELETE FROM items WHERE id = $1", "c")
	batch.Queue("SELECT pg_notify('all', $1)", "news")
	batch.Queue("SELECT max(id) FROM items").QueryRow(func(row pgx.Row) error { return row.Scan(&id) })
	u.must(db.SendBatch(u.ctx, batch).Close())
	rows, _ := db.Query(u.ctx, "SELECT * FROM items ORDER BY id")
	all, err := pgx.CollectRows(rows, pgx.RowToStructByName[item])
	u.must(err)
	u.see(count, id, all, rows.CommandTag().String(), db.QueryRow(u.ctx, "SELECT 1 WHERE false").Scan(nil))
}

// replaceWith is an argument that has pgx send another statement.
type replaceWith string

func (r replaceWith) RewriteQuery(context.Context, *pgx.Conn, string, []any) (string, []any, error) {
	return string(r), nil, nil
}

var withPgx = []ordinary{
	{name: "pgx", only: onPostgres, body: func(u *user) { u.useEveryMethod(u.pgx) }},
	{name: "a pgx.Tx", only: onPostgres, body: func(u *user) {
		u.inPgxTx(u.pgx, func(tx pgx.Tx) { u.useEveryMethod(tx) })
	}},
	{name: "savepoints of a pgx.Tx", only: onPostgres, body: func(u *user) {
		var ended pgx.Tx
		u.inPgxTx(u.pgx, func(tx pgx.Tx) {
			u.inPgxTx(tx, func(tx pgx.Tx) { u.send(tx, insertItem, "a") })
			u.see(u.run(func(u *user) {
				u.inPgxTx(tx, func(tx pgx.Tx) {
					u.send(tx, insertItem, "undone")
					u.send(tx, insertItem, "a")
				})
			}))
			u.send(tx, insertItem, "b")
			ended = tx
		})
		_, err := ended.Exec(u.ctx, "DELETE FROM items")
		u.see(err, ended.Commit(u.ctx), ended.Rollback(u.ctx))
	}},
	{name: "options, names and settings of a pgx.Tx", only: onPostgres, body: func(u *user) {
		u.see(pgx.BeginTxFunc(u.ctx, u.pgx, pgx.TxOptions{AccessMode: pgx.ReadOnly, IsoLevel: pgx.ReadCommitted}, func(tx pgx.Tx) error {
			_, err := tx.Exec(u.ctx, "DELETE FROM items")
			return err
		}))
		u.inPgxTx(u.pgx, func(tx pgx.Tx) {
			u.send(tx, "SET LOCAL search_path = tenant")
			description, err := tx.Prepare(u.ctx, "insert_item", u.bind(insertItem))
			u.must(err)
			u.see(description.ParamOIDs)
			u.send(tx, "insert_item", "a")
		})
		u.send(u.pgx, insertItem, "b")
	}},
	{name: "large objects and the connection of a pgx.Tx", only: onPostgres, body: func(u *user) {
		u.inPgxTx(u.pgx, func(tx pgx.Tx) {
			objects := tx.LargeObjects()
			oid, err := objects.Create(u.ctx, 0)
			u.must(err)
			object, err := objects.Open(u.ctx, oid, pgx.LargeObjectModeWrite)
			u.must(err)
			u.see(io.WriteString(object, "text"))
			u.must(errors.Join(object.Close(), objects.Unlink(u.ctx, oid)))
			u.send(tx.Conn(), insertItem, "a")
		})
	}},
	{name: "a bad row in a copy", only: onPostgres, refused: "a bad row", body: func(u *user) {
		u.send(u.pgx, insertItem, "a")
		_, err := u.pgx.CopyFrom(u.ctx, pgx.Identifier{"items"}, []string{"id"}, pgx.CopyFromFunc(func() ([]any, error) {
			return nil, errors.New("a bad row")
		}))
		u.see(err)
	}},
	{name: "a commit that the text does not show", only: onPostgres, refused: "must not end it", body: func(u *user) {
		u.send(u.pgx, insertItem, "a")
		u.send(u.pgx, "SELECT 1", replaceWith("BEGIN; COMMIT; BEGIN; COMMIT"))
	}},
}
