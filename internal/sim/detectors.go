package sim

import (
	"slices"
	"time"

	"github.com/nbac/nbac/failsignal"
	"github.com/nbac/nbac/internal/protocol"
	"github.com/nbac/nbac/psi"
)

// watched is what one boot's detectors last said of a transaction.
type watched struct {
	since   time.Duration // on its clock
	failure failsignal.Failure
	mode    psi.Mode
	// stub says that the record is one, and wasStub that it ever was.
	stub, wasStub bool
}

// checkDetectors holds a boot's FS and Ψ to their definitions, after each step.
func (w *world) checkDetectors(b *boot) {
	for id := range b.core.Status().OpenIDs {
		tx := w.history(id)
		known := b.core.Status().Known(id)
		if known != tx.outcome && known.Final() && tx.outcome != 0 {
			w.checkOutcome(b.name, tx, protocol.Verdict{Outcome: known})
		}
		fs, detector, _ := b.core.Status().Detectors(id)
		last := b.watched[tx]
		if last == nil {
			last = &watched{since: w.clock(b)}
			b.watched[tx] = last
		}
		if known.Final() && tx.outcome == 0 {
			w.checkOutcome(b.name, tx, verdictAt(b, tx))
		}
		last.stub = w.runLength > 0 && isStubAt(b, tx)
		last.wasStub = last.wasStub || last.stub
		if last.wasStub && known.Final() {
			continue // The record may have been dropped, and opened again from its outcome.
		}
		w.checkFS(b, tx, last, fs.Failure(), known.Final())
		w.checkPsi(b, tx, last, detector.Mode())
	}
}

func isStubAt(b *boot, tx *history) bool {
	s, _ := b.core.Status().Transaction(tx.id)
	return s.Desc.IsStub()
}

func verdictAt(b *boot, tx *history) protocol.Verdict {
	s, _ := b.core.Status().Transaction(tx.id)
	return s.Verdict
}

// checkFS: red only after a failure, red for good, and red after every failure.
func (w *world) checkFS(b *boot, tx *history, last *watched, f failsignal.Failure, decided bool) {
	late := w.clock(b) >= last.since+voteTimeout
	switch {
	case last.failure.Cause != 0:
		if f != last.failure {
			w.violate("FS", "the signal of %v at %s has changed since it turned red", tx.id, b.name)
		}
	case f.Cause != 0:
		m := tx.desc.Members[f.Process]
		unseenByStub := last.wasStub && (b.view[hostOf(m.Log)].Member != m || w.faded(b, m))
		if w.unmet(b, m) || unseenByStub {
			w.hosts[hostOf(m.Log)].suspected = true
		}
		happened := late
		if f.Cause != failsignal.Deadline {
			happened = w.failed(m, f.Cause == failsignal.Restarted)
		}
		if !happened {
			w.violate("FS", "the signal of %v at %s is red for %+v, which never happened", tx.id, b.name, f)
		}
		w.logf("%s turns red on %v: %v of %s", b.name, tx.id, f.Cause, tx.desc.Members[f.Process].Name)
		last.failure = f
	case decided:
	case late:
		w.violate("FS", "the signal of %v at %s is green past its deadline", tx.id, b.name)
	default:
		for i, m := range tx.desc.Members {
			p := b.view[hostOf(m.Log)]
			suspects := p.Member == m && p.Suspected && !w.faded(b, m)
			watches := i == 0 || tx.desc.Participates(i) && !last.stub
			if suspects && watches && !w.replaced(m) {
				w.violate("FS", "the signal of %v at %s is green though it suspects %s", tx.id, b.name, m.Name)
			}
		}
	}
}

// unmet reports whether a restarted boot has waited in vain to see a stateless
// member, which is a suspicion of its own making.
func (w *world) unmet(b *boot, m protocol.Member) bool {
	return m.Stateless() && b.self.Starts > 1 && w.clock(b) >= 4*retry && b.view[hostOf(m.Log)].Member != m
}

// faded reports whether a boot may have dropped a stateless member that is long dead.
func (w *world) faded(b *boot, m protocol.Member) bool {
	_, ended := w.ends[m.Boot]
	return m.Stateless() && ended && !slices.ContainsFunc(b.core.Status().Peers(), func(p protocol.Peer) bool { return p.Member == m })
}

// replaced reports whether a member's name has ever had another log.
func (w *world) replaced(m protocol.Member) bool {
	return w.hosts[hostOf(m.Log)].logs[m.Name] > 1
}

// checkPsi: one switch, the same everywhere, made only on a quorum of Σ.
func (w *world) checkPsi(b *boot, tx *history, last *watched, mode psi.Mode) {
	if mode == last.mode {
		return
	}
	if last.mode != psi.Bottom || tx.mode != psi.Bottom && tx.mode != mode {
		w.violate("Ψ", "%v switches at %s to mode %d, after %d", tx.id, b.name, mode, tx.mode)
	}
	last.mode = mode
	tx.mode = mode
	for _, ballot := range tx.ballots {
		if ballot.choice.Quit() == (mode == psi.FS) && tx.majority(func(seat int, _ protocol.Member) bool { return ballot.by.Has(seat) }) {
			return
		}
	}
	w.violate("Σ", "%v switches at %s, though no majority has accepted that in one ballot", tx.id, b.name)
}

// checkOmega requires, once views are right, one leader that is up.
func (w *world) checkOmega(tx *history) {
	leader := -1
	for _, m := range tx.desc.Members {
		b := w.holder(m.Log)
		if b == nil {
			continue
		}
		_, detector, open := b.core.Status().Detectors(tx.id)
		if !open || !tx.majority(w.up) {
			continue
		}
		l := slices.IndexFunc(tx.desc.Members, func(m protocol.Member) bool { return tx.desc.Rank(tx.seat(m.Log)) == detector.Leader() })
		if leader >= 0 && l != leader || !w.up(l, tx.desc.Members[l]) {
			w.violate("Ω", "%s takes %s to lead %v", b.name, tx.desc.Members[l].Name, tx.id)
		}
		leader = l
	}
}

func (w *world) up(_ int, m protocol.Member) bool { return w.holder(m.Log) != nil }
