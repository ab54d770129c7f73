package postgres

import (
	"context"

	"github.com/jackc/pgx/v5"

	"github.com/nbac/nbac/commit/internal/sqltext"
)

// lent is the base of the transaction that Apply and Work are given. It begins at
// its first use, and its borrower cannot end it.
type lent struct {
	t   *transaction
	ctx context.Context // It is for the methods that take none.
}

// lentTx stays open whatever its borrower does, as one does who defers a Rollback.
type lentTx struct{ *tx }

func (l lentTx) Commit(ctx context.Context) error   { return l.base.end(ctx, true) }
func (l lentTx) Rollback(ctx context.Context) error { return l.base.end(ctx, false) }

func lend(ctx context.Context, t *transaction) pgx.Tx { return lentTx{newTx(lent{t, ctx})} }

func (l lent) route(ctx context.Context, send send, statements ...*sqltext.Statement) (source, error) {
	if l.t.freed {
		return nil, pgx.ErrTxClosed
	}
	for _, s := range statements {
		if s.Ends {
			// The work fails even if it ignores this, since it may have meant to undo something.
			l.t.refused = errEnded
			return nil, errEnded
		}
		if err := l.t.admit(ctx, s); err != nil {
			return nil, err
		}
	}
	_, err := send(ctx, branched{l.t})
	return nil, err
}

func (lent) end(context.Context, bool) error { return errEnded }

func (l lent) expose() pgx.Tx {
	if l.t.freed || l.t.guard(l.ctx) != nil {
		return closedTx() // Run reports the error.
	}
	return l.t.tx
}
