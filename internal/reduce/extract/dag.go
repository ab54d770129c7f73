package extract

import (
	"iter"
	"sort"

	"github.com/nbac/nbac/psi"
)

// sample is a vertex of the DAG: process p saw d at its k'th query.
type sample[D comparable] struct {
	p, k int
	d    D
	// after holds the edges into it, which come from the first after[q] samples
	// of each process q.
	after [MaxProcesses]int
}

// follows reports whether there is an edge from u to v. Every sample follows nil.
func (v *sample[D]) follows(u *sample[D]) bool { return u == nil || v.after[u.p] >= u.k }

// DAG is a graph of samples, and the message that carries it. A graph that has
// a sample has all before it (Chandra et al., Lemma 23), so it is a prefix of
// each process's samples. Those only grow, which makes a copy a snapshot.
type DAG[D comparable] struct {
	of [MaxProcesses][]*sample[D]
}

// since returns the samples of p that follow u, oldest first.
func (g *DAG[D]) since(u *sample[D], p int) []*sample[D] {
	all := g.of[p]
	return all[sort.Search(len(all), func(i int) bool { return all[i].follows(u) }):]
}

// find returns the first sample after u in which p saw d, or nil. No path is
// lost by taking the first: whatever follows a later one follows it too.
func (g *DAG[D]) find(u *sample[D], p int, d D) *sample[D] {
	for _, v := range g.since(u, p) {
		if v.d == d {
			return v
		}
	}
	return nil
}

// roundRobin yields the path after u on which the members of group take turns,
// each at its first chance. A larger g extends the same path.
func (g *DAG[D]) roundRobin(u *sample[D], group psi.Set) iter.Seq[*sample[D]] {
	return func(yield func(*sample[D]) bool) {
		p := 0
		if u != nil {
			p = u.p + 1
		}
		for at := u; ; p++ {
			p %= MaxProcesses
			if !group.Has(p) {
				continue
			}
			next := g.since(at, p)
			if len(next) == 0 || !yield(next[0]) {
				return
			}
			at = next[0]
		}
	}
}

// sampler builds the DAG at one process. It is Figure 9 of Chandra et al., whose
// lines are cited, and Figure 5 of Guerraoui et al.
type sampler[D comparable] struct {
	self int
	g    DAG[D]
	last *sample[D] // its own latest: v_p
}

// Receive takes another process's graph: line 1.
func (s *sampler[D]) Receive(g DAG[D]) {
	for q, theirs := range g.of {
		if len(theirs) > len(s.g.of[q]) {
			s.g.of[q] = theirs
		}
	}
}

// Sample takes what the detector outputs now, and returns a graph to send to
// every process: lines 2 and 4.
func (s *sampler[D]) Sample(d D) DAG[D] {
	s.last = &sample[D]{p: s.self, k: len(s.g.of[s.self]) + 1, d: d}
	for q, known := range s.g.of {
		s.last.after[q] = len(known)
	}
	s.g.of[s.self] = append(s.g.of[s.self], s.last)
	return s.g
}
