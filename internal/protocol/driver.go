package protocol

import (
	"slices"
	"time"

	"github.com/nbac/nbac/failsignal"
	"github.com/nbac/nbac/internal/protocol/archive"
	"github.com/nbac/nbac/internal/protocol/roster"
	"github.com/nbac/nbac/qc"
)

// driver opens the records of transactions, and takes each through its steps.
// The roles that it calls never call it back: they change the record, and
// progress then takes every step that the change allows.
type driver struct {
	cfg          *Config
	clock        *clock
	alarms       *alarms
	txs          *table
	roster       *roster.Roster
	archive      *archive.Archive
	catalog      *catalog
	views        *views
	slowWatch    *slowWatch
	reservations *reservations

	submitter   *submitter
	participant *participant
	decider     *decider
	learner     *learner
	retrier     *retrier
	forgetter   *forgetter
}

// open makes the record of a transaction that this node is a member of.
func (d *driver) open(id ID, desc *Descriptor) *tx {
	self := d.cfg.Self
	now := d.clock.now
	t := d.txs.blank()
	t.id = id
	t.desc = desc
	t.self = desc.index(self.Log)
	t.born = now
	t.fs = failsignal.New(now + desc.Timeout)
	t.rank = desc.Rank(t.self)
	t.namesThisBoot = desc.Members[t.self].Boot == self.Boot
	t.begunHere = id.Boot == self.Boot
	t.marks = append(t.room.marks[:0], make([]Mark, len(desc.Members))...)
	t.retry.at = now + d.cfg.Retry
	t.asDecider.ballotAt = never

	branches := t.room.branches[:0]
	for i, s := range desc.Branches {
		if s.Member == t.self {
			branches = append(branches, branch{index: i, resource: d.catalog.find(s.Resource)})
		}
	}
	t.asParticipant.branches = branches

	d.decider.resume(t, qc.State[Outcome]{})
	d.txs.add(t)
	if t.isDecider() && t.entry.shape.undecided == 1 {
		d.slowWatch.note(desc)
	}
	d.views.watch(t)
	return t
}

// submit begins a transaction, unless the planner refuses it.
func (d *driver) submit(p *Proposal) *Refusal {
	desc, refusal := d.submitter.plan(p)
	if desc == nil {
		return refusal
	}
	t := d.open(p.Tx, desc)
	d.submitter.announce(t, p)
	d.progress(t)
	return nil
}

// withdraw ends a transaction that was never submitted.
func (d *driver) withdraw(id ID, branches []Branch, why Verdict, trace []byte) {
	desc := d.submitter.planWithdrawal(id, branches)
	if desc == nil {
		d.forgetter.forgetUnsent(id, why)
		return
	}
	t := d.open(id, desc)
	t.trace = trace
	d.learner.decide(t, why)
	d.submitter.announceWithdrawal(t)
	d.progress(t)
}

// endInOnePhase ends a transaction that its only database has decided.
func (d *driver) endInOnePhase(id ID, v Verdict) {
	d.forgetter.forgetUnsent(id, v)
	d.forgetter.tellWitnesses(id, v)
}

// route finds or makes the record that a message is about, and handles the message.
func (d *driver) route(from Member, m *Message) {
	t := d.txs.find(m.Tx)
	if t == nil {
		// Without the tombstone, a late message would look like a new
		// transaction, and this node could vote or promise afresh (rule 6).
		if d.archive.Finished(m.Tx) {
			d.forgetter.onLate(from, m)
			return
		}
		// A new log never acts for the one that had its name (rule 7).
		if m.Desc == nil || !m.Desc.opensAt(d.cfg.Self.Log) {
			return
		}
		t = d.open(m.Tx, m.Desc)
		// All that is left of a stub which was decided here is its outcome, and
		// that has to stand in for what the stub had promised.
		if t.desc.stateless && t.isDecider() {
			d.learner.recall(t)
		}
	}
	if t.desc.IsStub() {
		if m.Desc == nil && m.Kind.carriesDescriptor() {
			return // It may be the real one that the batch has lost.
		}
		d.learner.recall(t)
		if t.completedBy(m.Desc) {
			t = d.complete(t, m.Desc)
		}
	}
	d.handle(t, from, m)
}

// onReport takes an Applied or a Done, which is about one transaction or many.
func (d *driver) onReport(from Member, m *Message) {
	if m.Runs == nil {
		d.route(from, m)
		return
	}
	for t := range d.txs.within(m.Tx.Boot, m.Runs) {
		d.handle(t, from, m)
	}
}

