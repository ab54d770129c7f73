package protocol

import "slices"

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
		n.send(t, origin, Message{Kind: Done})
	}
	for i := range t.branches {
		if b := &t.branches[i]; t.verdict.Outcome == Committed {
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
	return !t.has(participant, IsDone) && !n.evictions.inForce(t.desc.Members[participant].Log)
}

// forget trades t's record for a tombstone.
func (n *Node) forget(t *tx) {
	n.keep(t)
	if n.began(t) {
		if t.stage < StageApplied {
			n.reach(t, StageGone)
		}
		for _, m := range t.desc.Members[1:] {
			n.oweFloor(m)
		}
	}
	n.bury(t.id)
	n.txs.remove(t)
}

// bury adds a tombstone. Until it is on disk the records that it replaces are,
// and a restart just finishes the transaction again.
func (n *Node) bury(id ID) {
	if n.archive.Bury(id) {
		n.floorAt = min(n.floorAt, n.now+n.cfg.Linger)
	}
}

func (n *Node) oweFloor(m Member) {
	if p, ok := n.roster.Named(m.Name); ok {
		n.owedFloor[p.Log] = true
		n.floorAt = min(n.floorAt, n.now+n.cfg.Linger)
	}
}

// announce logs the tombstones that have changed, and sends this boot's floor.
func (n *Node) announce() {
	n.floorAt = never
	for _, boot := range n.archive.Changed() {
		n.write(Record{Kind: FloorRecord, Tx: ID{Boot: boot}, Runs: n.archive.Floor(boot)}, soon)
	}
	floor := Message{Kind: Floor, Tx: ID{Boot: n.cfg.Self.Boot}, Runs: n.archive.Floor(n.cfg.Self.Boot)}
	for p := range n.roster.All() {
		if n.owedFloor[p.Log] && !p.Suspected {
			n.post(p.Log, &floor, 0)
		}
	}
	clear(n.owedFloor)
}

// onFloor takes a floor, which only its own boot announces. So a node that
// forgets without the outcome knows that the origin's caller has had it.
func (n *Node) onFloor(from Member, m *Message) {
	if m.Tx.Boot != from.Boot || !n.archive.Merge(m.Tx.Boot, m.Runs) {
		return
	}
	n.floorAt = min(n.floorAt, n.now+n.cfg.Linger)
	for _, t := range n.txs.finished(m.Tx.Boot, &n.archive) {
		n.progress(t)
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
	if !m.Kind.carriesDescriptor() {
		return // its sender awaits no answer
	}
	n.post(from.Log, &Message{Kind: Finished, Tx: m.Tx, Verdict: known}, 0)
	if m.Tx.Boot == n.cfg.Self.Boot {
		n.oweFloor(from)
	}
}

func (n *Node) onFinished(t *tx, sender int, v Verdict) {
	n.crossCheck(t.id, t.verdict, v, t.desc.Members[sender])
	if v.Outcome.Final() {
		n.decide(t, v)
	}
	// The origin's caller may be waiting for every participant to apply the
	// outcome. An eviction can finish a transaction short of that, so the
	// origin takes each participant's word for itself alone.
	if n.began(t) && t.decided() {
		t.mark(sender, HasApplied|IsDone)
		return
	}
	n.bury(t.id)
}
