package sim

import (
	"slices"

	"github.com/nbac/nbac/internal/protocol"
	"github.com/nbac/nbac/qc"
)

// owed reports whether a log has to end up with the outcome: it has voted Yes,
// acted as a decider, or kept it for an evicted member.
func (tx *history) owed(log uint64) bool {
	d := tx.disk(log)
	return d.vote == protocol.Committed && !d.stateless || d.state != qc.State[protocol.Outcome]{} || d.kept
}

// checkOutcomesKept requires any node to give a decided outcome within its
// retention, while a log that is owed it survives, or has drained since the last loss.
func (w *world) checkOutcomesKept() {
	for _, tx := range w.txs {
		b := w.anyHost().boot
		survives := slices.ContainsFunc(tx.disks, func(d *onDisk) bool {
			// The released version's witnesses forget without learning.
			return tx.owed(d.log) && w.holder(d.log) != nil && (!tx.blocked || tx.outcome != 0 && !w.undecided(tx)) && (!w.mixed || d.vote != 0)
		})
		answerable := (survives || tx.handedOn > w.lastLoss) && w.retention == forever
		if b != nil && answerable && w.ask(b, tx, protocol.ForOutcome).Verdict.Outcome != tx.outcome {
			w.violate("lost outcome", "%s cannot find the outcome of %v", b.name, tx.id)
		}
	}
}

// checkKeptForEvicted requires the same, whatever the retention, of an outcome
// that was kept for an evicted log.
func (w *world) checkKeptForEvicted() {
	for _, tx := range w.txs {
		b := w.anyHost().boot
		kept := slices.ContainsFunc(tx.disks, func(d *onDisk) bool { return d.kept && (w.holder(d.log) != nil || w.drainedAt[d.log] > w.lastLoss) })
		answerable := kept && !w.released
		if b != nil && answerable && w.ask(b, tx, protocol.ForOutcome).Verdict.Outcome != tx.outcome {
			w.violate("lost outcome", "%s cannot find the kept outcome of %v", b.name, tx.id)
		}
	}
}

// checkKeptForAdopted requires it too of an outcome that an adopter's report
// has ended, while a durable member that took the report is still running.
func (w *world) checkKeptForAdopted() {
	for _, tx := range w.txs {
		b := w.anyHost().boot
		kept := slices.ContainsFunc(tx.relieved, func(b *boot) bool { return !b.stateless && !b.ended })
		if b != nil && kept && w.ask(b, tx, protocol.ForOutcome).Verdict.Outcome != tx.outcome {
			w.violate("lost outcome", "%s cannot find the outcome of %v, which was adopted", b.name, tx.id)
		}
	}
}

// checkReleased releases every eviction, and then allows only forced outcomes to be kept.
func (w *world) checkReleased() {
	boots := w.running()
	if !w.evicted || w.diskless() {
		return
	}
	w.release(boots[0].host)
	w.settle()
	for _, b := range w.running() {
		_, _, kept := b.core.Status().Evictions()
		if uint64(kept) > w.stats.Forced {
			w.violate("release", "%s still keeps %d outcomes", b.name, kept)
		}
	}
}
