package sim

import (
	"slices"

	"github.com/nbac/nbac/internal/protocol"
)

// calm stops the faults, and requires the cluster to recover in three stages.
func (w *world) calm() {
	w.logf("CALM: faults stop")
	w.over = true
	w.chances = chances{}
	w.cut = [maxHosts][maxHosts]bool{}
	w.banish()
	w.restoreResources()
	for _, h := range w.hosts {
		if h.wire < latestWire || h.boot != nil && h.boot.draining {
			w.upgrade(h)
		}
	}
	// First with as many hosts down as a transaction should survive.
	down := w.faults
	for _, i := range w.rng.Perm(len(w.hosts)) {
		h := w.hosts[i]
		mayStayDown := !h.stateless && down > 0
		if h.stateless && w.chance(0.5) {
			w.crash(h)
		} else if mayStayDown && (h.boot == nil || w.chance(0.1)) {
			w.crash(h)
			down--
		} else {
			w.start(h)
		}
	}
	w.settle()
	w.checkSeatsKnown()
	for _, tx := range w.txs {
		w.checkUnknown(w.anyHost().boot, tx)
	}

	w.logf("CALM: all return")
	w.banish() // an eviction may have been under way
	for _, h := range w.hosts {
		w.start(h)
	}
	w.settle()
	w.checkNothingLeft(false)
	w.checkOutcomesKept()

	w.logf("CALM: an operator clears up")
	w.clearUp()
	w.checkNothingLeft(true)
	w.checkKeptForEvicted()
	w.checkKeptForAdopted()
	w.checkLocksFreed()
	w.checkReleased()
}

// banish stops the hosts whose logs have been evicted, as their peers would.
func (w *world) banish() {
	for _, h := range w.hosts {
		if slices.Contains(h.evictions, h.disk.self.Log) {
			w.abandon(h)
		}
	}
}

// quiet is longer than any wait before a message is sent again.
const quiet = 800 * ms

// settle requires termination, quiescence and a stable Ω.
func (w *world) settle() {
	for _, b := range w.running() {
		w.run(max(b.thaw-w.now, 0))
	}
	w.clearViews()
	for _, tx := range w.txs {
		tx.blocked = tx.desc != nil && !w.promised(tx)
	}
	w.lastSend = w.now
	for limit := w.now + 20*quiet; w.now < w.lastSend+quiet && w.now < limit; {
		w.run(w.lastSend + quiet - w.now)
	}
	for _, tx := range w.txs {
		if tx.desc != nil {
			w.checkOmega(tx)
			w.checkTermination(tx)
		}
	}
	if w.now < w.lastSend+quiet {
		w.violate("quiescence", "messages are still being sent")
	}
}

// promised reports whether the protocol promises to end tx, with these hosts up.
func (w *world) promised(tx *history) bool {
	if tx.desc.Deciders > 0 && !tx.majority(w.up) {
		return false
	}
	// One-write mode can wait if a participant is away and another decider has restarted.
	away := false
	restarted := false
	for i, m := range tx.desc.Members {
		b := w.holder(m.Log)
		away = away || b == nil && tx.desc.Participates(i)
		restarted = restarted || b != nil && b.self != m && tx.desc.Rank(i) >= 0
	}
	return !tx.desc.OneWrite || !away || !restarted
}

func (w *world) checkTermination(tx *history) {
	if tx.blocked {
		return
	}
	if !tx.origin.ended && tx.told < protocol.StageSettled {
		w.violate("termination", "the caller of %v is still waiting", tx.id)
	}
	for _, m := range tx.desc.Members {
		b := w.holder(m.Log)
		if b == nil {
			continue
		}
		status, open := b.core.Status().Transaction(tx.id)
		if status.Missed {
			w.checkMissed(b, tx)
		} else if open && !status.Verdict.Outcome.Final() {
			w.violate("termination", "%v is undecided at %s", tx.id, b.name)
		}
		if tx.disk(m.Log).vote == protocol.Committed {
			w.checkApplied(b, tx)
		}
	}
	w.checkAdopted(tx)
}

// checkMissed allows a member to lack an outcome, without counting it as in doubt,
// only while no member that is up can give it, and one that is down might.
func (w *world) checkMissed(b *boot, tx *history) {
	if tx.outcome == 0 {
		w.violate("termination", "%s takes %v for finished, and nobody has decided it", b.name, tx.id)
	}
	away := false
	for _, m := range tx.desc.Members {
		other := w.holder(m.Log)
		if other == nil {
			away = true
		} else if other.core.Status().Known(tx.id).Final() {
			w.violate("termination", "%s has not learned the outcome of %v from %s", b.name, tx.id, other.name)
		}
	}
	if !away {
		w.violate("forgetting", "%s still looks for the outcome of %v, though all its members are up", b.name, tx.id)
	}
}

