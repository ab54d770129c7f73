package sim

import (
	"slices"

	"github.com/nbac/nbac/internal/protocol"
	"github.com/nbac/nbac/qc"
)

// checkOutcome takes an outcome that anyone holds, anywhere. It is the
// definition of agreement and of both validity clauses.
func (w *world) checkOutcome(who string, tx *history, v protocol.Verdict) {
	switch {
	case !v.Outcome.Final(), v.Outcome == tx.outcome:
		return
	case tx.outcome != 0:
		w.violate("agreement", "%s holds that %v is %s, but it is %s", who, tx.id, outcomeNames[v.Outcome], outcomeNames[tx.outcome])
	case v.Outcome == protocol.Aborted && !w.justified(tx, v):
		w.violate("abort validity", "%s aborts %v for cause %d at %q, which never arose", who, tx.id, v.Cause, v.Reason().Node)
	case v.Outcome == protocol.Committed:
		for i, m := range tx.desc.Members {
			if tx.desc.Participates(i) && tx.disk(m.Log).vote != protocol.Committed {
				w.violate("commit validity", "%s commits %v with no Yes on the disk of %s", who, tx.id, m.Name)
			}
		}
	}
	tx.outcome = v.Outcome
	if v.Outcome == protocol.Committed {
		w.stats.Commits++
	} else {
		w.stats.Aborts++
	}
}

// justified reports whether the cause that an abort names has really arisen.
func (w *world) justified(tx *history, v protocol.Verdict) bool {
	if tx.withdrawn {
		return true
	}
	switch v.Cause {
	case protocol.Refused:
		return tx.refused
	case protocol.Unavailable:
		return w.unfit || w.changing
	case protocol.UnknownResource:
		return w.changing
	case protocol.Forced:
		return tx.forced
	case protocol.Deadline:
		return (w.now-tx.began)*w.fastest >= voteTimeout
	}
	i := slices.IndexFunc(tx.desc.Members, func(m protocol.Member) bool { return m.Name == v.Reason().Node })
	return i >= 0 && w.failed(tx.desc.Members[i], v.Cause == protocol.Restarted)
}

// failed reports whether a member has restarted, or been suspected.
func (w *world) failed(m protocol.Member, restarted bool) bool {
	h := w.hosts[hostOf(m.Log)]
	if restarted {
		// Between two logs of one name, a stale view cannot tell which is the newer.
		return h.disk.self != m || w.replaced(m)
	}
	return h.suspected
}

// checkRefusal allows a transaction to be refused only for a reason.
func (w *world) checkRefusal(b *boot, r *protocol.Refusal) {
	if r.Cause == protocol.UnknownNode && slices.ContainsFunc(b.view[:], func(p protocol.Peer) bool { return p.Name == r.Reason().Node && !p.Stateless() && !w.wasEvicted(p.Log) }) {
		w.violate("refusal", "%s has met %s, and calls it unknown", b.name, r.Reason().Node)
	}
	if w.changing && r.Reason().Resource != "" {
		return
	}
	for _, h := range w.hosts {
		p := b.view[h.index]
		unavailable := p.Log == 0 || p.Leaving
		doubted := h.suspected || len(h.logs) > 1
		if h != b.host && (unavailable || doubted) {
			return
		}
		// An ID stays bound to the deciders of its reservation, even once their disks are lost.
		mayBeReserved := b.stateless && w.runLength > 0
		if mayBeReserved && h.logs[h.name] > 1 {
			return
		}
	}
	w.violate("abort validity", "%s refuses a transaction though it trusts everyone: %+v", b.name, r.Verdict)
}

func (w *world) checkRecord(b *boot, r *protocol.Record) {
	if r.Kind != protocol.ReservationRecord && r.Desc != nil && r.Desc.IsStub() {
		w.checkStub(b, w.history(r.Tx))
	}
	switch r.Kind {
	case protocol.DecisionRecord, protocol.OutcomeRecord, protocol.KeptRecord, protocol.AdoptedRecord:
		w.checkOutcome(b.name, w.history(r.Tx), r.Verdict)
	case protocol.VoteRecord:
		tx := w.history(r.Tx)
		if tx.disk(b.self.Log).vote != 0 || tx.seat(b.self.Log) < 0 {
			w.violate("one vote", "%s votes on %v again, or for another log", b.name, tx.id)
		}
	case protocol.StateRecord:
		tx := w.history(r.Tx)
		a := r.State.Accepted
		seat := tx.seat(b.self.Log)
		if tx.desc.Rank(seat) < 0 {
			w.violate("Σ", "%s acts as a decider of %v, and is none", b.name, tx.id)
		}
		before := tx.disk(b.self.Log).state
		if r.State.Promised < before.Promised || before.Accepted.Valid && !a.Valid {
			w.violate("durability", "%s has forgotten what it promised or accepted for %v", b.name, tx.id)
		}
		if tx.volatile(b, a) {
			w.noteAcceptance(tx, b.self.Log, a)
		}
	}
}

// volatile reports whether one-write mode lets an acceptance count before it is on disk.
func (tx *history) volatile(b *boot, a qc.Acceptance[protocol.Outcome]) bool {
	return tx.desc.OneWrite && a.Valid && a.Ballot == 0 && slices.Contains(tx.desc.Members, b.self)
}

