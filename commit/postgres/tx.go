package postgres

import (
	"context"
	"strconv"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgconn"

	"github.com/nbac/nbac/commit/internal/sqltext"
)

// txBase is what a pgx.Tx of this package stands on: a scope, a plainTx or a lent.
type txBase interface {
	route(ctx context.Context, send send, statements ...*sqltext.Statement) (source, error)

	// end commits, or rolls back unless the work is to be kept.
	end(ctx context.Context, keep bool) error

	// expose returns pgx's own transaction, for what only that can do.
	expose() pgx.Tx
}

// txState is what a transaction shares with the savepoints in it.
type txState struct {
	base       txBase
	savepoints int               // How many have been set.
	prepared   map[string]string // The texts of the statements that were prepared, by name.
}

// laterMethods gives a tx any method that pgx adds to its interface. They all fail.
type laterMethods struct{ pgx.Tx }

// tx is a pgx.Tx whose statements the library sees. Like pgx's own, it is not
// safe for concurrent use.
type tx struct {
	laterMethods
	*txState
	outer     *tx    // It is nil unless this is a savepoint.
	savepoint string // Its name, if it is one.
	closed    bool
}

func newTx(base txBase) *tx {
	return &tx{laterMethods: laterMethods{closedTx()}, txState: &txState{base: base}}
}

func (t *tx) isClosed() bool { return t.closed || t.outer != nil && t.outer.isClosed() }

func (t *tx) route() route {
	if t.isClosed() {
		return func(context.Context, send, ...*sqltext.Statement) (source, error) { return nil, pgx.ErrTxClosed }
	}
	return t.base.route
}

// text returns the text of a query, which may be the name of a prepared statement.
func (t *tx) text(query string) string {
	if text, ok := t.prepared[query]; ok {
		return text
	}
	return query
}

func (t *tx) Exec(ctx context.Context, query string, args ...any) (pgconn.CommandTag, error) {
	return t.route().exec(ctx, t.text(query), args)
}

func (t *tx) Query(ctx context.Context, query string, args ...any) (pgx.Rows, error) {
	return t.route().query(ctx, t.text(query), args)
}

func (t *tx) QueryRow(ctx context.Context, query string, args ...any) pgx.Row {
	return t.route().queryRow(ctx, t.text(query), args)
}

func (t *tx) SendBatch(ctx context.Context, b *pgx.Batch) pgx.BatchResults {
	return t.route().sendBatch(ctx, b)
}

func (t *tx) CopyFrom(ctx context.Context, table pgx.Identifier, columns []string, from pgx.CopyFromSource) (int64, error) {
	return t.route().copyFrom(ctx, table, columns, from)
}

// preparer is the sender of any transaction.
type preparer interface {
	Prepare(ctx context.Context, name, query string) (*pgconn.StatementDescription, error)
}

// Prepare runs nothing. But a batch can run the statement by its name alone, so
// one that would end the transaction is refused here.
func (t *tx) Prepare(ctx context.Context, name, query string) (description *pgconn.StatementDescription, err error) {
	_, err = t.route()(ctx, func(ctx context.Context, to sender) (_ func() error, err error) {
		description, err = to.(preparer).Prepare(ctx, name, query)
		return nil, err
	}, &sqltext.Statement{Ends: read(query, nil).Ends})
	if err != nil || name == "" {
		return description, err
	}
	if t.prepared == nil {
		t.prepared = make(map[string]string)
	}
	t.prepared[name] = query
	return description, nil
}

func (t *tx) Begin(ctx context.Context) (pgx.Tx, error) {
	t.savepoints++
	name := "SAVEPOINT nbac_nested_" + strconv.Itoa(t.savepoints)
	if _, err := t.Exec(ctx, name); err != nil {
		return nil, err
	}
	return &tx{laterMethods: t.laterMethods, txState: t.txState, outer: t, savepoint: name}, nil
}

func (t *tx) Commit(ctx context.Context) error   { return t.end(ctx, true) }
func (t *tx) Rollback(ctx context.Context) error { return t.end(ctx, false) }

func (t *tx) end(ctx context.Context, keep bool) error {
	if t.isClosed() {
		return pgx.ErrTxClosed
	}
	t.closed = true
	if t.outer == nil {
		return t.base.end(ctx, keep)
	}
	statement := "ROLLBACK TO " + t.savepoint
	if keep {
		statement = "RELEASE " + t.savepoint
	}
	_, err := t.outer.Exec(ctx, statement)
	return err
}

// exposed returns pgx's own transaction, or a closed one.
func (t *tx) exposed() pgx.Tx {
	if t.isClosed() {
		return closedTx()
	}
	return t.base.expose()
}

func (t *tx) LargeObjects() pgx.LargeObjects { return t.exposed().LargeObjects() }

func (t *tx) Conn() *pgx.Conn {
	conn := t.exposed().Conn()
	if conn == nil {
		return closedConn()
	}
	return conn
}
