package sqlbranch

import (
	"context"
	"errors"
	"sync/atomic"
	"time"

	"github.com/nbac/nbac/commit/internal/ambient"
)

// turn lets one user at a time at a session's connection.
type turn struct {
	token  chan struct{}
	holder atomic.Pointer[ambient.Part] // It is nil unless a Hold has the turn.

	exchanges atomic.Int64 // How many exchanges with the server have begun.
	underWay  atomic.Int64 // How many of them have not ended.
}

func (t *turn) enter(ctx context.Context) error {
	select {
	case t.token <- struct{}{}:
		return nil
	case <-ctx.Done():
		return ctx.Err()
	}
}

// enterWithin reports whether it has got the turn. That is mostly free, and then needs no timer.
func (t *turn) enterWithin(ctx context.Context, limit time.Duration) bool {
	select {
	case t.token <- struct{}{}:
		return true
	default:
	}
	ctx, cancel := context.WithTimeout(ctx, limit)
	defer cancel()
	return t.enter(ctx) == nil
}

func (t *turn) leave() {
	t.holder.Store(nil)
	<-t.token
}

// busy marks the start of an exchange with the server, and returns its end.
func (t *turn) busy() func() {
	t.exchanges.Add(1)
	t.underWay.Add(1)
	return func() { t.underWay.Add(-1) }
}

var (
	errTurnKept = errors.New("a statement waited in vain for its transaction's one connection to this database: " +
		"close open rows first, between BeginTx and its end use only that sql.Tx, and after Raw only that sql.Conn")
	errCalledBack = errors.New("a call came back to a service that waits for it with rows or a BeginTx open, " +
		"which keep the transaction's one connection to this database")
)

// await is enter for a part that may be waiting for itself. It gives up once the
// holder has been idle for so long, and sooner if the holder waits for this call.
func (t *turn) await(ctx, session context.Context, part *ambient.Part, patience time.Duration) error {
	const look = 100 * time.Millisecond
	var idle time.Duration
	for {
		before := t.exchanges.Load()
		working := t.underWay.Load() > 0
		if t.enterWithin(ctx, look) {
			t.holder.Store(part)
			return nil
		}
		idle += look
		if working || before != t.exchanges.Load() {
			idle = 0
		}
		holder := t.holder.Load()
		switch {
		case ctx.Err() != nil:
			return ctx.Err()
		case session.Err() != nil:
			return lost(session)
		case idle > look && holder != nil && holder.Awaits(part):
			return errCalledBack
		case idle >= patience:
			return errTurnKept
		}
	}
}