// checkMessage requires that a node says only what its disk will stand by.
func (w *world) checkMessage(b *boot, e *protocol.Envelope) {
	switch e.Kind {
	case protocol.RosterQuery, protocol.RosterAnswer:
		// A member that knows too few deciders goes on asking for more.
		asker := b
		if e.Kind == protocol.RosterAnswer {
			asker = w.holder(e.To)
		}
		if asker == nil || knownDeciders(asker) >= 2*w.faults+1 {
			w.lastSend = w.now
		}
		return
	case protocol.Reserve:
		w.checkReserve(b, &e.Message)
		w.lastSend = w.now
		return
	case protocol.Reserved:
		w.checkReserved(b, &e.Message)
		return
	case protocol.Floor, protocol.Behind, protocol.Evictions, protocol.EvictionsAck, protocol.Handoff, protocol.HandoffAck,
		protocol.Seek, protocol.Found:
		if e.Kind == protocol.Floor {
			w.checkEndings(b, e.Tx.Boot, e.Endings)
			w.checkAbortsLogged(b, e.Runs)
		}
		w.lastSend = w.now
		return
	}
	if e.Runs != nil {
		w.lastSend = w.now
		return
	}
	tx := w.history(e.Tx)
	if !tx.blocked {
		w.lastSend = w.now
	}
	switch e.Kind {
	case protocol.Enlisted:
		if !tx.disk(b.self.Log).enlisted {
			w.violate("durability", "%s says that %v is on its disk, and it is not", b.name, tx.id)
		}
	case protocol.Vote:
		if tx.disk(b.self.Log).vote != e.Verdict.Outcome && (!b.stateless || e.Verdict.Outcome == protocol.Committed) {
			w.violate("durability", "%s sends a vote on %v that is not on its disk", b.name, tx.id)
		}
	case protocol.Consensus:
		w.checkConsensus(b, tx, e.QC)
	case protocol.Decided, protocol.Finished, protocol.Answer, protocol.Adopt:
		w.checkOutcome(b.name, tx, e.Verdict)
	}
}

func (w *world) checkEndings(b *boot, boot uint64, endings []protocol.Ending) {
	for _, e := range endings {
		for seq := range e.Runs.All {
			w.checkOutcome(b.name, w.history(protocol.ID{Boot: boot, Seq: seq}), protocol.Verdict{Outcome: e.Outcome, Cause: e.Cause})
		}
	}
}

func (w *world) checkConsensus(b *boot, tx *history, m qc.Message[protocol.Outcome]) {
	switch m.Kind {
	case qc.Solicit, qc.Promise, qc.Maybe:
		if tx.disk(b.self.Log).state.Promised < m.Ballot {
			w.violate("durability", "%s sends a promise about %v that is not on its disk", b.name, tx.id)
		}
	case qc.Accepted:
		if !w.ballot(tx, m.Acceptance).by.Has(tx.seat(b.self.Log)) {
			w.violate("durability", "%s sends an acceptance about %v that is not on its disk", b.name, tx.id)
		}
	case qc.Accept:
		w.ballot(tx, m.Acceptance)
		if !tx.majority(func(_ int, d protocol.Member) bool { return tx.disk(d.Log).state.Promised >= m.Ballot }) {
			w.violate("Σ", "%s puts a choice for %v forward without a majority's promises", b.name, tx.id)
		}
	}
}

// checkNotice checks what a caller is told.
func (w *world) checkNotice(b *boot, n protocol.Notice) {
	tx := w.history(n.Tx)
	w.logf("%s tells its caller that %v is %s, at stage %d", b.name, tx.id, outcomeNames[n.Verdict.Outcome], n.Stage)
	if b != tx.origin || n.Stage <= tx.told {
		w.violate("caller", "%s repeats a stage of %v, or is not its origin", b.name, tx.id)
	}
	if n.Verdict.Outcome.Final() && n.Verdict.Outcome != b.core.Status().Known(tx.id) && w.retention == forever {
		w.violate("caller", "%s tells an outcome of %v that it has not decided", b.name, tx.id)
	}
	mustKnow := w.retention == forever && !w.evicted && !tx.onePhase
	if !n.Verdict.Outcome.Final() && mustKnow {
		w.violate("caller", "%s leaves %v in doubt for good", b.name, tx.id)
	}
	w.checkOutcome("the caller at "+b.name, tx, n.Verdict)
	tx.told = n.Stage
	claimsApplied := n.Stage == protocol.StageSettled || n.Stage == protocol.StageApplied
	if tx.onePhase || tx.outcome != protocol.Committed || !claimsApplied {
		return
	}
	for i, s := range tx.desc.Branches {
		m := tx.desc.Members[s.Member]
		h := w.hosts[hostOf(m.Log)]
		excused := n.Stage == protocol.StageSettled && (h.suspected || b.view[h.index].Log != m.Log)
		checkable := m.Stateless() && !w.misnamed || !m.Stateless() && h.disk.self.Log == m.Log
		if !excused && checkable && h.resource(s.Resource).branch(protocol.Key{Log: m.Log, Tx: tx.id, Branch: i}).applied == 0 {
			w.violate("caller", "%s says that %v is applied, but not at %s", b.name, tx.id, m.Name)
		}
	}
}

func (w *world) checkReport(b *boot, r *protocol.Report) {
	w.logf("%s finds that %v is %s", b.name, r.Tx, outcomeNames[r.Verdict.Outcome])
	w.checkOutcome("a query at "+b.name, w.history(r.Tx), r.Verdict)
	b.report = *r
}
