package protocol

import (
	"github.com/nbac/nbac/internal/protocol/roster"
	"github.com/nbac/nbac/psi"
	"github.com/nbac/nbac/qc"
)

// decider runs a transaction's quittable consensus, and joins it to the log and
// the network. Whatever consensus asks to have saved is on disk before any of
// its messages leaves (rule 4).
type decider struct {
	cfg    *Config
	clock  *clock
	log    *logWriter
	gate   *gate
	alarms *alarms
	roster *roster.Roster
	counts *Counters

	// out is the work that consensus has left. It is empty between calls, and is kept for its memory.
	out qc.Output[Outcome]
}

// resume starts t's consensus from the state that was last saved.
func (d *decider) resume(t *tx, saved qc.State[Outcome]) {
	if t.desc.Deciders == 0 {
		return
	}
	cfg := qc.Config{
		Self: t.process(t.self), Deciders: t.desc.Deciders,
		Patience: d.cfg.Patience, Seed: d.cfg.Seed + t.id.Seq<<32,
		// Only the boot that the descriptor names may skip the force, so
		// every other boot knows that it may have lost an acceptance.
		Volatile: t.desc.OneWrite && t.namesThisBoot,
		Amnesiac: t.desc.OneWrite && !t.namesThisBoot,
	}
	var err error
	t.asDecider.qc, err = qc.New(cfg, saved)
	if err != nil {
		d.alarms.halt("transaction %v: %w", t.id, err)
	}
}

// propose is lines 2 to 7 of Figure 1.
//
// Where the paper proposes 0 this node argues for Quit, which ends the same
// way. So Commit is the only value ever proposed, and round 0 can be kept for it.
func (d *decider) propose(t *tx) {
	awaited := t.lacking(VotedYes)
	t.fs.Tick(d.clock.now, max(awaited, origin))
	if t.fs.Red() {
		t.widen(d.gate)
	}
	if !t.isDecider() || t.desc.solo() {
		return
	}
	if awaited < 0 && !t.desc.IsStub() { // A stub does not know whose votes it lacks.
		// Every Yes is a reason to propose, never to apply (rule 2).
		t.asDecider.qc.ProposeFirst(Committed, &d.out)
	}
	if t.fs.Red() {
		// Red only starts a ballot: it aborts nothing by itself (rule 1).
		t.asDecider.qc.Fail(t.fs.Failure(), &d.out)
		d.campaign(t)
	}
	d.carryOut(t)
}

// campaign leads a ballot when Ω gives this node its turn, unless too few
// deciders have shown life since the last one for it to succeed.
func (d *decider) campaign(t *tx) {
	state := &t.asDecider
	var heard psi.Set
	for rank, member := range t.desc.deciders {
		if member == t.self || d.roster.Heartbeats.Risen(t.desc.Members[member].Log, state.lastLed) {
			heard = heard.With(rank)
		}
	}
	if t.beyondBallots(d.roster) || !state.qc.Psi().Quorum(heard) {
		state.ballotAt = never // The next retry looks again.
		return
	}
	led, next := state.qc.Tick(d.clock.now, &d.out)
	state.ballotAt = next
	if led {
		state.lastLed = d.roster.Heartbeats.Mark()
		d.counts.Ballots++
	}
}

func (d *decider) onConsensus(t *tx, sender int, m qc.Message[Outcome]) {
	if t.decided() {
		// A checkpoint drops the promises of a decided transaction, so the
		// decision is the only safe answer.
		if m.Kind == qc.Solicit || m.Kind == qc.Accept {
			d.gate.send(t, sender, &Message{Kind: Decided, Verdict: t.verdict})
		}
		return
	}
	switch {
	case m.Kind == qc.Reject:
		d.counts.Duels++
	case m.Kind == qc.Maybe:
		d.counts.Maybes++
	case m.Kind == qc.Promise && m.Acceptance.Valid:
		d.counts.PriorAcceptances++
	}
	if !t.desc.active(sender) {
		t.asOrigin.spareHeard = true
	}
	m.From = t.process(sender)
	t.asDecider.qc.Step(m, &d.out)
	d.carryOut(t)
}

// repeat tells a member what this node has accepted, in case it has missed that.
func (d *decider) repeat(t *tx, member int) {
	t.asDecider.qc.Repeat(t.process(member), &d.out)
	d.carryOut(t)
}

// carryOut does the work that consensus has left: first the write, then the messages.
func (d *decider) carryOut(t *tx) {
	switch d.out.Save {
	case qc.First:
		t.hold = d.save(t, forced) // rule 4
	case qc.Eventually:
		d.save(t, soon)
	}
	for _, q := range d.out.Messages {
		d.sendConsensus(t, q)
	}
	d.out = qc.Output[Outcome]{Messages: d.out.Messages[:0]}
}

// save logs this node's promise and acceptance, and returns the record's number.
func (d *decider) save(t *tx, u urgency) uint64 {
	return d.log.writeAbout(t, &Record{Kind: StateRecord, State: t.asDecider.qc.State()}, u)
}

func (d *decider) sendConsensus(t *tx, q qc.Message[Outcome]) {
	to := q.To
	q.From = 0
	q.To = 0 // The link says whom it is from and to.
	m := &Message{Kind: Consensus, QC: q}
	switch {
	case to == qc.Deciders:
		d.gate.sendDeciders(t, m)
	case to != qc.Everyone:
		d.gate.send(t, t.member(to), m)
	case q.Ballot != 0:
		d.gate.sendAll(t, m)
	case t.wide():
		// The witnesses that come last have nothing to apply, and the floor will reach them.
		lastParticipant := t.desc.participants[len(t.desc.participants)-1]
		d.gate.sendFirst(t, lastParticipant+1, m)
	default:
		d.gate.send(t, origin, m)
	}
}
