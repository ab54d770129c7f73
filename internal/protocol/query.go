package protocol

import (
	"cmp"
	"slices"
	"time"

	"github.com/nbac/nbac/internal/protocol/quiescent"
	"github.com/nbac/nbac/qc"
)

// Evidence is what one node knows of a transaction.
type Evidence struct {
	Node     Member
	Verdict  Verdict     // Pending if it holds an undecided record
	Desc     *Descriptor // nil if it holds none
	Marks    []Mark
	Accepted qc.Acceptance[Outcome]
}

// Report is the cluster's answer to a query.
type Report struct {
	Token       uint64
	Tx          ID
	Verdict     Verdict // Unknown if none who answered knows, which never means Aborted
	Evidence    []Evidence
	Unreachable []string // members that did not answer, and might know
}

type query struct {
	Report
	thorough bool
	orphan   *Call // set if the sweep is asking
	waiting  []Member
	deadline time.Duration
	tried    quiescent.Mark
}

// Query asks the cluster about a transaction, and returns the token of the
// Report to come. Unless it is thorough, it ends at the first decision.
func (n *Node) Query(id ID, thorough bool) uint64 {
	return n.ask(id, &query{thorough: thorough})
}

func (n *Node) ask(id ID, q *query) uint64 {
	n.token++
	q.Token, q.Tx, q.deadline = n.token, id, n.now+n.cfg.VoteTimeout
	q.hear(n.cfg.Self, n.answer(&Message{Tx: id}))
	// The origin's own boot hears of a decision as soon as anyone.
	if q.thorough || id.Boot != n.cfg.Self.Boot || q.Verdict.Outcome != Pending {
		for _, p := range n.roster {
			q.waiting = append(q.waiting, p.Member)
		}
	}
	if !n.report(q) {
		n.resend(q)
		n.queries = append(n.queries, q)
		n.queryAt = min(n.queryAt, n.now+n.cfg.Retry)
	}
	return q.Token
}

// CancelQuery drops a query that nobody waits for any more.
func (n *Node) CancelQuery(token uint64) {
	n.queries = slices.DeleteFunc(n.queries, func(q *query) bool { return q.Token == token })
}

// Known returns the decision if this node has learned it, and otherwise Unknown.
func (n *Node) Known(id ID) Outcome {
	if t := n.find(id); t != nil {
		return t.verdict.Outcome
	}
	return n.retained(id).Outcome
}

// Pooled returns the descriptor, if anyone holds it, and every mark that anyone has seen.
func (r *Report) Pooled() (d *Descriptor, marks []Mark) {
	for _, e := range r.Evidence {
		if d == nil && e.Desc != nil {
			d, marks = e.Desc, make([]Mark, len(e.Marks))
		}
		for i := range min(len(e.Marks), len(marks)) {
			marks[i] |= e.Marks[i]
		}
	}
	return d, marks
}

// retained returns the outcome of a transaction that has no record.
func (n *Node) retained(id ID) Verdict {
	if k, ok := n.kept[id]; ok {
		return k.verdict
	}
	return n.outcomes.get(id)
}

func (n *Node) answer(q *Message) *Message {
	m := &Message{Kind: Answer, Tx: q.Tx, Token: q.Token}
	t := n.find(q.Tx)
	if t == nil {
		m.Verdict = n.retained(q.Tx)
		if q.Tx.Boot == n.cfg.Self.Boot && q.Tx.Seq-1 < n.seq && !n.forgotten(q.Tx) {
			m.Verdict.Outcome = Pending // begun, and not yet submitted
		}
		if m.Verdict.Outcome == Unknown {
			for _, p := range n.roster {
				m.Others = append(m.Others, p.Member)
			}
		}
		return m
	}
	m.Desc, m.Marks, m.Verdict = t.desc, slices.Clone(t.marks), t.verdict
	if t.hold <= n.synced { // evidence too must be on disk
		m.QC.Acceptance = t.qc.State().Accepted
		if t.votedYes() {
			m.Marks[t.self] |= VotedYes
		}
	}
	m.Verdict.Outcome = max(m.Verdict.Outcome, Pending)
	return m
}

func (q *query) hear(from Member, m *Message) {
	if !q.Verdict.Outcome.Final() && m.Verdict.Outcome > q.Verdict.Outcome {
		q.Verdict = m.Verdict
	}
	q.Evidence = append(q.Evidence, Evidence{from, m.Verdict, m.Desc, m.Marks, m.QC.Acceptance})
}

func (n *Node) onAnswer(from Member, m *Message) {
	i, ok := slices.BinarySearchFunc(n.queries, m.Token, func(q *query, token uint64) int { return cmp.Compare(q.Token, token) })
	if !ok || n.queries[i].Tx != m.Tx {
		return
	}
	q := n.queries[i]
	j := slices.IndexFunc(q.waiting, func(w Member) bool { return w.Log == from.Log })
	if j < 0 {
		return
	}
	q.waiting = slices.Delete(q.waiting, j, j+1)
	n.crossCheck(q.Tx, q.Evidence[0].Verdict, m.Verdict, from)
	q.hear(from, m)
	n.widen(q, m.Others)
	if n.report(q) {
		n.queries = slices.Delete(n.queries, i, i+1)
	}
}

// widen adds the members that an answer names and this node had not met, so
// that a newcomer does not take its own small view for the cluster.
func (n *Node) widen(q *query, others []Member) {
	for _, m := range others {
		if p := n.peer(m.Name); p != nil {
			m = p.Member
		}
		asked := slices.ContainsFunc(q.waiting, func(w Member) bool { return w.Name == m.Name }) ||
			slices.ContainsFunc(q.Evidence, func(e Evidence) bool { return e.Node.Name == m.Name })
		if !asked && !n.evictions.has(m.Log) && len(q.waiting) < maxRoster {
			q.waiting, q.tried = append(q.waiting, m), 0
		}
	}
}

func (n *Node) resend(q *query) {
	for _, m := range q.waiting {
		if n.heartbeats.Risen(m.Log, q.tried) {
			n.post(m.Log, &Message{Kind: Query, Tx: q.Tx, Token: q.Token}, 0)
		}
	}
	q.tried = n.heartbeats.Mark()
}

func (n *Node) retryQueries() {
	n.queries, n.queryAt = slices.DeleteFunc(n.queries, n.report), never
	for _, q := range n.queries {
		n.resend(q)
		n.queryAt = n.now + n.cfg.Retry
	}
}

// report ends a query if it has nothing left to wait for.
func (n *Node) report(q *query) bool {
	settled := q.Verdict.Outcome.Final() && !q.thorough
	awaited := func(m Member) bool { return n.mayAnswer(m) || n.peer(m.Name) == nil && n.now < n.cfg.VoteTimeout }
	if !settled && n.now < q.deadline && slices.ContainsFunc(q.waiting, awaited) {
		return false
	}
	for _, m := range q.waiting {
		q.Unreachable = append(q.Unreachable, m.Name)
	}
	if q.orphan != nil {
		n.resolveOrphan(*q.orphan, q.Verdict.Outcome)
	} else {
		n.work.Reports = append(n.work.Reports, q.Report)
	}
	return true
}

func (n *Node) mayAnswer(m Member) bool {
	p := n.peer(m.Name)
	return p != nil && p.Log == m.Log && (p.alive() || n.expected(p))
}