// checkAdopted requires that no stateless participant's branch is left prepared
// while a replica of its database is up. One that landed late, is in a database
// that shares its name, or was prepared before its deciders heard of it, may wait for the next sweep.
func (w *world) checkAdopted(tx *history) {
	for i, s := range tx.desc.Branches {
		m := tx.desc.Members[s.Member]
		if !m.Stateless() {
			continue
		}
		db := w.hosts[hostOf(m.Log)].resources[1].store
		br := db.branch(protocol.Key{Log: m.Log, Tx: tx.id, Branch: i})
		served := slices.ContainsFunc(w.hosts, func(h *host) bool { return h.boot != nil && !h.bare && h.resources[1].store == db })
		unheardOf := tx.desc.PreparesAtOnce() && !tx.majority(func(_ int, d protocol.Member) bool { return tx.disk(d.Log).enlisted })
		mayWait := br.late || w.misnamed || unheardOf
		if br.held && served && !mayWait {
			w.violate("adoption", "%v is still prepared", br.key)
		}
	}
}

func (w *world) checkApplied(b *boot, tx *history) {
	for _, r := range b.resources {
		for _, br := range r.branches {
			own := br.key.Tx == tx.id && br.key.Log == b.self.Log
			locked := br.held && !br.returned
			applied := tx.outcome != 0 && br.applied == tx.outcome
			if own && (locked || !applied) {
				w.violate("termination", "%s has not applied the outcome to %v", b.name, br.key)
			}
		}
	}
}

// checkNothingLeft allows a record only if it is blocked, or awaits a lost participant.
func (w *world) checkNothingLeft(evicted bool) {
	for _, h := range w.hosts {
		if h.boot == nil || w.diskless() {
			continue
		}
		for _, s := range h.boot.core.Status().Transactions(maxSteps) {
			tx := w.history(s.Tx)
			awaitsLost := len(s.Awaited) > 0 && !slices.ContainsFunc(s.Awaited, func(i int) bool { return w.canReport(s.Desc.Members[i]) })
			switch {
			case !s.Verdict.Outcome.Final() && tx.blocked:
				w.stats.Blocked++
			case tx.blocked && w.undecided(tx):
			case evicted || !awaitsLost:
				w.violate("forgetting", "%s still holds a record of %v, and waits for members %v", h.name, s.Tx, s.Awaited)
			}
		}
	}
}

// canReport reports whether a participant is up, or has a sibling that is and can adopt.
func (w *world) canReport(m protocol.Member) bool {
	return w.holder(m.Log) != nil || m.Stateless() && w.anyAdopter()
}

// anyAdopter leaves out a host that is removing its database, since it no longer offers
// to adopt. A removal outlasts the faults only if a blocked transaction holds it up.
func (w *world) anyAdopter() bool {
	return slices.ContainsFunc(w.hosts, func(h *host) bool {
		return h.boot != nil && !h.bare && h.resources[1].presence == present
	})
}

// diskless reports whether no disk is left to hold an eviction or a release, and so bring it into force.
func (w *world) diskless() bool {
	return !slices.ContainsFunc(w.hosts, func(h *host) bool { return h.boot != nil && !h.stateless })
}

// undecided reports whether any node that is up holds tx in doubt.
func (w *world) undecided(tx *history) bool {
	return slices.ContainsFunc(w.hosts, func(h *host) bool {
		if h.boot == nil {
			return false
		}
		_, _, open := h.boot.core.Status().Detectors(tx.id)
		return open && !verdictAt(h.boot, tx).Outcome.Final()
	})
}

// ask runs a query to its end.
func (w *world) ask(b *boot, tx *history, why protocol.Purpose) *protocol.Report {
	var token uint64
	w.step(b, func() { token = b.core.Query(tx.id, why) })
	for limit := w.now + 2*voteTimeout; b.report.Request != token; w.run(ms) {
		if w.now > limit {
			w.violate("termination", "a query about %v at %s has not ended", tx.id, b.name)
		}
	}
	return &b.report
}

// checkLocksFreed sweeps, then allows no lock but on what is in doubt or reported.
func (w *world) checkLocksFreed() {
	for _, h := range w.hosts {
		w.sweep(h)
	}
	w.run(3 * voteTimeout)
	for _, h := range w.hosts {
		for _, r := range h.resources {
			for _, br := range r.branches {
				unserved := h.boot == nil || h.bare && r.durable
				if unserved || !br.held || w.undecided(w.history(br.key.Tx)) {
					continue
				}
				owner := w.holder(br.key.Log)
				if owner != nil && owner != h.boot {
					continue
				}
				if w.mustBeEnded(w.history(br.key.Tx)) {
					w.violate("orphan", "%s still holds the locks of %v, which its deciders could end", h.name, br.key)
				}
				knowsOutcome := br.key.Log == h.boot.self.Log && w.retention == forever && !w.evicted
				if knowsOutcome || !slices.Contains(h.boot.core.Status().Resource(r.name).Orphans, br.key) {
					w.violate("orphan", "%s still holds the locks of %v", h.name, br.key)
				}
			}
		}
	}
}
