package protocol

import (
	"time"

	"github.com/nbac/nbac/failsignal"
	"github.com/nbac/nbac/internal/protocol/quiescent"
	"github.com/nbac/nbac/qc"
)

// Mark is a set of facts about a member of a transaction.
type Mark uint8

// The numbers are part of the wire format.
const (
	VotedYes   Mark = 1 << iota // Its Yes is on disk.
	HasApplied                  // Its resources have the outcome.
	IsDone                      // So has its disk.

	// These stay with the node that notes them.
	enlisted      // The decider has the descriptor on disk.
	adopted       // An adopter's report stands in for the participant's Done.
	tombstoneOnly // The member has finished the transaction without its outcome.

	sharedMarks = VotedYes | HasApplied | IsDone
)

// tx is this node's record of one transaction. It stays in the table from the
// first news of the transaction until a tombstone takes its place.
type tx struct {
	id   ID
	desc *Descriptor
	// self is this node's index in desc.Members.
	self int
	// rank is this node's place among the deciders, or -1.
	rank int
	// namesThisBoot says that the descriptor names this very boot, and not an
	// earlier one of its log.
	namesThisBoot bool
	// begunHere says that this very boot is the origin.
	begunHere bool
	// born is when this boot first heard of the transaction.
	born time.Duration

	// marks has what this node knows of each member.
	marks []Mark
	// verdict is the decision, once this node has learned it. It never changes then.
	verdict Verdict
	// fs is the failure signal, which ends the wait for votes.
	fs failsignal.Signal
	// audience says which members this node speaks to.
	audience audience
	// caller says whether the origin's caller waits for the outcome to be applied.
	caller callerState
	// trace is the caller's trace context, until the outcome is applied.
	trace []byte

	// logged says that the descriptor is in the log, though perhaps not yet on disk.
	logged bool
	// hold is the number of the record that messages about the transaction wait for.
	hold uint64

	asOrigin      originState
	asParticipant participantState
	asDecider     deciderState
	retry         retryState
	entry         tableEntry

	// adopted says, by branch, that an adopter has reported on it. It is nil until one has.
	adopted []bool
	// room backs marks and branches in the usual case, which saves two allocations.
	room struct {
		marks    [8]Mark
		branches [1]branch
	}
}

// audience says which members a node speaks to about a transaction (see spare.go).
type audience uint8

const (
	// activeOnly leaves the spare deciders out, since nothing has gone wrong.
	activeOnly audience = iota
	// withSpares follows any sign of trouble.
	withSpares
	// withOldMembers is withSpares for a member that speaks version 1. That one
	// also needs every report, each in a message of its own.
	withOldMembers
)

// callerState says whether the origin's caller waits for the outcome to be applied.
type callerState uint8

const (
	callerUnknown callerState = iota // The origin has not said, so this node reports in case it does.
	callerPatient                    // It does not wait, though it may yet begin to.
	callerWaiting                    // It waits.
)

// originState is what only the boot that began a transaction keeps.
type originState struct {
	// payloads are by branch. They are kept until the decision, for a participant that asks again.
	payloads [][]byte
	// stage is the last that the caller has been told of.
	stage Stage
	// spareHeard says that a spare decider has taken part in the decision.
	spareHeard bool
}

// participantPhase is how far a participant's branches have come, as a whole.
type participantPhase uint8

const (
	awaitingPayloads participantPhase = iota // No Prepare has come to this boot.
	holdingPayloads                          // It has, and the outcome is not yet applied.
	outcomeApplied                           // Every resource has the outcome.
)

// participantState is what a node with a branch keeps.
type participantState struct {
	branches []branch
	phase    participantPhase
	// vote is cast at most once, by any boot of this log (rule 3).
	vote Verdict
	// voteOrder orders this node's votes, so that a restart takes locks in the same order.
	voteOrder uint64
	// voteRecord is the number of the record that holds the vote.
	voteRecord uint64
}

// deciderState is a node's part in quittable consensus. A member that is no
// decider has one too, and only learns through it.
type deciderState struct {
	qc qc.Instance[Outcome]
	// enlisted says that the descriptor has gone to the log for a stateless member, which is told so.
	enlisted bool
	// ballotAt is when it is this node's turn to lead a ballot.
	ballotAt time.Duration
	// lastLed is the point among heartbeats at which it last did.
	lastLed quiescent.Mark
	// forcing is an operator's verdict that is on its way to the disk, or nil.
	forcing *Verdict
}

func (t *tx) decided() bool       { return t.verdict.Outcome.Final() }
func (t *tx) isDecider() bool     { return t.rank >= 0 }
func (t *tx) isParticipant() bool { return len(t.asParticipant.branches) > 0 }
func (t *tx) voted() bool         { return t.asParticipant.vote.Outcome.Final() }
func (t *tx) votedYes() bool      { return t.asParticipant.vote.Outcome == Committed }
func (t *tx) hasPayloads() bool   { return t.asParticipant.phase == holdingPayloads }
func (t *tx) applied() bool       { return t.asParticipant.phase == outcomeApplied }
func (t *tx) wide() bool          { return t.audience != activeOnly }

// process returns a member's number in quittable consensus, where deciders come first.
func (t *tx) process(member int) int {
	rank := t.desc.Rank(member)
	if rank >= 0 {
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
		marks[i] = m & sharedMarks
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