// handle gives a message about t to the role that it is for.
func (d *driver) handle(t *tx, from Member, m *Message) {
	sender := t.desc.index(from.Log)
	if sender < 0 && m.Kind != Adopted { // An adopter need not be a member.
		return
	}
	switch m.Kind {
	case Adopted:
		t.onAdopted(m.Lost, m.Name)
	case Enlisted:
		t.mark(sender, enlisted)
	case Prepare:
		d.participant.onPrepare(t, m)
	case Vote:
		d.learner.onVote(t, sender, m.Verdict)
	case Consensus:
		d.decider.onConsensus(t, sender, m.QC)
	case Ask:
		d.retrier.onAsk(t, sender)
	case Want:
		d.submitter.sendPrepare(t, sender)
	case Decided:
		d.learner.onDecided(t, sender, m)
	case Applied:
		t.mark(sender, HasApplied)
	case Done:
		d.participant.onDone(t, sender)
	case Finished:
		d.forgetter.onFinished(t, sender, m.Verdict)
	}
	d.progress(t)
}

// progress takes every step that t's state allows. Each event that touches a
// transaction ends here, so no handler has to know what it has unblocked.
func (d *driver) progress(t *tx) {
	if t.desc.IsStub() {
		d.learner.recall(t) // A handoff may have brought the outcome.
	}
	if !t.decided() {
		d.decider.enlist(t)
		d.participant.prepare(t)
		d.decider.propose(t)
		chosen := d.learner.conclude(t)
		if chosen && t.begunHere {
			d.submitter.onChosen(t)
		}
	}
	if t.decided() {
		d.decider.confirmAbort(t)
		d.participant.apply(t)
		d.submitter.notify(t)
	}
	if d.forgetter.finished(t) {
		d.forgetter.forget(t)
		return
	}
	d.schedule(t)
}

// progressAll is progress for an event that may bear on any transaction.
func (d *driver) progressAll() { d.txs.each(d.progress) }

// revisit looks at t afresh, since the view of its members may have changed.
func (d *driver) revisit(t *tx) {
	d.views.watch(t)
	d.retrier.hurry(t)
	d.progress(t)
}

// revisitInvolving revisits the transactions that have a member of p's name, or
// that wait for an adopter which p can be.
func (d *driver) revisitInvolving(p Peer) {
	named := func(m Member) bool { return m.Name == p.Name }
	involved := func(desc *Descriptor) bool {
		if slices.ContainsFunc(desc.Members, named) {
			return true
		}
		adoptable := func(s Seat) bool {
			return !d.roster.Trusted(desc.Members[s.Member]) && p.Offers.Has(roster.Adopts(s.Resource))
		}
		return desc.stateless && !p.Suspected && slices.ContainsFunc(desc.Branches, adoptable)
	}
	d.txs.dropViews()
	d.txs.shaped(involved, d.revisit)
}

// onFloor takes a floor, which only its own boot announces.
func (d *driver) onFloor(from Member, m *Message) {
	if m.Tx.Boot != from.Boot {
		return
	}
	d.forgetter.onFloor(from, m)
	d.reservations.dropFinished(from.Boot)
	for t := range d.txs.within(from.Boot, m.Runs) {
		d.progress(t)
	}
}

// onReturned takes the end of a call for a branch.
func (d *driver) onReturned(c *Call, err error) {
	t := d.txs.find(c.Key.Tx)
	if t == nil {
		return
	}
	if !c.orphan {
		d.participant.onReturned(t, c, err)
	}
	d.progress(t)
}

// onAnswer takes the cluster's word on a transaction that the retrier asked about.
func (d *driver) onAnswer(r *Report) {
	t := d.txs.find(r.Tx)
	if t == nil {
		return
	}
	t.retry.asking = false
	switch {
	case r.Verdict.Outcome.Final():
		d.learner.decide(t, r.Verdict)
	case t.missed():
		d.retrier.onSearchFailed(t, r)
	default:
		return
	}
	d.progress(t)
}

// recall has a transaction that is open here decided, if the archive has come by its outcome.
func (d *driver) recall(id ID) {
	t := d.txs.find(id)
	if t != nil {
		d.learner.recall(t)
		d.progress(t)
	}
}

// advance sees to the transactions whose time has come.
func (d *driver) advance() {
	now := d.clock.now
	for d.txs.nextWake() <= now && d.alarms.err() == nil {
		t := d.txs.earliest()
		if t.retry.at <= now {
			d.retrier.onDue(t)
		}
		d.progress(t)
	}
	for t := range d.retrier.turns {
		d.retrier.retry(t)
		d.progress(t)
	}
}

// schedule sets when t next needs attention.
func (d *driver) schedule(t *tx) {
	now := d.clock.now
	wake := t.retry.at
	for _, at := range [...]time.Duration{t.asDecider.ballotAt, t.fs.Deadline()} {
		// Only a retry may be due already, and it moves itself on. So advance ends.
		if !t.decided() && at > now {
			wake = min(wake, at)
		}
	}
	// Waking early is harmless, and cheaper than moving t at every step.
	if wake < t.entry.wake || t.entry.wake <= now {
		d.txs.move(t, wake)
	}
}
