package protocol

import (
	"slices"
	"time"
)

// slowWatch has the network watch the members of transactions that are slow to
// be decided. This node may have nothing to send them until one fails, and
// without a link in use their failure would be noticed late.
type slowWatch struct {
	cfg     *Config
	clock   *clock
	txs     *table
	watched sink[uint64]

	// at is when to look next.
	at time.Duration
	// roundAt is when to look at every shape again. Until then only fresh ones
	// are looked at, so the cost does not grow with what is in doubt.
	roundAt time.Duration
	// fresh holds the shapes that have come into doubt since the last look.
	fresh []*Descriptor
}

// note takes a shape that has come into doubt.
func (w *slowWatch) note(d *Descriptor) {
	w.fresh = append(w.fresh, d)
	w.at = min(w.at, w.clock.now+w.cfg.Patience)
}

func (w *slowWatch) next() time.Duration { return w.at }

func (w *slowWatch) advance() {
	if w.clock.now < w.at {
		return
	}
	oldest := w.txs.oldestUndecided()
	switch {
	case oldest == nil:
		w.at = never
		w.roundAt = 0
	case w.clock.now < oldest.born+w.cfg.Patience:
		w.at = oldest.born + w.cfg.Patience
		w.roundAt = 0
	default:
		if w.clock.now >= w.roundAt {
			w.fresh = slices.Collect(w.txs.descriptors())
			w.roundAt = w.clock.now + w.cfg.Retry
		}
		w.at = w.roundAt
		w.watch(w.fresh)
	}
	w.fresh = emptied(w.fresh)
}

// watch asks for the members of those shapes that this node has yet to decide, as a decider.
func (w *slowWatch) watch(shapes []*Descriptor) {
	logs := make(map[uint64]bool)
	for _, d := range shapes {
		decider := d.Rank(d.index(w.cfg.Self.Log)) >= 0
		if !decider || !w.txs.inDoubt(d) {
			continue
		}
		for _, m := range d.Members {
			logs[m.Log] = true
		}
	}
	delete(logs, w.cfg.Self.Log)
	for log := range logs {
		w.watched.add(log)
	}
}
