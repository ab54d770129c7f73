package reduce

import (
	"cmp"

	"github.com/nbac/nbac/psi"
)

// Quittable is Figure 2 at one process. To propose, the caller sends its
// proposal to every process, itself too, and only then votes Yes in one
// instance of NBAC (lines 1 and 2). So a Commit proves that every proposal is
// on its way, and an Abort proves a failure.
//
// As in the paper, a proposal that was sent must arrive even if its sender
// then crashes. Otherwise line 6 can wait for ever.
type Quittable[V cmp.Ordered] struct {
	all, heard         psi.Set
	smallest           V
	committed, aborted bool
}

// NewQuittable returns one of n processes, from 1 to [psi.MaxProcesses].
func NewQuittable[V cmp.Ordered](n int) Quittable[V] { return Quittable[V]{all: everyone(n)} }

// Receive takes a process's proposal. Only its first counts.
func (q *Quittable[V]) Receive(from int, proposal V) {
	if !q.all.Has(from) || q.heard.Has(from) {
		return
	}
	if q.heard == 0 || cmp.Less(proposal, q.smallest) {
		q.smallest = proposal
	}
	q.heard = q.heard.With(from)
}

// Decided takes the outcome of the NBAC: d in line 2. Only the first counts.
func (q *Quittable[V]) Decided(commit bool) {
	if !q.committed && !q.aborted {
		q.committed = commit
		q.aborted = !commit
	}
}

// Decision returns a value or Quit, once ok.
func (q *Quittable[V]) Decision() (value V, quit, ok bool) {
	switch {
	case q.aborted: // lines 3 and 4
		return value, true, true
	case q.committed && q.heard == q.all: // lines 6 and 7
		return q.smallest, false, true
	}
	return value, false, false
}
