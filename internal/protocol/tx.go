package protocol

import (
	"time"

	"github.com/nbac/nbac/failsignal"
	"github.com/nbac/nbac/internal/protocol/quiescent"
	"github.com/nbac/nbac/qc"
)

// Mark is a set of facts about a participant.
type Mark uint8

// The numbers are part of the wire format.
const (
	VotedYes Mark = 1 << iota
	HasApplied
	IsDone

	// These stay with the node that notes them.
	enlisted // the decider has the descriptor on disk
	adopted  // an adopter's report stands in for the participant's Done
	blank    // the member has finished the transaction without its outcome

	shared = VotedYes | HasApplied | IsDone
)

// tx is this node's record of one transaction. What every step reads comes first.
type tx struct {
	id       ID
	desc     *Descriptor
	self     int    // index in desc.Members
	rank     int    // among the deciders, or -1
	marks    []Mark // by member
	branches []branch
	room     struct { // for those two, in the usual case
		marks    [8]Mark
		branches [1]branch
	}
	verdict Verdict // the decision
	vote    Verdict
	hold    uint64 // the record that its messages wait for

	asked, applied bool  // as a participant: the payloads have come; the resources have the outcome
	logged         bool  // its descriptor is in the log
	enlisted       bool  // and was forced there, for stateless participants
	wide, spared   bool  // the spare deciders have been brought in; one has been heard from
	outdated       bool  // a member speaks version 1, and expects to hear from all
	patient, told  bool  // no caller waits for Applied; the origin has said whether one does
	queued, paced  bool  // it waits for its turn to be retried; it has had to, as it is now
	lined          bool  // a queue of retries may point to it
	asking         bool  // the cluster, for its outcome
	gone           bool  // from the table
	stage          Stage // that its caller has been told of

	born, retryAt, ballotAt, wake time.Duration
	fs                            failsignal.Signal

	// In the table.
	shape        *shape
	slot         int
	older, newer *tx

	trace         []byte
	payloads      [][]byte // at the origin, by branch, until the decision
	order, voteAt uint64   // of the vote: among this node's, and in the log

	qc qc.Instance[Outcome]

	retries, tries int            // since it was last hurried, and since it was opened or decided
	tried, led     quiescent.Mark // at the last retry and the last ballot
	forced         *Verdict       // an operator's, on its way to the disk
	search         searchState
	missedAt       time.Duration // when it was found to be finished, and its outcome missed
	adopted        []bool        // by branch
}

// open makes the record of a transaction that this node is a member of.
func (n *Node) open(id ID, d *Descriptor) *tx {
	t := n.txs.blank()
	*t = tx{}
	marks, branches := t.room.marks[:0], t.room.branches[:0]
	t.id, t.desc, t.self, t.fs = id, d, d.index(n.cfg.Self.Log), failsignal.New(n.now+d.Timeout)
	t.marks, t.branches = append(marks, make([]Mark, len(d.Members))...), branches
	t.born, t.retryAt, t.ballotAt = n.now, n.now+n.cfg.Retry, never
	t.rank = d.Rank(t.self)
	for i, s := range d.Branches {
		if s.Member == t.self {
			t.branches = append(t.branches, branch{index: i, resource: n.resources[s.Resource]})
		}
	}
	n.startQC(t, qc.State[Outcome]{})
	n.txs.add(t)
	if t.decider() && t.shape.undecided == 1 {
		n.slowWatch.note(d)
	}
	n.watch(t)
	return t
}

func (n *Node) startQC(t *tx, saved qc.State[Outcome]) {
	if t.desc.Deciders == 0 {
		return
	}
	var err error
	t.qc, err = qc.New(qc.Config{
		Self: t.process(t.self), Deciders: t.desc.Deciders,
		Patience: n.cfg.Patience, Seed: n.cfg.Seed + t.id.Seq<<32,
		// Only the boot that the descriptor names may skip the force, so
		// every other boot knows that it may have lost an acceptance.
		Volatile: t.desc.OneWrite && n.named(t),
		Amnesiac: t.desc.OneWrite && !n.named(t),
	}, saved)
	if err != nil {
		n.halt("transaction %v: %w", t.id, err)
	}
}

func (t *tx) decided() bool     { return t.verdict.Outcome.Final() }
func (t *tx) decider() bool     { return t.rank >= 0 }
func (t *tx) participant() bool { return len(t.branches) > 0 }
func (t *tx) voted() bool       { return t.vote.Outcome.Final() }
func (t *tx) votedYes() bool    { return t.vote.Outcome == Committed }

// process returns a member's number in quittable consensus, where deciders come first.
func (t *tx) process(member int) int {
	if rank := t.desc.Rank(member); rank >= 0 {
		return rank
	}
	return t.desc.Deciders + member
}

// member is the inverse of process.
func (t *tx) member(process int) int {
	if process < t.desc.Deciders {
		return t.desc.deciders[process]
	}
	return process - t.desc.Deciders
}

// sharedMarks returns a copy of the marks that others may see.
func (t *tx) sharedMarks() []Mark {
	marks := make([]Mark, len(t.marks))
	for i, m := range t.marks {
		marks[i] = m & shared
	}
	return marks
}

func (t *tx) mark(member int, m Mark)     { t.marks[member] |= m }
func (t *tx) has(member int, m Mark) bool { return t.marks[member]&m != 0 }

// lacking returns the first participant without a mark, or -1.
func (t *tx) lacking(m Mark) int {
	for _, p := range t.desc.participants {
		if !t.has(p, m) {
			return p
		}
	}
	return -1
}
