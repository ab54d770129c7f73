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
	holder atomic.Pointer[ambient.Part] // if it is a Hold

	exchanges, underWay atomic.Int64 // those of Holds with the server
}

func (t *turn) enter(ctx context.Context) error {
	select {
	case t.token <- struct{}{}:
		return nil
	case <-ctx.Done():
		return ctx.Err()
	}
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
		before, working := t.exchanges.Load(), t.underWay.Load() > 0
		soon, cancel := context.WithTimeout(ctx, look)
		err := t.enter(soon)
		cancel()
		if err == nil {
			t.holder.Store(part)
			return nil
		}
		if idle += look; working || before != t.exchanges.Load() {
			idle = 0
		}
		switch holder := t.holder.Load(); {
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
