package protocol

import (
	"slices"
	"time"

	"github.com/nbac/nbac/internal/protocol/archive"
	"github.com/nbac/nbac/internal/protocol/query"
	"github.com/nbac/nbac/internal/protocol/roster"
)

// Purpose says why the cluster is asked, and so whom to ask and when to stop.
type Purpose uint8

// The purposes of a Query.
const (
	ForOutcome  Purpose = iota // It ends at the first decision.
	ForEvidence                // Every member is heard.
	ForWork                    // It asks whether work is still wanted, so a live origin's word is enough.

	forRecord   // A record is undecided, and some of its members have left.
	forSweep    // A sweep has found a prepared branch.
	forEviction // An operator wants the lost logs of a name.
)

// inquiry is a Report in the making.
type inquiry struct {
	Report
	purpose Purpose
	// name is that of the resource that is swept, or of the member that is sought.
	name string
	// key is the branch that a sweep has found.
	key Key
	// lost has the logs that have been found for an eviction.
	lost []Eviction
}

// inquiries puts questions to the cluster, and answers those of others. It
// changes no record, and an answer never says more than the disk will stand by.
type inquiries struct {
	cfg          *Config
	clock        *clock
	log          *logWriter
	gate         *gate
	alarms       *alarms
	txs          *table
	roster       *roster.Roster
	archive      *archive.Archive
	ids          *ids
	evictions    *evictions
	reservations *reservations

	// open has the inquiries under way, and ended those whose results have yet to be taken.
	open  query.Set[inquiry]
	ended []inquiry
	// at is when to ask again.
	at time.Duration
}

// ask starts an inquiry, and returns the number of its request.
func (s *inquiries) ask(in inquiry) uint64 {
	q := s.open.Open(s.cfg.Self.Name, in, s.clock.now+s.cfg.VoteTimeout)
	s.hear(q, s.cfg.Self, s.answer(s.cfg.Self, s.question(q)))
	s.chooseWhomToAsk(q)
	if !s.end(q) {
		s.resend(q)
	}
	return q.Request
}

// chooseWhomToAsk picks the members that may know. Only those with a disk
// remember, and the origin alone knows of what it has not submitted.
func (s *inquiries) chooseWhomToAsk(q *query.Query[inquiry]) {
	in := &q.Gathered
	source, known := s.roster.ByBoot(in.Tx.Boot)
	originAlive := known && !source.Suspected
	if originAlive {
		q.Add(source.Member)
	}
	// The origin's own boot hears of a decision as soon as anyone.
	pendingHere := in.Tx.Boot == s.cfg.Self.Boot && in.Verdict.Outcome == Pending
	switch {
	case in.purpose == ForWork && originAlive:
	case pendingHere && in.purpose != ForEvidence && in.purpose != forRecord:
	case in.purpose == forEviction:
		for p := range s.roster.Present {
			goneForGood := p.Stateless() && p.Suspected
			if !goneForGood && !p.Lacks(roster.EvictionSearch) {
				q.Add(p.Member)
			}
		}
	default:
		for p := range s.roster.OutcomeHolders {
			q.Add(p.Member)
		}
	}
	t := s.txs.find(in.Tx)
	if t == nil || !t.missed() {
		return
	}
	// A stateless participant that is still up knows too.
	for _, m := range t.desc.Members {
		if s.roster.Trusted(m) {
			q.Add(m)
		}
	}
}

// cancel drops an inquiry that nobody waits for any more.
func (s *inquiries) cancel(request uint64) { s.open.Close(request) }

func (s *inquiries) question(q *query.Query[inquiry]) *Message {
	if q.Gathered.purpose == forEviction {
		return &Message{Kind: Seek, Rare: &Rare{Request: q.Request, Name: q.Gathered.name}}
	}
	return &Message{Kind: Query, Tx: q.Gathered.Tx, Rare: &Rare{Request: q.Request}}
}

func (s *inquiries) onQuestion(from Member, question *Message) {
	s.gate.post(from.Log, s.answer(from, question), 0)
}

func (s *inquiries) answer(asker Member, q *Message) *Message {
	if q.Kind == Seek {
		return &Message{Kind: Found, Rare: &Rare{Request: q.Request, Evicted: s.evictions.lost(q.Name)}}
	}
	m := &Message{Kind: Answer, Tx: q.Tx, Rare: &Rare{Request: q.Request}}
	t := s.txs.find(q.Tx)
	switch {
	case t == nil && s.unsent(q.Tx):
		m.Verdict = s.archive.Verdict(q.Tx)
		m.Verdict.Outcome = Pending
	case t == nil:
		s.answerFromArchive(m)
		s.addStub(m, s.reservations.stubOf(q.Tx))
	case t.beyondBallots(s.roster):
		s.answerFromArchive(m)
	case t.desc.IsStub():
		// It does not answer Pending, so that the branch is reported if no majority comes.
		s.answerFromArchive(m)
		s.addStub(m, t.desc)
	default:
		s.answerFromRecord(m, t)
	}
	if m.Desc != nil && asker != s.cfg.Self && !m.Desc.readableBy(s.roster, asker.Log) {
		m.Desc = nil
		m.Marks = nil
	}
	return m
}

