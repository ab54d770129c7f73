package postgres

import (
	"cmp"
	"context"
	"errors"
	"slices"
	"time"

	"github.com/jackc/pgx/v5"

	"github.com/nbac/nbac/commit/internal/sqlbranch"
)

// transaction is a pgx.Tx whose Commit sends PREPARE TRANSACTION.
type transaction struct {
	db       *database
	name     sqlbranch.Name
	lockWait time.Duration
	conn     connection // whose facts can be nil until BEGIN has been sent
	tx       pgx.Tx     // nil until then
	failed   error      // why it could not begin
	reads    reads
}

var (
	errIgnored = errors.New("a statement failed and its error was ignored, so the database has rolled the work back")
	errEnded   = errors.New("the work must not end its own database transaction: return nil or an error")
	errBusy    = errors.New("the work left rows or a batch open")

	errUnprepared = errors.New("the prepared transaction is not known to have reached the synchronous standby")
)

func (t *transaction) Run(ctx context.Context, work func(context.Context, pgx.Tx) error) error {
	t.reads.other = true // the function can reach the connection itself
	err := work(ctx, lent{closedTx(), t, ctx})
	if err = cmp.Or(t.failed, err); err != nil {
		return leaveReadOnly(t.db.work, err)
	}
	switch conn := t.conn.PgConn(); {
	case t.tx == nil:
	case conn.IsBusy():
		return errBusy
	case conn.TxStatus() == 'E':
		return errIgnored
	case conn.TxStatus() == 'I':
		return errEnded
	}
	return nil
}

func (t *transaction) Exec(ctx context.Context, statement string) error {
	if t.tx == nil {
		return t.begin(ctx, statement)
	}
	_, err := t.tx.Exec(ctx, statement)
	return err
}

// Prepare relies on pgx to read the command tag. Outside a sound transaction
// the server answers with the tag ROLLBACK and no error, and pgx makes that one.
func (t *transaction) Prepare(ctx context.Context) error {
	t.conn.cutShort = false
	err := t.tx.Commit(ctx)
	unsure := t.db.unsure(t.conn.facts, t.db.ownsWork)
	t.conn.Release()
	if err != nil || !unsure {
		return leaveReadOnly(t.db.work, err)
	}
	if names, err := t.db.Confirm(ctx); !slices.Contains(names, t.name) {
		return errors.Join(errUnprepared, err)
	}
	return nil
}

func (t *transaction) Rollback(ctx context.Context) {
	defer t.conn.Release()
	if t.tx == nil {
		t.tx = closedTx() // for a borrower that has kept it
	}
	if t.tx.Rollback(ctx) == nil || !t.conn.IsClosed() {
		return
	}
	// pgx is closing the connection, which does as well. If a statement was
	// interrupted, its locks last until pgx has had the server cancel it.
	select {
	case <-t.conn.PgConn().CleanupDone():
	case <-ctx.Done():
	}
}
