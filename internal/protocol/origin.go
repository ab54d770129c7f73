package protocol

import (
	"time"

	"github.com/nbac/nbac/internal/protocol/roster"
	"github.com/nbac/nbac/internal/protocol/txn"
)

// Branch is a caller's request for one branch.
type Branch struct {
	Node, Resource string
	Payload        []byte
}

// Proposal is a transaction as its caller gives it, within the limits of the formats.
type Proposal struct {
	Tx       ID
	Branches []Branch
	Trace    []byte
	Timeout  time.Duration
	// Patient says that the caller will not wait for the outcome to be applied, unless it calls Await.
	Patient bool
	// Early says that the node has yet to try all its peers, and the caller can wait.
	Early bool
}

// Refusal says why a proposal cannot be sent.
type Refusal struct {
	Verdict
	// Wait says that a member which has not been seen yet could change the answer.
	Wait bool
}

// ids follows the IDs that the host gives out, whose counters start at 1.
type ids struct {
	// skip is Config.SkipIDs.
	skip func(last uint64) uint64
	// begun is the last counter that has been given out.
	begun uint64
	// admitted is the last before a drain began. The host refuses the rest.
	admitted uint64
	// unsent counts those up to there that are neither submitted nor withdrawn.
	unsent int
	// closed says that a drain has begun.
	closed bool
}

func (s *ids) noteBegun(last uint64) {
	s.begun = last
	if !s.closed {
		s.unsent += int(last - s.admitted)
		s.admitted = last
	}
}

// next gives out a counter, for a host that does not count them itself.
func (s *ids) next() uint64 {
	s.noteBegun(s.begun + 1)
	return s.begun
}

// skipTo has no more counters given out up to last. It returns those that this passes over, if any.
func (s *ids) skipTo(last uint64) (skipped txn.Run, anySkipped bool) {
	if s.skip != nil {
		s.noteBegun(s.skip(last))
	}
	if s.begun >= last {
		return txn.Run{}, false
	}
	skipped = txn.Run{First: s.begun + 1, Last: last}
	s.begun = last
	if !s.closed {
		s.admitted = last
	}
	return skipped, true
}

// noteSent takes an ID that has been submitted or withdrawn.
func (s *ids) noteSent(id ID) {
	if id.Seq <= s.admitted {
		s.unsent--
	}
}

func (s *ids) givenOut(counter uint64) bool { return counter >= 1 && counter <= s.begun }
func (s *ids) last() uint64                 { return s.begun }
func (s *ids) anyUnsent() bool              { return s.unsent > 0 }
func (s *ids) close()                       { s.closed = true }

// submitter is the origin's role. It sends a transaction on its way, and tells
// the caller how far it has come. In between, the origin is one member among
// others, and has no say of its own in the outcome (rule 1).
type submitter struct {
	clock    *clock
	gate     *gate
	txs      *table
	roster   *roster.Roster
	ids      *ids
	planner  *planner
	reserver *reserver
	notices  sink[Notice]

	spares spareTimer
}

// plan fixes a proposal's descriptor. After a Refusal nothing has happened.
func (s *submitter) plan(p *Proposal) (*Descriptor, *Refusal) {
	desc, refusal := s.planner.plan(p)
	if desc != nil {
		s.ids.noteSent(p.Tx)
		s.reserver.onSubmitted(p.Tx)
	}
	return desc, refusal
}

// planWithdrawal returns a descriptor of the branches that can be told of a withdrawal, or nil.
func (s *submitter) planWithdrawal(id ID, branches []Branch) *Descriptor {
	s.ids.noteSent(id)
	return s.planner.planWithdrawal(branches)
}

