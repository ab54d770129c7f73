package commit

import (
	"context"
	"sync"
	"time"

	"github.com/nbac/nbac/internal/protocol"
)

// releaseEvery is how often a Holder that has work is asked. Work is looked into only when
// it is seen twice, so most of it never costs a query.
const releaseEvery = 250 * time.Millisecond

// held returns the transactions that have unprepared work in the resource.
func (r *runner) held() (ids []ID) {
	if h, ok := r.resource.(Holder); ok {
		_ = r.guard(func() error { ids = h.Held(); return nil }) // A panic has been logged.
	}
	return ids
}

// sharesLocks reports whether work in the resource can wait for the unprepared work of a sibling.
func (r *runner) sharesLocks() bool {
	_, holds := r.resource.(Holder)
	_, adoptable := r.resource.(Adoptable)
	return holds && adoptable
}

// releaseHeld rolls all that work back.
func (r *runner) releaseHeld() {
	for _, id := range r.held() {
		_ = r.guard(func() error { r.resource.(Holder).Release(id); return nil })
	}
}

// watchHeld has a Holder release the work that no branch will claim.
func (r *runner) watchHeld(h Holder) {
	l := r.loop
	var vouched map[ID]time.Time
	round := time.NewTimer(releaseEvery)
	defer round.Stop()
	for {
		l.mu.Lock()
		changed := l.changed
		l.mu.Unlock()
		// A panic has been logged, and the next round tries again.
		select {
		case <-r.ctx.Done():
			return
		case <-changed:
			_ = r.guard(func() error { l.releaseAbandoned(h); return nil })
		case <-round.C:
			_ = r.guard(func() error { vouched = r.releaseEnded(h, vouched); return nil })
			round.Reset(nextRound(len(vouched) > 0))
		}
	}
}

// nextRound returns the pause before a Holder is asked again. What an idle node
// spends, it spends on waking, so one that holds nothing is asked as the second
// turns, when the network wakes too.
func nextRound(holding bool) time.Duration {
	if holding {
		return releaseEvery
	}
	return untilNextSecond()
}

func untilNextSecond() time.Duration {
	now := time.Now()
	return time.Second - now.Sub(now.Truncate(time.Second))
}

// releaseAbandoned releases at once the work of stateless origins that are
// lost, and returns the rest. Work that has not voted is always safe to drop.
func (l *loop) releaseAbandoned(h Holder) (rest []ID) {
	held := h.Held()
	if len(held) == 0 {
		return nil
	}
	var abandoned []ID
	l.step(func() {
		for _, id := range held {
			if l.core.Status().Abandoned(id.id) {
				abandoned = append(abandoned, id)
			} else {
				rest = append(rest, id)
			}
		}
	})
	for _, id := range abandoned {
		h.Release(id)
	}
	return rest
}

// releaseEnded makes one round. It takes and returns when each transaction was
// first seen, or last not denied.
func (r *runner) releaseEnded(h Holder, before map[ID]time.Time) map[ID]time.Time {
	l := r.loop
	vouched := make(map[ID]time.Time)
	var old []ID
	for _, id := range l.releaseAbandoned(h) {
		if _, seen := before[id]; seen {
			old = append(old, id)
		}
		vouched[id] = time.Now()
	}
	if len(old) > 0 && r.sharesLocks() {
		l.mesh.Alert() // A statement may be waiting for a lock of a frozen sibling.
	}
	for i, outcome := range l.stillWanted(old) {
		id := old[i]
		switch {
		case outcome == protocol.Pending:
		// An origin that dies before it submits leaves nobody who knows.
		case outcome.Final(), time.Since(before[id]) > l.cfg.VoteTimeout:
			h.Release(id)
		default:
			vouched[id] = before[id]
		}
	}
	return vouched
}

// stillWanted asks about transactions, several at a time. No answer is not
// Unknown: one that gets none soon counts as Pending.
func (l *loop) stillWanted(ids []ID) []protocol.Outcome {
	const askers = 32
	outcomes := make([]protocol.Outcome, len(ids))
	var wg sync.WaitGroup
	for first := range min(askers, len(ids)) {
		wg.Go(func() {
			for i := first; i < len(ids); i += askers {
				ctx, cancel := context.WithTimeout(l.ctx, 2*profiles[l.cfg.Profile].retry)
				r, err := l.query(ctx, ids[i], protocol.ForWork)
				cancel()
				if err != nil {
					r.Verdict.Outcome = protocol.Pending
				}
				outcomes[i] = r.Verdict.Outcome
			}
		})
	}
	wg.Wait()
	return outcomes
}
