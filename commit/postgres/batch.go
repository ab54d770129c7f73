package postgres

import (
	"context"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgconn"

	"github.com/nbac/nbac/commit/internal/sqlbranch"
)

// SendBatch sends a batch. In a transaction, other statements on this database
// wait until its results are closed.
func (db *DB) SendBatch(ctx context.Context, b *pgx.Batch) pgx.BatchResults {
	h, err := db.resource.branches.Take(ctx)
	switch {
	case err != nil:
		return pgx.FailedBatchResults(b, err)
	case h == nil:
		return db.resource.pool.SendBatch(ctx, b)
	}
	results := &batch{hold: h}
	err = h.Query(ctx, func(ctx context.Context, c sqlbranch.Conn) (func() error, error) {
		if pgx.FailedBatchResults(b, errEnding).Tx() != nil { // the one way to tell of Batch.BeginTx
			return nil, errEnding
		}
		for _, q := range b.QueuedQueries {
			if err := c.(branched).admit(q.SQL, q.Arguments); err != nil {
				return nil, err
			}
		}
		conn, err := c.(branched).begun(ctx)
		if err != nil {
			return nil, err
		}
		results.BatchResults = conn.SendBatch(ctx, b)
		return results.BatchResults.Close, nil
	})
	if err != nil {
		return pgx.FailedBatchResults(b, err)
	}
	return results
}

// batch is the results of a batch in a branch.
type batch struct {
	pgx.BatchResults
	hold *sqlbranch.Hold
	err  error // of closing it
}

func (b *batch) read(f func() error) error {
	if b.err != nil {
		return b.err
	}
	return b.hold.Read(f)
}

func (b *batch) Exec() (tag pgconn.CommandTag, err error) {
	err = b.read(func() (err error) { tag, err = b.BatchResults.Exec(); return err })
	return tag, err
}

func (b *batch) Query() (pgx.Rows, error) {
	r := &rows{hold: b.hold}
	r.close = func() error { return b.read(r.shut) }
	if err := b.read(func() error { return r.open(b.BatchResults.Query()) }); err != nil {
		return failedRows(err), err
	}
	return r, nil
}

func (b *batch) QueryRow() pgx.Row {
	r, _ := b.Query() // the rows have the error too
	return row{r}
}

func (b *batch) Close() error {
	if b.err == nil {
		b.err = b.hold.Close()
	}
	return b.err
}