// announce sends each participant its payloads, and each witness the descriptor.
func (s *submitter) announce(t *tx, p *Proposal) {
	t.trace = p.Trace
	if p.Patient {
		t.caller = callerPatient
	}
	t.asOrigin.payloads = make([][]byte, len(p.Branches))
	for i, b := range p.Branches {
		t.asOrigin.payloads[i] = b.Payload
	}
	for _, member := range t.desc.participants {
		s.sendPrepare(t, member)
	}
	// Witnesses hear now, or a branch that is prepared just before all who know
	// of it die could never be ended.
	news := Message{Kind: Enlist}
	if t.audience == withOldMembers {
		news.Kind = Ask
	}
	for _, member := range t.desc.deciders {
		if member != origin && !t.desc.Participates(member) {
			s.gate.send(t, member, &news)
		}
	}
	if !t.wide() && t.desc.Deciders > 1 {
		s.spares.start(t)
	}
}

// announceWithdrawal tells the members, since work may have been done for them under the ID.
func (s *submitter) announceWithdrawal(t *tx) {
	s.gate.sendAll(t, &Message{Kind: Decided, Verdict: t.verdict})
}

// sendPrepare sends a participant the payloads of its branches, while they are kept.
func (s *submitter) sendPrepare(t *tx, member int) {
	payloads := t.asOrigin.payloads
	if payloads == nil {
		return
	}
	m := Message{Kind: Prepare, Trace: t.trace}
	for i, seat := range t.desc.Branches {
		switch {
		case seat.Member != member:
		case m.Payloads == nil: // A single branch needs no list of its own.
			m.Payloads = payloads[i : i+1 : i+1]
		default:
			m.Payloads = append(m.Payloads, payloads[i])
		}
	}
	s.gate.send(t, member, &m)
}

// onChosen follows a decision that the origin has counted the acceptances for.
func (s *submitter) onChosen(t *tx) {
	s.tellParticipants(t)
	s.spares.stop(t, s.clock.now)
}

// tellParticipants brings them the decision, since acceptances may not reach them.
func (s *submitter) tellParticipants(t *tx) {
	m := Message{Kind: Decided, Verdict: t.verdict}
	m.Patient = t.caller == callerPatient && t.audience != withOldMembers
	for _, p := range t.desc.participants {
		if p != origin && !t.has(p, HasApplied) {
			s.gate.send(t, p, &m)
		}
	}
}

// await notes that a patient caller waits for the outcome to be applied after all.
func (s *submitter) await(id ID) {
	t := s.txs.find(id)
	if t == nil || t.caller != callerPatient {
		return
	}
	t.caller = callerWaiting
	if t.decided() {
		s.tellParticipants(t)
	}
}

// notify tells the caller how far a decided transaction has come.
func (s *submitter) notify(t *tx) {
	if !t.begunHere {
		return
	}
	stage := StageApplied
	for _, p := range t.desc.participants {
		if t.has(p, HasApplied) {
			continue
		}
		if s.roster.Trusted(t.desc.Members[p]) {
			stage = StageDecided
			break
		}
		stage = StageSettled
	}
	s.reach(t, stage)
}

// onForget releases a caller that is still waiting.
func (s *submitter) onForget(t *tx) {
	if t.asOrigin.stage < StageApplied {
		s.reach(t, StageGone)
	}
}

// onForgetUnsent tells the caller of a transaction that nobody else has heard of.
func (s *submitter) onForgetUnsent(id ID, v Verdict) { s.notices.add(Notice{id, StageApplied, v}) }

func (s *submitter) reach(t *tx, stage Stage) {
	if stage > t.asOrigin.stage {
		t.asOrigin.stage = stage
		s.notices.add(Notice{t.id, stage, t.verdict})
	}
}

func (s *submitter) next() time.Duration { return s.spares.next() }

// advance calls the spare deciders in for the transactions that are slower than
// usual, so that one slow disk does not set the pace.
func (s *submitter) advance() {
	for s.spares.next() <= s.clock.now {
		t := s.txs.find(s.spares.pop())
		if t == nil || t.decided() || t.wide() {
			continue
		}
		t.widen(s.gate)
		for member := origin + 1; member < len(t.desc.Members); member++ {
			s.gate.send(t, member, &Message{Kind: Ask})
		}
	}
}
