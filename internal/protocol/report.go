package protocol

import "github.com/nbac/nbac/qc"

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
	Request     uint64
	Tx          ID
	Verdict     Verdict // Unknown if none who answered knows, which never means Aborted
	Evidence    []Evidence
	Unreachable []string // members that did not answer, and might know
	// stub names the deciders that could still choose an outcome on the ID alone, or is nil.
	stub *Descriptor
}

// Pooled returns the descriptor, if anyone holds it, and every mark that anyone has seen.
func (r *Report) Pooled() (d *Descriptor, marks []Mark) {
	for _, e := range r.Evidence {
		if d == nil && e.Desc != nil {
			d = e.Desc
			marks = make([]Mark, len(e.Marks))
		}
		for i := range min(len(e.Marks), len(marks)) {
			marks[i] |= e.Marks[i]
		}
	}
	return d, marks
}

func (r *Report) hear(from Member, m *Message) {
	if !r.Verdict.Outcome.Final() && m.Verdict.Outcome > r.Verdict.Outcome {
		r.Verdict = m.Verdict
	}
	if m.Desc != nil && m.Desc.IsStub() {
		r.stub = m.Desc
		r.Evidence = append(r.Evidence, Evidence{Node: from, Verdict: m.Verdict})
		return
	}
	r.Evidence = append(r.Evidence, Evidence{from, m.Verdict, m.Desc, m.Marks, m.QC.Acceptance})
}

// Search is the cluster's answer to Seek.
type Search struct {
	Request     uint64
	Lost        []Eviction
	Unreachable []string
}
