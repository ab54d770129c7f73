package protocol

import (
	"github.com/nbac/nbac/failsignal"
	"github.com/nbac/nbac/internal/protocol/archive"
	"github.com/nbac/nbac/psi"
	"github.com/nbac/nbac/qc"
)

// propose is lines 2 to 7 of Figure 1.
//
// Where the paper proposes 0 this node argues for Quit, which ends the same
// way. So Commit is the only value ever proposed, and round 0 can be kept for it.
func (n *Node) propose(t *tx) {
	awaited := t.lacking(VotedYes)
	t.fs.Tick(n.now, max(awaited, origin))
	if t.fs.Red() {
		n.widen(t)
	}
	if !t.decider() || t.desc.solo() {
		return
	}
	if awaited < 0 {
		// Every Yes is a reason to propose, never to apply (rule 2).
		t.qc.ProposeFirst(Committed, &n.qcOut)
	}
	if t.fs.Red() {
		// Red only starts a ballot: it aborts nothing by itself (rule 1).
		t.qc.Fail(t.fs.Failure(), &n.qcOut)
		n.campaign(t)
	}
	n.carry(t)
}

// campaign leads a ballot when Ω gives this node its turn, unless too few
// deciders have shown life since the last one for it to succeed.
func (n *Node) campaign(t *tx) {
	var heard psi.Set
	for rank, member := range t.desc.deciders {
		if member == t.self || n.roster.Heartbeats.Risen(t.desc.Members[member].Log, t.led) {
			heard = heard.With(rank)
		}
	}
	if t.missed() && !n.ballotPossible(t) {
		heard = 0
	}
	if !t.qc.Psi().Quorum(heard) {
		t.ballotAt = never // the next retry looks again
		return
	}
	var led bool
	if led, t.ballotAt = t.qc.Tick(n.now, &n.qcOut); led {
		t.led = n.roster.Heartbeats.Mark()
		n.counts.Ballots++
	}
}

// conclude is lines 8 to 11 of Figure 1.
func (n *Node) conclude(t *tx) {
	if c, ok := t.qc.Decision(); ok {
		if c.Quit() {
			n.counts.Quits++
		}
		if n.decide(t, verdictOf(c, t.desc)); n.began(t) && t.decided() {
			n.tell(t)
			n.spares.stop(t, n.now)
		}
	}
}

func (n *Node) onConsensus(t *tx, sender int, m qc.Message[Outcome]) {
	if t.decided() {
		// A checkpoint drops the promises of a decided transaction, so the
		// decision is the only safe answer.
		if m.Kind == qc.Solicit || m.Kind == qc.Accept {
			n.send(t, sender, &Message{Kind: Decided, Verdict: t.verdict})
		}
		return
	}
	switch {
	case m.Kind == qc.Reject:
		n.counts.Duels++
	case m.Kind == qc.Maybe:
		n.counts.Maybes++
	case m.Kind == qc.Promise && m.Acceptance.Valid:
		n.counts.Adopted++
	}
	t.spared = t.spared || !t.desc.active(sender)
	m.From = t.process(sender)
	t.qc.Step(m, &n.qcOut)
	n.carry(t)
}

// carry does the work that quittable consensus has left.
func (n *Node) carry(t *tx) {
	out := &n.qcOut
	switch out.Save {
	case qc.First: // rule 4
		t.hold = n.log(t, &Record{Kind: StateRecord, State: t.qc.State()}, force)
	case qc.Eventually:
		n.log(t, &Record{Kind: StateRecord, State: t.qc.State()}, soon)
	}
	for _, q := range out.Messages {
		to := q.To
		q.From, q.To = 0, 0
		m := &Message{Kind: Consensus, QC: q}
		switch {
		case to == qc.Deciders:
			n.sendDeciders(t, m)
		case to == qc.Everyone && q.Ballot == 0 && !t.wide:
			n.send(t, origin, m)
		case to == qc.Everyone && q.Ballot == 0:
			// Witnesses come last. They have nothing to apply, and the floor will reach them.
			n.sendFirst(t, t.desc.participants[len(t.desc.participants)-1]+1, m)
		case to == qc.Everyone:
			n.sendFirst(t, len(t.desc.Members), m)
		default:
			n.send(t, t.member(to), m)
		}
	}
	*out = qc.Output[Outcome]{Messages: out.Messages[:0]}
}

func (n *Node) onDecided(t *tx, sender int, m *Message) {
	n.crossCheck(t.id, t.verdict, m.Verdict, t.desc.Members[sender])
	n.decide(t, m.Verdict)
	if sender == origin && t.self != origin {
		if t.patient = m.Token == 1 && (t.patient || !t.told); t.applied && !t.patient && !t.has(t.self, IsDone) {
			n.tallies.report(t, Applied)
		}
		t.told = true
	}
	if sender != t.self && t.has(t.self, IsDone) {
		n.send(t, sender, &Message{Kind: Done})
	}
}

// decide records the outcome. The record need not be forced, as the outcome
// can be learned again. It must come before the resource is called, though:
// a later vote that takes the same locks then carries it to the disk.
func (n *Node) decide(t *tx, v Verdict) {
	if t.decided() {
		return
	}
	if v.Outcome == Committed && t.participant() && !t.votedYes() {
		n.halt("transaction %v committed, but this log holds no Yes for it: was the data directory restored from a copy?", t.id)
		return
	}
	n.checkForced(t, v)
	if !t.settles(t.vote) || v.Outcome != t.vote.Outcome || v.Cause != t.vote.Cause || v.Reason() != t.vote.Reason() {
		n.log(t, &Record{Kind: DecisionRecord, Verdict: v}, soon)
	}
	n.learn(t, v)
}

// learn is decide's effect on memory.
func (n *Node) learn(t *tx, v Verdict) {
	n.txs.settle(t, v)
	t.payloads = nil
	if t.paced {
		n.retries[0].Succeeded()
	}
	// The origin asks for Done first. If it lives, its floor spares the others from asking.
	t.retries, t.tries, t.queued, t.paced, t.retryAt = 0, 0, false, false, n.now+n.cfg.Retry
	switch {
	case t.fs.Red() && t.desc.stateless && t.decider(): // locks may be waiting for an adopter
		t.retryAt = n.now
	case n.began(t):
	case t.fs.Red(): // it may not, so ask while those that can answer are still there
		t.retryAt = n.now + 2*n.cfg.Linger
	default:
		t.retryAt += 2 * n.cfg.Retry
	}
	n.archive.Retain(archive.Usual, t.id, v, n.now)
}

// verdictOf is lines 8 to 11 of Figure 1.
func verdictOf(c qc.Choice[Outcome], d *Descriptor) Verdict {
	if !c.Quit() {
		return Verdict{Outcome: Committed}
	}
	cause := Deadline
	switch c.Failure.Cause {
	case failsignal.Suspected:
		cause = Suspected
	case failsignal.Restarted:
		cause = Restarted
	}
	var node string
	if p := c.Failure.Process; p < len(d.Members) {
		node = d.Members[p].Name
	}
	return Abort(cause, node, "", "")
}