// unsent reports whether an ID that has no record is one that this boot has yet to submit.
func (s *inquiries) unsent(id ID) bool {
	return id.Boot == s.cfg.Self.Boot && s.ids.givenOut(id.Seq) && !s.archive.Finished(id)
}

// answerFromArchive gives the outcome, or else names others to ask. Absence never means Abort.
func (s *inquiries) answerFromArchive(m *Message) {
	m.Verdict = s.archive.Verdict(m.Tx)
	if m.Verdict.Outcome == Unknown {
		for p := range s.roster.OutcomeHolders {
			m.Others = append(m.Others, p.Member)
		}
	}
}

// addStub tells an operator which deciders a ballot on the ID alone would need.
func (s *inquiries) addStub(m *Message, stub *Descriptor) {
	if stub != nil && m.Verdict.Outcome == Unknown && !s.archive.Finished(m.Tx) {
		m.Desc = stub
		m.Marks = make([]Mark, len(stub.Members))
	}
}

// answerFromRecord gives an operator's evidence too, as far as it is on disk.
func (s *inquiries) answerFromRecord(m *Message, t *tx) {
	m.Desc = t.desc
	m.Marks = t.sharedMarks()
	m.Marks[t.self] &^= VotedYes
	if t.votedYes() && s.log.onDisk(t.asParticipant.voteRecord) {
		m.Marks[t.self] |= VotedYes
	}
	if s.log.onDisk(t.hold) {
		m.QC.Acceptance = t.asDecider.qc.State().Accepted
	}
	m.Verdict = t.verdict
	if !t.decided() {
		m.Verdict = s.archive.Verdict(t.id) // A handoff may have brought it.
	}
	m.Verdict.Outcome = max(m.Verdict.Outcome, Pending)
}

func (s *inquiries) onAnswer(from Member, m *Message) {
	q := s.open.Find(m.Request)
	if q == nil {
		return
	}
	fits := q.Gathered.Tx == m.Tx && (m.Kind == Found) == (q.Gathered.purpose == forEviction)
	if !fits || !q.Heard(from) {
		return
	}
	own := q.Gathered.Evidence[0]
	s.alarms.crossCheck(m.Tx, own.Verdict, m.Verdict, from)
	s.hear(q, from, m)
	// A newcomer must not take its own small view for the cluster.
	for _, other := range m.Others {
		p, known := s.roster.Named(other.Name)
		if known && !p.Left {
			other = p.Member
		}
		handedOn := s.roster.Left(other) && !s.roster.MayHaveTakenOutcomes(other.Log)
		if !s.evictions.has(other.Log) && !handedOn {
			q.Add(other)
		}
	}
	s.end(q)
}

func (s *inquiries) hear(q *query.Query[inquiry], from Member, m *Message) {
	in := &q.Gathered
	in.hear(from, m)
	for _, e := range m.Evicted {
		if !slices.Contains(in.lost, e) {
			in.lost = append(in.lost, e)
		}
	}
}

func (s *inquiries) resend(q *query.Query[inquiry]) {
	for _, log := range q.Due(&s.roster.Heartbeats) {
		s.gate.post(log, s.question(q), 0)
	}
	s.at = min(s.at, s.clock.now+s.cfg.Retry)
}

func (s *inquiries) next() time.Duration { return s.at }
func (s *inquiries) hurry()              { s.at = s.clock.now }

func (s *inquiries) advance() {
	if s.clock.now < s.at {
		return
	}
	s.at = never
	for _, q := range s.open.All() {
		if !s.end(q) {
			s.resend(q)
		}
	}
}

// end ends an inquiry if it has nothing left to wait for, and reports whether it did.
func (s *inquiries) end(q *query.Query[inquiry]) bool {
	in := q.Gathered
	wantsMore := !in.Verdict.Outcome.Final() || in.purpose == ForEvidence
	if wantsMore && q.Hopeful(s.roster, s.clock.now) {
		return false
	}
	s.open.Close(q.Request)
	in.Request = q.Request
	in.Unreachable = q.Silent()
	// What another member has lost sight of may be up.
	in.lost = slices.DeleteFunc(in.lost, func(e Eviction) bool { return !s.evictions.evictable(e.Log) })
	s.ended = append(s.ended, in)
	return true
}

func (s *inquiries) anyEnded() bool { return len(s.ended) > 0 }

// takeEnded returns the inquiries that have ended since the last call.
func (s *inquiries) takeEnded() []inquiry {
	ended := s.ended
	s.ended = nil
	return ended
}
