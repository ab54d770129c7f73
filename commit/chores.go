package commit

import (
	"context"
	"sync"
	"time"

	"github.com/nbac/nbac/internal/protocol"
	"github.com/nbac/nbac/internal/protocol/txn"
)

// startChores serves the optional interfaces of a resource that has recovered.
func (r *runner) startChores() {
	if f, ok := r.resource.(Forgetter); ok {
		r.spawn(func() { r.forget(f) })
	}
	if h, ok := r.resource.(Holder); ok {
		r.spawn(func() { r.watchHeld(h) })
	}
}

// maxForgotten bounds the keys that wait for Forget. Any past it are left for
// the next Recover to drop.
const maxForgotten = 1 << 18

func (r *runner) queueForget(k protocol.Key) {
	r.mu.Lock()
	defer r.mu.Unlock()
	if len(r.forgotten) < maxForgotten {
		r.forgotten = append(r.forgotten, k.String())
	}
	select {
	case r.wake <- struct{}{}:
	default:
	}
}

// forgetEvery gathers keys, so that Forget can afford a write of its own.
const forgetEvery = 100 * time.Millisecond

func (r *runner) forget(f Forgetter) {
	ctx := r.ctx
	for sleep(ctx, forgetEvery) {
		select {
		case <-r.wake:
		case <-ctx.Done():
			return
		}
		r.mu.Lock()
		keys := r.forgotten
		r.forgotten = nil
		r.mu.Unlock()
		if len(keys) > 0 {
			// It fails only if ctx ends, and the next Recover then drops the keys.
			_ = r.retry("Forget", 0, func() error { return r.guard(func() error { return f.Forget(ctx, keys) }) })
		}
	}
}

// turns has a token for each call that has its turn.
type turns chan struct{}

// A start, or a sibling's death, sets a node to looking into all its resources
// at once. Hundreds of them may be databases of one server, which has only so
// many connections, so they take turns. A call that hangs loses its turn, and
// so holds up the others only briefly.
const (
	maxListings = 16
	longestTurn = 250 * time.Millisecond
)

// inTurn guards a call that concerns a whole resource, and makes it in its turn.
func (r *runner) inTurn(call func() error) error {
	turns := r.loop.listings
	select {
	case turns <- struct{}{}:
	case <-r.ctx.Done():
		return r.ctx.Err()
	}
	endTurn := sync.OnceFunc(func() { <-turns })
	defer endTurn()
	overrun := time.AfterFunc(longestTurn, endTurn)
	defer overrun.Stop()
	return r.guard(call)
}

// list serves the protocol's sweeps.
func (r *runner) list() {
	l := r.loop
	// A log restored from a copy would take real Yes votes for orphans. Peers
	// that can tell have their say first (rule 7).
	if !l.cfg.Stateless && l.settled(r.ctx) != nil {
		return
	}
	var keys []string
	list := func() (err error) {
		keys, err = r.resource.(Lister).Prepared(r.ctx)
		return err
	}
	if r.retry("Prepared", 0, func() error { return r.inTurn(list) }) == nil {
		r.report(func() { l.core.Listed(r.name, keys) })
	}
}

// disown gives up soon, since the database ends such work itself in the end.
func (r *runner) disown(log uint64) {
	const tries = 8 // They take little more than a second.
	ctx, cancel := context.WithTimeout(r.ctx, r.loop.cfg.VoteTimeout)
	defer cancel()
	disown := func() error { return r.resource.(Adoptable).Disown(ctx, txn.KeyPrefix(log)) }
	err := r.retry("Disown", tries, func() error { return r.inTurn(disown) })
	if err != nil && r.ctx.Err() == nil && r.complaints.fresh("Disown") {
		r.logger.Warn("the unprepared work of a lost member could not be ended", "log", logName(log), "error", err)
	}
}
