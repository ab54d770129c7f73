package protocol

import (
	"slices"

	"github.com/nbac/nbac/internal/protocol/query"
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

// inquiry is a Report in the making.
type inquiry struct {
	Report
	thorough bool
	orphan   *Call // set if the sweep is asking
}

func (r *Report) hear(from Member, m *Message) {
	if !r.Verdict.Outcome.Final() && m.Verdict.Outcome > r.Verdict.Outcome {
		r.Verdict = m.Verdict
	}
	r.Evidence = append(r.Evidence, Evidence{from, m.Verdict, m.Desc, m.Marks, m.QC.Acceptance})
}

// Query asks the cluster about a transaction, and returns the token of the
// Report to come. Unless it is thorough, it ends at the first decision.
func (n *Node) Query(id ID, thorough bool) uint64 {
	return n.ask(inquiry{Report: Report{Tx: id}, thorough: thorough})
}

func (n *Node) ask(in inquiry) uint64 {
	in.hear(n.cfg.Self, n.answer(&Message{Tx: in.Tx}))
	q := n.queries.Open(n.cfg.Self.Name, in, n.now+n.cfg.VoteTimeout)
	// The origin's own boot hears of a decision as soon as anyone.
	if in.thorough || in.Tx.Boot != n.cfg.Self.Boot || in.Verdict.Outcome != Pending {
		for p := range n.roster.All() {
			q.Add(p.Member)
		}
	}
	if !n.report(q) {
		n.resend(q)
	}
	return q.Token
}

// CancelQuery drops a query that nobody waits for any more.
func (n *Node) CancelQuery(token uint64) {
	n.queries.Close(token)
}

// Known returns the decision if this node has learned it, and otherwise Unknown.
func (n *Node) Known(id ID) Outcome {
	if t := n.txs.find(id); t != nil {
		return t.verdict.Outcome
	}
	return n.archive.Verdict(id).Outcome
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

func (n *Node) answer(q *Message) *Message {
	m := &Message{Kind: Answer, Tx: q.Tx, Token: q.Token}
	t := n.txs.find(q.Tx)
	if t == nil {
		m.Verdict = n.archive.Verdict(q.Tx)
		if q.Tx.Boot == n.cfg.Self.Boot && q.Tx.Seq-1 < n.seq && !n.archive.Finished(q.Tx) {
			m.Verdict.Outcome = Pending // begun, and not yet submitted
		}
		if m.Verdict.Outcome == Unknown {
			for p := range n.roster.All() {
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

func (n *Node) onAnswer(from Member, m *Message) {
	q := n.queries.Find(m.Token)
	if q == nil || q.Gathered.Tx != m.Tx || !q.Heard(from) {
		return
	}
	n.crossCheck(m.Tx, q.Gathered.Evidence[0].Verdict, m.Verdict, from)
	q.Gathered.hear(from, m)
	// A newcomer must not take its own small view for the cluster.
	for _, other := range m.Others {
		if p, ok := n.roster.Named(other.Name); ok {
			other = p.Member
		}
		if !n.evictions.has(other.Log) {
			q.Add(other)
		}
	}
	n.report(q)
}

func (n *Node) resend(q *query.Query[inquiry]) {
	for _, log := range q.Due(&n.roster.Heartbeats) {
		n.post(log, &Message{Kind: Query, Tx: q.Gathered.Tx, Token: q.Token}, 0)
	}
	n.queryAt = min(n.queryAt, n.now+n.cfg.Retry)
}

func (n *Node) retryQueries() {
	n.queryAt = never
	for _, q := range slices.DeleteFunc(n.queries.All(), n.report) {
		n.resend(q)
	}
}

// report ends a query if it has nothing left to wait for.
func (n *Node) report(q *query.Query[inquiry]) bool {
	in := &q.Gathered
	if (!in.Verdict.Outcome.Final() || in.thorough) && q.Hopeful(&n.roster, n.now) {
		return false
	}
	n.queries.Close(q.Token)
	if in.Token, in.Unreachable = q.Token, q.Silent(); in.orphan != nil {
		n.resolveOrphan(*in.orphan, in.Verdict.Outcome)
	} else {
		n.work.Reports = append(n.work.Reports, in.Report)
	}
	return true
}
