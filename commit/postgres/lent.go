package postgres

import (
	"context"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgconn"
)

// lent is a transaction that begins at its first use, and that its borrower
// cannot end. Savepoints, through Begin, work as usual.
type lent struct {
	pgx.Tx // a closed one, for any method that pgx adds

	t   *transaction
	ctx context.Context // for the methods that take none
}

func (lent) Commit(context.Context) error   { return errEnded }
func (lent) Rollback(context.Context) error { return errEnded }

// begun returns a closed transaction after an error, which Run reports.
func (l lent) begun(ctx context.Context) pgx.Tx {
	_ = l.t.begin(ctx)
	return l.t.tx
}

func (l lent) Exec(ctx context.Context, query string, args ...any) (pgconn.CommandTag, error) {
	return l.t.exec(ctx, query, args)
}

func (l lent) Query(ctx context.Context, query string, args ...any) (pgx.Rows, error) {
	return l.begun(ctx).Query(ctx, query, args...)
}

func (l lent) QueryRow(ctx context.Context, query string, args ...any) pgx.Row {
	return l.begun(ctx).QueryRow(ctx, query, args...)
}

func (l lent) SendBatch(ctx context.Context, b *pgx.Batch) pgx.BatchResults {
	return l.begun(ctx).SendBatch(ctx, b)
}

func (l lent) CopyFrom(ctx context.Context, table pgx.Identifier, columns []string, from pgx.CopyFromSource) (int64, error) {
	return l.begun(ctx).CopyFrom(ctx, table, columns, from)
}

func (l lent) Prepare(ctx context.Context, name, query string) (*pgconn.StatementDescription, error) {
	return l.begun(ctx).Prepare(ctx, name, query)
}

func (l lent) Begin(ctx context.Context) (pgx.Tx, error) { return l.begun(ctx).Begin(ctx) }
func (l lent) LargeObjects() pgx.LargeObjects            { return l.begun(l.ctx).LargeObjects() }
func (l lent) Conn() *pgx.Conn                           { l.begun(l.ctx); return l.t.conn.Conn }
