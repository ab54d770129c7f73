package sim

import (
	"slices"

	"github.com/nbac/nbac/internal/protocol"
)

// drain has a host finish its work and leave. Then it restarts, or a new
// member takes its place, under its name or another.
func (w *world) drain(h *host) {
	b := h.boot
	if b == nil || b.draining || h.old() { // the released version hands nothing on
		return
	}
	then := w.rng.IntN(3)
	w.leave(b, func() {
		if then > 0 && !h.stateless {
			w.retire(h, then == 2)
		}
		w.later(func() { w.start(h) })
	})
}

// stopAll drains every member at once, and later starts them again.
func (w *world) stopAll(*host) {
	for _, h := range w.hosts {
		b := h.boot
		if b != nil && !b.draining && !h.old() {
			w.leave(b, func() { w.later(func() { w.start(h) }) })
		}
	}
}

// leave is package commit's Drain. An operator who tires of it kills the node.
func (w *world) leave(b *boot, then func()) {
	w.logf("%s drains", b.name)
	b.draining = true
	w.noticeLater(b.host)
	giveUp := w.now + 4*voteTimeout
	var poll func()
	poll = func() {
		w.step(b, func() { b.drained = b.core.Drain() == "" })
		switch {
		case b.ended:
		case b.drained:
			w.logf("%s has drained", b.name)
			w.stats.Drained++
			w.checkNoneStranded(b)
			w.noteHandover(b)
			w.crash(b.host)
			then()
		case w.now > giveUp:
			w.restart(b.host)
		default:
			w.after(2*linger, b, poll)
		}
	}
	poll()
}

// noteHandover makes the cluster answerable for what a drained member knew,
// unless that member took itself for the last.
func (w *world) noteHandover(b *boot) {
	if b.stateless {
		return
	}
	last := !slices.ContainsFunc(b.core.Status().Peers(), func(p protocol.Peer) bool { return !p.Stateless() && (!p.Leaving || p.Suspected && !p.Left) })
	if last || w.handedOnToTheLost(b) {
		w.lastLoss = w.now
	}
	w.drainedAt[b.self.Log] = w.now
	for _, tx := range w.txs {
		if !tx.withdrawn && tx.owed(b.self.Log) && b.core.Status().Known(tx.id).Final() {
			tx.handedOn = w.now
		}
		if last && b.core.Status().Known(tx.id).Final() {
			tx.stayedWith = append(tx.stayedWith, b.self)
		}
	}
}

// handedOnToTheLost reports whether every member that took b's outcomes has lost its
// log since, too lately for b to have heard. That is no different from a loss just after the drain.
func (w *world) handedOnToTheLost(b *boot) bool {
	took := false
	for _, p := range b.core.Status().Peers() {
		if p.Stateless() || p.Leaving || p.Suspected {
			continue
		}
		h := w.hosts[hostOf(p.Log)]
		if !h.gone && h.disk.self.Log == p.Log {
			return false
		}
		took = true
	}
	return took
}

// retire throws away the log of a member that has drained.
func (w *world) retire(h *host, rename bool) {
	name := h.name
	if rename {
		name = h.newName()
		w.stats.Renamed++
	}
	w.logf("%s is replaced by %s", h.name, name)
	w.renew(h, name)
}

// upgrade restarts a host on this version.
func (w *world) upgrade(h *host) {
	h.wire = latestWire
	w.restart(h)
}

// evictAny is an operator who evicts whatever looks lost from one node, and may be wrong.
func (w *world) evictAny(h *host) { w.evict(w.anyHost().boot, h.name) }

// evict is package commit's Evict.
func (w *world) evict(b *boot, name string) {
	if b == nil {
		return
	}
	var token uint64
	w.step(b, func() { token = b.core.Seek(name) })
	var poll func()
	poll = func() {
		i := slices.IndexFunc(b.searches, func(s protocol.Search) bool { return s.Request == token })
		if i < 0 {
			w.after(ms, b, poll)
			return
		}
		lost := b.searches[i].Lost
		for _, e := range lost {
			w.logf("%s evicts log %x of %s", b.name, e.Log, name)
			h := w.hosts[hostOf(e.Log)]
			w.evicted = true
			h.suspected = true
			h.evictions = append(h.evictions, e.Log)
			w.stats.Evicted++
		}
		w.step(b, func() { b.core.Evict(lost...) })
	}
	poll()
}

func (w *world) wasEvicted(log uint64) bool {
	return slices.Contains(w.hosts[hostOf(log)].evictions, log)
}

// release lets go of every eviction that a host knows of.
func (w *world) release(h *host) {
	b := h.boot
	if b == nil {
		return
	}
	list, _, _ := b.core.Status().Evictions()
	for i := range list {
		w.logf("%s releases log %x", b.name, list[i].Log)
		list[i].Released = true
		w.released = true
		w.stats.Released++
	}
	w.step(b, func() { b.core.Evict(list...) })
}

// running returns the boots that are up, in a random order.
func (w *world) running() (boots []*boot) {
	for _, i := range w.rng.Perm(len(w.hosts)) {
		b := w.hosts[i].boot
		if b != nil {
			boots = append(boots, b)
		}
	}
	return boots
}

// clearUp is an operator who forces what is blocked and, at any one node,
// evicts what is lost.
func (w *world) clearUp() {
	var lost []string
	for _, b := range w.running() {
		for _, s := range b.core.Status().Transactions(maxSteps) {
			tx := w.history(s.Tx)
			if !s.Verdict.Outcome.Final() && !tx.forced && !b.stateless {
				w.force(b, tx)
			}
			for _, m := range s.Desc.Members {
				if !w.canReport(m) {
					lost = append(lost, m.Name)
				}
			}
		}
	}
	if len(lost) == 0 && w.stats.Evicted+w.stats.Forced == 0 {
		return
	}
	// An eviction comes into force only while enough of the other members are up.
	for _, b := range w.running() {
		for _, p := range b.core.Status().Peers() {
			if w.holder(p.Log) == nil && !p.Stateless() {
				lost = append(lost, p.Name)
			}
		}
	}
	slices.Sort(lost)
	for _, name := range slices.Compact(lost) {
		boots := w.running()
		if len(boots) > 0 {
			w.evict(boots[0], name)
		}
	}
	w.settle()
}

// force guesses right: a wrong guess is the one way to split an outcome.
func (w *world) force(b *boot, tx *history) {
	report := w.ask(b, tx, protocol.ForEvidence)
	guess := tx.outcome
	if guess == 0 {
		guess = protocol.Aborted
	}
	w.step(b, func() {
		if _, err := b.core.Force(report, guess, "lost"); err != nil {
			w.logf("%s will not force %v: %v", b.name, tx.id, err)
		} else {
			w.logf("%s forces %v", b.name, tx.id)
			tx.forced = true
			if b.stateless { // It writes no record, from which the outcome would be seen.
				tx.outcome = guess
			}
			w.stats.Forced++
		}
	})
}
