package postgres

import (
	"cmp"
	"context"
	"fmt"

	"github.com/jackc/pgx/v5"

	"github.com/nbac/nbac/commit"
	"github.com/nbac/nbac/commit/internal/ambient"
	"github.com/nbac/nbac/commit/internal/sqlbranch"
	"github.com/nbac/nbac/commit/internal/sqlhandle"
	"github.com/nbac/nbac/commit/internal/sqltext"
)

// routePlain is the route of statements that are outside any transaction.
func (db *DB) routePlain(ctx context.Context, send send, statements []*sqltext.Statement) (source, error) {
	guarded, err := needsGuard(ctx, db.strict, statements)
	if err != nil {
		return nil, err
	}
	if !guarded {
		return nil, db.branches.Acquire(ctx, func(ctx context.Context) error {
			_, err := send(ctx, db.pool)
			return err
		})
	}
	conn, err := db.pool.Acquire(ctx)
	if err != nil {
		return nil, err
	}
	return sendReadOnly(ctx, conn.Conn(), send, conn.Release)
}

// needsGuard holds statements to Options.Strict. It refuses those that plainly
// write, and reports whether the server has to tell for the rest.
func needsGuard(ctx context.Context, strict bool, statements []*sqltext.Statement) (bool, error) {
	if sqlbranch.MayWrite(ctx, strict) {
		return false, nil
	}
	effect := sqltext.Reads
	controlsTx := false
	for _, s := range statements {
		effect = max(effect, s.Effect)
		controlsTx = controlsTx || s.Touches(sqltext.Transaction)
	}
	if effect == sqltext.Writes || effect == sqltext.MayWrite && controlsTx {
		return false, sqlbranch.ErrLostContext
	}
	return effect == sqltext.MayWrite, nil
}

// readOnly is the source of statements that the server keeps from writing.
type readOnly struct {
	closeResults func() error
	allow        func() error // It is nil once they have ended.
	release      func()
	err          error // How they ended.
}

func sendReadOnly(ctx context.Context, conn *pgx.Conn, send send, release func()) (source, error) {
	allow, err := forbidWrites(ctx, conn)
	if err != nil {
		release()
		return nil, err
	}
	r := &readOnly{allow: allow, release: release}
	r.closeResults, err = send(ctx, conn)
	if err != nil || r.closeResults == nil {
		return nil, r.end(err)
	}
	return r, nil
}

func (r *readOnly) Read(read func() error) error {
	if r.allow == nil {
		return cmp.Or(r.err, errRowsClosed)
	}
	return blameContext(read())
}

func (r *readOnly) Close() error {
	if r.allow == nil {
		return r.err
	}
	return r.end(r.closeResults())
}

func (r *readOnly) end(err error) error {
	r.err = cmp.Or(blameContext(err), r.allow())
	r.allow = nil
	r.release()
	return r.err
}

// blameContext says why the server has refused a write.
func blameContext(err error) error {
	if sqlState(err) == readOnlyTransaction {
		return fmt.Errorf("%w (%w)", sqlbranch.ErrLostContext, err)
	}
	return err
}

// plainTx is the base of a transaction that was begun outside any of Run's.
type plainTx struct {
	tx     pgx.Tx
	strict bool // Options.Strict is on, and the transaction was not begun with a detached context.
}

func (db *DB) beginPlain(ctx context.Context, o pgx.TxOptions) (pgx.Tx, error) {
	var tx pgx.Tx
	err := db.branches.Acquire(ctx, func(ctx context.Context) (err error) {
		tx, err = db.pool.BeginTx(ctx, o)
		return err
	})
	if err != nil {
		return nil, err
	}
	return newTx(plainTx{tx, !sqlbranch.MayWrite(ctx, db.strict)}), nil
}

func (p plainTx) route(ctx context.Context, send send, statements ...*sqltext.Statement) (source, error) {
	if ambient.From(ctx) != nil {
		return nil, commit.Doom(ctx, sqlhandle.ErrMixed)
	}
	guarded, err := needsGuard(ctx, p.strict, statements)
	if err != nil {
		return nil, err
	}
	if guarded {
		return sendReadOnly(ctx, p.tx.Conn(), send, func() {})
	}
	_, err = send(ctx, p.tx)
	return nil, err
}

func (p plainTx) end(ctx context.Context, keep bool) error {
	if keep {
		return p.tx.Commit(ctx)
	}
	return p.tx.Rollback(ctx)
}

func (p plainTx) expose() pgx.Tx { return p.tx }
