package protocol

import (
	"slices"
	"time"

	"github.com/nbac/nbac/internal/protocol/query"
)

// Purpose says why the cluster is asked, and so whom to ask and when to stop.
type Purpose uint8

// The purposes of a Query.
const (
	ForOutcome  Purpose = iota // it ends at the first decision
	ForEvidence                // every member is heard
	ForWork                    // to learn whether work is still wanted: a live origin's word is enough

	forRecord   // an undecided one, some of whose members have left
	forSweep    // a prepared branch
	forEviction // the lost logs of a name
)

// inquiry is a Report in the making.
type inquiry struct {
	Report
	purpose Purpose
	name    string // of the resource that is swept, or of the member that is sought
	key     Key
	lost    []Eviction
}

// inquiries puts questions to the cluster, and answers those of others.
type inquiries struct {
	*env
	evictions *evictions
	open      query.Set[inquiry]
	ended     []inquiry
	at        time.Duration
}

// ask starts an inquiry, and returns its token. Only members with a disk
// remember, and the origin alone knows of what it has not submitted.
func (s *inquiries) ask(in inquiry) uint64 {
	q := s.open.Open(s.cfg.Self.Name, in, s.now+s.cfg.VoteTimeout)
	s.hear(q, s.cfg.Self, s.answer(s.question(q)))
	source, known := s.roster.ByBoot(in.Tx.Boot)
	alive := known && !source.Suspected
	if alive {
		q.Add(source.Member)
	}
	switch {
	case in.purpose == ForWork && alive:
	case in.purpose != ForEvidence && in.purpose != forRecord && in.Tx.Boot == s.cfg.Self.Boot && q.Gathered.Verdict.Outcome == Pending:
		// The origin's own boot hears of a decision as soon as anyone.
	case in.purpose == forEviction:
		for p := range s.roster.Present {
			if p.Wire != 1 && (!p.Stateless() || !p.Suspected) {
				q.Add(p.Member)
			}
		}
	default:
		for p := range s.roster.OutcomeHolders {
			q.Add(p.Member)
		}
	}
	if t := s.txs.find(in.Tx); t != nil && t.missed() {
		// A stateless participant that is still up knows too.
		for _, m := range t.desc.Members {
			if s.roster.Trusted(m) {
				q.Add(m)
			}
		}
	}
	if !s.end(q) {
		s.resend(q)
	}
	return q.Request
}

func (s *inquiries) question(q *query.Query[inquiry]) *Message {
	if q.Gathered.purpose == forEviction {
		return &Message{Kind: Seek, Token: q.Request, Rare: &Rare{Name: q.Gathered.name}}
	}
	return &Message{Kind: Query, Token: q.Request, Tx: q.Gathered.Tx}
}

func (s *inquiries) onQuestion(from Member, question *Message) {
	m := s.answer(question)
	if m.Kind == Answer && m.Version() > 1 && s.roster.Outdated(from.Log) {
		m.Desc, m.Marks = nil, nil
	}
	s.post(from.Log, m, 0)
}

func (s *inquiries) answer(q *Message) *Message {
	if q.Kind == Seek {
		return &Message{Kind: Found, Token: q.Token, Rare: &Rare{Evicted: s.evictions.lost(q.Name)}}
	}
	m := &Message{Kind: Answer, Tx: q.Tx, Token: q.Token, Rare: new(Rare)}
	t := s.txs.find(q.Tx)
	if t == nil || t.missed() && !s.ballotPossible(t) {
		m.Verdict = s.archive.Verdict(q.Tx)
		if q.Tx.Boot == s.cfg.Self.Boot && q.Tx.Seq-1 < s.begun && !s.archive.Finished(q.Tx) && t == nil {
			m.Verdict.Outcome = Pending // begun, and not yet submitted
		}
		if m.Verdict.Outcome == Unknown {
			for p := range s.roster.OutcomeHolders {
				m.Others = append(m.Others, p.Member)
			}
		}
		return m
	}
	m.Desc, m.Marks, m.Verdict = t.desc, t.sharedMarks(), t.verdict
	if t.hold <= s.synced { // evidence too must be on disk
		m.QC.Acceptance = t.qc.State().Accepted
	}
	if m.Marks[t.self] &^= VotedYes; t.votedYes() && t.voteAt <= s.synced {
		m.Marks[t.self] |= VotedYes
	}
	if !t.decided() {
		m.Verdict = s.archive.Verdict(q.Tx) // it may have been inherited
	}
	m.Verdict.Outcome = max(m.Verdict.Outcome, Pending)
	return m
}

func (s *inquiries) onAnswer(from Member, m *Message) {
	q := s.open.Find(m.Token)
	if q == nil || q.Gathered.Tx != m.Tx || (m.Kind == Found) != (q.Gathered.purpose == forEviction) || !q.Heard(from) {
		return
	}
	s.crossCheck(m.Tx, q.Gathered.Evidence[0].Verdict, m.Verdict, from)
	s.hear(q, from, m)
	// A newcomer must not take its own small view for the cluster.
	for _, other := range m.Others {
		if p, ok := s.roster.Named(other.Name); ok && !p.Left {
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
		s.post(log, s.question(q), 0)
	}
	s.at = min(s.at, s.now+s.cfg.Retry)
}

func (s *inquiries) advance() {
	if s.now < s.at {
		return
	}
	s.at = never
	for _, q := range slices.DeleteFunc(s.open.All(), s.end) {
		s.resend(q)
	}
}

// end ends an inquiry if it has nothing left to wait for.
func (s *inquiries) end(q *query.Query[inquiry]) bool {
	in := q.Gathered
	if (!in.Verdict.Outcome.Final() || in.purpose == ForEvidence) && q.Hopeful(&s.roster, s.now) {
		return false
	}
	s.open.Close(q.Request)
	in.Request, in.Unreachable = q.Request, q.Silent()
	// What another member has lost sight of may be up.
	in.lost = slices.DeleteFunc(in.lost, func(e Eviction) bool { return !s.evictions.evictable(e.Log) })
	s.ended = append(s.ended, in)
	return true
}

// take returns the inquiries that have ended since the last call.
func (s *inquiries) take() (ended []inquiry) {
	ended, s.ended = s.ended, nil
	return ended
}
