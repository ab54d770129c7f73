package protocol

import (
	"slices"

	"github.com/nbac/nbac/internal/protocol/archive"
)

// A transaction is finished once every participant is done: it has applied
// the outcome and has that on disk. The origin collects the reports and
// announces its floor. Any node that the floor does not reach collects them
// itself (retry.go), so forgetting needs no leader.

// onDone takes a participant's report. This node's own comes through the gate.
func (n *Node) onDone(t *tx, sender int) {
	if t.has(sender, IsDone) {
		return
	}
	t.mark(sender, HasApplied|IsDone)
	if sender != t.self {
		return
	}
	if t.self != origin {
		n.tallies.report(t, Done)
	}
	for i := range t.branches {
		if b := &t.branches[i]; t.verdict.Outcome == Committed && b.resource != nil && b.resource.Forgetter {
			n.work.Calls = append(n.work.Calls, n.callFor(t, b, OpForget))
		}
	}
}

// finished reports whether nobody needs t's record any more.
func (n *Node) finished(t *tx) bool {
	// Whatever others say, an outcome that is not applied here stays (rule 6).
	if t.participant() && !t.has(t.self, IsDone) {
		return false
	}
	if n.archive.Finished(t.id) {
		return true
	}
	return t.decided() && !slices.ContainsFunc(t.desc.participants, func(p int) bool { return n.awaited(t, p) })
}

// awaited reports whether t still needs a participant's Done.
func (n *Node) awaited(t *tx, participant int) bool {
	switch m := t.desc.Members[participant]; {
	case t.has(participant, IsDone), n.evictions.inForce(m.Log):
		return false
	case m.Stateless(): // with no deciders, it has prepared nothing to adopt
		return t.desc.Deciders > 0 || n.roster.Trusted(m)
	default:
		return true
	}
}

// departed reports whether a member is thought to have gone for good.
func (n *Node) departed(m Member) bool {
	return n.roster.Left(m) || n.evictions.has(m.Log) || !n.roster.Trusted(m) && (m.Stateless() || n.roster.Replaced(m))
}

// forget trades t's record for a tombstone. Whatever holds the outcome is
// logged first (rule 13).
func (n *Node) forget(t *tx) {
	n.evictions.keep(t)
	n.estate.onForget(t)
	if t.decided() && n.bereaved(t) {
		n.archive.Retain(archive.Adopted, t.id, t.verdict, n.now)
		t.hold = n.write(Record{Kind: AdoptedRecord, Tx: t.id, Verdict: t.verdict}, soon)
		if !n.began(t) && !n.archive.Finished(t.id) && n.roster.Trusted(t.desc.Members[origin]) {
			n.send(t, origin, &Message{Kind: Finished, Verdict: t.verdict}) // its caller may be waiting
		}
	}
	if n.began(t) {
		if t.stage < StageApplied {
			n.reach(t, StageGone)
		}
		n.floors.owe(t)
	}
	if t.paced {
		n.retries[t.lane()].Succeeded()
	}
	n.floors.buryOne(t.id)
	n.txs.remove(t)
}

// onFloor takes a floor, which only its own boot announces. A record that it
// finds undecided stays until it has its outcome (rule 13), except from
// version 1, whose floors never bring one.
func (n *Node) onFloor(from Member, m *Message) {
	if m.Tx.Boot != from.Boot {
		return
	}
	n.floors.hear(from, m)
	var ignorant []uint64
	for t := range n.txs.within(from.Boot, m.Runs) {
		if n.recall(t); !t.decided() && m.Version() > 1 {
			ignorant = append(ignorant, t.id.Seq)
			t.retryAt = min(t.retryAt, n.now+n.cfg.Linger)
			n.noteMissed(t)
		}
	}
	n.floors.bury(from.Boot, m.Runs.Without(ignorant)...)
	for t := range n.txs.within(from.Boot, m.Runs) {
		n.progress(t)
	}
}

// recall decides t if the archive holds its outcome.
func (n *Node) recall(t *tx) {
	if t.decided() {
		return
	}
	if v := n.archive.Verdict(t.id); v.Outcome.Final() && t.participant() {
		n.decide(t, v)
	} else if v.Outcome.Final() { // it is in the log already
		n.checkForced(t, v)
		n.learn(t, v)
	}
}

// onLate answers a message about a forgotten transaction. Finished is an
// answer of its own: it is no promise, no vote and no Abort (rule 6).
func (n *Node) onLate(from Member, m *Message) {
	n.counts.AfterForget++
	if from.Log == n.cfg.Self.Log {
		return
	}
	known := n.archive.Verdict(m.Tx)
	if m.Kind == Decided || m.Kind == Finished {
		n.crossCheck(m.Tx, known, m.Verdict, from)
	}
	if !m.Kind.carriesDescriptor() || m.Kind == Enlisted {
		return // its sender awaits no answer
	}
	n.post(from.Log, &Message{Kind: Finished, Tx: m.Tx, Verdict: known}, 0)
	if m.Tx.Boot == n.cfg.Self.Boot {
		n.floors.remind(from)
	}
}

func (n *Node) onFinished(t *tx, sender int, v Verdict) {
	n.crossCheck(t.id, t.verdict, v, t.desc.Members[sender])
	if v.Outcome.Final() {
		n.decide(t, v)
	}
	switch {
	case n.began(t) && t.decided():
		// The origin's caller may be waiting for every participant to apply the
		// outcome. An eviction can finish a transaction short of that, so the
		// origin takes each durable participant's word for itself alone.
		t.mark(sender, HasApplied|IsDone)
		for _, p := range t.desc.participants {
			if p != t.self && t.desc.Members[p].Stateless() {
				t.mark(p, HasApplied|IsDone)
			}
		}
	case t.decided() || sender == origin || t.desc.Participates(sender): // these knew, so it has expired
		n.floors.buryOne(t.id)
	default:
		// A witness that missed it all has only the tombstone. Others may know.
		t.mark(sender, blank)
		n.noteMissed(t)
	}
}
