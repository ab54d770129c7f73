package protocol

import (
	"slices"

	"github.com/nbac/nbac/internal/protocol/archive"
	"github.com/nbac/nbac/internal/protocol/roster"
)

// forgetter trades records for tombstones, and answers for those that it has traded.
//
// A transaction is finished once every participant is done: it has applied
// the outcome and has that on disk. The origin collects the reports and
// announces its floor. Any node that the floor does not reach collects them
// itself (retry.go), so forgetting needs no leader.
type forgetter struct {
	cfg       *Config
	clock     *clock
	log       *logWriter
	gate      *gate
	alarms    *alarms
	txs       *table
	roster    *roster.Roster
	archive   *archive.Archive
	floors    *floors
	evictions *evictions
	handoff   *handoff
	submitter *submitter
	learner   *learner
	retrier   *retrier
	counts    *Counters
}

// finished reports whether nobody needs t's record any more.
func (f *forgetter) finished(t *tx) bool {
	// Whatever others say, an outcome that is not applied here stays (rule 6).
	if t.isParticipant() && !t.has(t.self, IsDone) {
		return false
	}
	if f.archive.Finished(t.id) {
		return true
	}
	if !t.decided() {
		return false
	}
	awaitsDone := slices.ContainsFunc(t.desc.participants, func(p int) bool { return f.evictions.awaited(t, p) })
	if awaitsDone {
		return false
	}
	return !slices.ContainsFunc(t.desc.deciders, func(d int) bool { return f.evictions.awaitsAbortLogged(t, d) })
}

// forget trades t's record for a tombstone. Whatever holds the outcome is
// logged first (rule 13).
func (f *forgetter) forget(t *tx) {
	if t.desc.IsStub() && !f.archive.Finished(t.id) {
		f.forgetStub(t)
		return
	}
	f.evictions.keep(t)
	f.handoff.onForget(t)
	if t.decided() && t.mayBeAdopted(f.roster) {
		f.retainAdopted(t)
	}
	if t.begunHere {
		f.submitter.onForget(t)
		f.floors.owe(t)
	}
	f.retrier.onForget(t)
	f.floors.buryOne(t.id)
	f.txs.remove(t)
}

// retainAdopted keeps t's outcome for long, and tells an origin whose caller may be waiting.
func (f *forgetter) retainAdopted(t *tx) {
	f.archive.Retain(archive.Adopted, t.id, t.verdict, f.clock.now)
	t.hold = f.log.write(Record{Kind: AdoptedRecord, Tx: t.id, Verdict: t.verdict}, soon)
	originKnows := t.begunHere || f.archive.Finished(t.id)
	if !originKnows && f.roster.Trusted(t.desc.Members[origin]) {
		f.gate.send(t, origin, &Message{Kind: Finished, Verdict: t.verdict})
	}
}

// forgetUnsent ends a transaction of this boot's that no other member has to hear of.
func (f *forgetter) forgetUnsent(id ID, v Verdict) {
	if v.Outcome.Final() {
		f.archive.Retain(archive.Usual, id, v, f.clock.now)
		f.log.write(Record{Kind: OutcomeRecord, Tx: id, Verdict: v}, soon)
	}
	f.floors.buryOne(id)
	f.submitter.onForgetUnsent(id, v)
}

// tellWitnesses has the next floor bring an outcome to as many durable members as
// would have decided it, so that it can be asked for after this boot has ended.
func (f *forgetter) tellWitnesses(id ID, v Verdict) {
	wanted := 2*f.cfg.Faults + 1
	for w := range f.roster.Witnesses {
		if wanted == 0 || w.Suspected {
			return
		}
		f.floors.oweOutcome(w.Log, id, v)
		wanted--
	}
}

// onFloor buries what an origin has finished. A record that it finds undecided
// stays until it has its outcome (rule 13), unless the floor is of the old form,
// which never brings one.
func (f *forgetter) onFloor(from Member, m *Message) {
	f.floors.hear(from, m)
	var undecided []uint64
	for t := range f.txs.within(from.Boot, m.Runs) {
		f.learner.recall(t)
		if !t.decided() && m.isFloorUpdate() {
			undecided = append(undecided, t.id.Seq)
			f.retrier.retrySoon(t)
			f.retrier.noteMissed(t)
		}
	}
	f.floors.bury(from.Boot, m.Runs.Without(undecided)...)
}

// onLate answers a message about a forgotten transaction. Finished is an
// answer of its own: it is no promise, no vote and no Abort (rule 6).
func (f *forgetter) onLate(from Member, m *Message) {
	f.counts.AfterForget++
	if from.Log == f.cfg.Self.Log {
		return
	}
	known := f.archive.Verdict(m.Tx)
	if m.Kind == Decided || m.Kind == Finished {
		f.alarms.crossCheck(m.Tx, known, m.Verdict, from)
	}
	awaitsAnswer := m.Kind.carriesDescriptor() && m.Kind != Enlisted
	if !awaitsAnswer {
		return
	}
	var after uint64
	if from.Boot == m.Tx.Boot && from.Stateless() && known.Outcome == Aborted {
		after = f.log.flushSoon() // The origin takes this for word that the Abort is on disk (rule 17).
	}
	f.gate.post(from.Log, &Message{Kind: Finished, Tx: m.Tx, Verdict: known}, after)
	if m.Tx.Boot == f.cfg.Self.Boot {
		f.floors.remind(from)
	}
}

// onFinished takes a member's word that it has a tombstone, with the outcome if it still has that.
func (f *forgetter) onFinished(t *tx, sender int, v Verdict) {
	f.alarms.crossCheck(t.id, t.verdict, v, t.desc.Members[sender])
	if v.Outcome.Final() {
		f.learner.decide(t, v)
	}
	senderKnewOutcome := sender == origin || t.desc.Participates(sender)
	switch {
	case t.begunHere && t.decided():
		// The origin's caller may be waiting for every participant to apply the
		// outcome. An eviction can finish a transaction short of that, so the
		// origin takes each durable participant's word for itself alone.
		t.mark(sender, HasApplied|IsDone|enlisted)
		for _, p := range t.desc.participants {
			if p != t.self && t.desc.Members[p].Stateless() {
				t.mark(p, HasApplied|IsDone)
			}
		}
	case t.decided():
		f.floors.buryOne(t.id)
	case senderKnewOutcome:
		// The outcome has expired, so there is nothing left to wait for.
		f.floors.buryOne(t.id)
	default:
		// A witness that missed it all has only the tombstone. Others may know.
		t.mark(sender, tombstoneOnly)
		f.retrier.noteMissed(t)
	}
}
