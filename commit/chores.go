package commit

import (
	"context"
	"time"

	"github.com/nbac/nbac/internal/protocol"
	"github.com/nbac/nbac/internal/protocol/txn"
)

// startChores serves the optional interfaces of a resource that has recovered.
func (r *runner) startChores() {
	if f, ok := r.resource.(Forgetter); ok {
		r.node.tasks.Go(func() { r.forget(f) })
	}
	if h, ok := r.resource.(Holder); ok {
		r.node.tasks.Go(func() { r.watchHeld(h) })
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
	ctx := r.node.ctx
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
			r.retry("Forget", func() error { return r.guard(func() error { return f.Forget(ctx, keys) }) })
		}
	}
}

// list serves the protocol's sweeps.
func (r *runner) list() {
	n := r.node
	// A log restored from a copy would take real Yes votes for orphans. Peers
	// that can tell have their say first (rule 7).
	if !n.cfg.Stateless && n.settled(n.ctx) != nil {
		return
	}
	var keys []string
	list := func() (err error) {
		keys, err = r.resource.(Lister).Prepared(n.ctx)
		return err
	}
	if r.retry("Prepared", func() error { return r.guard(list) }) {
		n.step(func() { n.core.Listed(r.name, keys) })
	}
}

// disown gives up soon, since the database ends such work itself in the end.
func (r *runner) disown(log uint64) {
	const tries = 3
	ctx, cancel := context.WithTimeout(r.node.ctx, r.node.cfg.VoteTimeout)
	defer cancel()
	for try := 1; ; try++ {
		err := r.guard(func() error { return r.resource.(Adoptable).Disown(ctx, txn.KeyPrefix(log)) })
		if err == nil || r.node.ctx.Err() != nil {
			return
		}
		if try == tries || !sleep(ctx, lastRetry/2) {
			if r.complaints.fresh("Disown") {
				r.logger.Warn("the unprepared work of a lost member could not be ended", "log", logName(log), "error", err)
			}
			return
		}
	}
}
