package extract

import (
	"math/bits"
	"slices"

	"github.com/nbac/nbac/psi"
)

// tags is a set of decisions.
type tags uint8

const (
	zero tags = 1 << iota
	one
	quit
)

func tagOf(value int, isQuit, ok bool) tags {
	switch {
	case !ok:
		return 0
	case isQuit:
		return quit
	case value == 0:
		return zero
	}
	return one
}

func (t tags) monovalent() bool  { return bits.OnesCount8(uint8(t)) == 1 }
func (t tags) multivalent() bool { return bits.OnesCount8(uint8(t)) > 1 }

// opposed reports whether t is u-valent and other is v-valent, for u ≠ v.
func (t tags) opposed(other tags) bool { return t.monovalent() && other.monovalent() && t != other }

// vertex stands for every schedule that leads to one configuration and ends on
// one sample. They all have the same subtree.
type vertex[D comparable] struct {
	config *config[D]
	last   *sample[D] // nil at a root
}

// edge leads from a vertex to a child.
type edge[D comparable] struct {
	step[D]
	to vertex[D]
}

// forest is the tagged simulation forest that a growing DAG induces: sections
// 6.2 and 6.3 of Chandra et al. Vertices are made when they are asked for.
type forest[D comparable] struct {
	*Simulator[D]
	g     *DAG[D]
	lanes []lane[D]
}

// lane is the path of the DAG on which one group of processes takes turns. In a
// run along it, they hear only from each other.
type lane[D comparable] struct {
	group psi.Set
	path  []*sample[D]
	runs  map[*config[D]]*runs[D]
}

// runs are those from one configuration along one lane. One joins the lane at
// each of its samples, and is simulated once the one before it has decided.
type runs[D comparable] struct {
	decided []tags     // by where each joined
	config  *config[D] // of the run that is under way
	at      int        // its next sample
}

func newForest[D comparable](s *Simulator[D], g *DAG[D]) forest[D] {
	f := forest[D]{Simulator: s, g: g}
	for _, group := range groups(s.n) {
		f.lanes = append(f.lanes, lane[D]{group: group, runs: map[*config[D]]*runs[D]{}})
	}
	return f
}

// groups returns the sets of n processes that are not empty, smallest first.
func groups(n int) (all []psi.Set) {
	for group := psi.Set(1); group < 1<<n; group++ {
		all = append(all, group)
	}
	slices.SortStableFunc(all, func(a, b psi.Set) int { return a.Len() - b.Len() })
	return all
}

// grow takes in the samples that the DAG has gained.
func (f *forest[D]) grow() {
	for i := range f.lanes {
		l := &f.lanes[i]
		l.path = slices.AppendSeq(l.path[:0], f.g.roundRobin(nil, l.group))
	}
}

func (f *forest[D]) root(i int) vertex[D] { return vertex[D]{config: f.initial[i]} }

// child returns S·e, if that is compatible with the DAG and applicable.
func (f *forest[D]) child(s vertex[D], e step[D]) (child vertex[D], ok bool) {
	child.last = f.g.find(s.last, e.p, e.d)
	if child.last != nil {
		child.config = f.apply(s.config, e)
	}
	return child, child.config != nil
}

// children returns the edges (p, m, d) from s, for each d that the DAG offers.
func (f *forest[D]) children(s vertex[D], p int, m letter) (edges []edge[D]) {
	var seen []D
	for _, v := range f.g.since(s.last, p) {
		if slices.Contains(seen, v.d) {
			continue
		}
		seen = append(seen, v.d)
		e := step[D]{p, m, v.d}
		next := f.apply(s.config, e)
		if next != nil {
			edges = append(edges, edge[D]{e, vertex[D]{next, v}})
		}
	}
	return edges
}

// tags returns decisions that descendants of s reach. The paper looks at all
// descendants, of which there is no end; this looks along the lanes.
//
// That is enough for Lemmas 19 to 21, which need of a tree only Lemma 10's
// schedule E: one in which the correct processes alone decide, and do so alike
// from two vertices that only a crashed process can tell apart. A run that joins
// the lane of the correct processes after both vertices is such a schedule.
func (f *forest[D]) tags(s vertex[D]) tags {
	t := s.config.decision()
	if t != 0 {
		return t
	}
	for _, l := range f.lanes {
		for joined, decision := range f.along(l, s.config) {
			if l.path[joined].follows(s.last) {
				t |= decision
			}
		}
	}
	return t
}

// along takes the runs from c as far as the lane now goes, and returns their decisions.
func (f *forest[D]) along(l lane[D], c *config[D]) []tags {
	r := l.runs[c]
	if r == nil {
		r = &runs[D]{config: c}
		l.runs[c] = r
	}
	for r.at < len(l.path) {
		r.config = f.apply(r.config, r.config.turn(l.path[r.at], l.group))
		r.at++
		t := r.config.decision()
		if t != 0 {
			r.decided = append(r.decided, t)
			r.config = c
			r.at = len(r.decided)
		}
	}
	return r.decided
}

// descents returns, for each tag of s, the first path from s that decides it.
func (f *forest[D]) descents(s vertex[D]) (paths [][]edge[D]) {
	var found tags
	for _, l := range f.lanes {
		for joined, decision := range f.along(l, s.config) {
			if found&decision != 0 || !l.path[joined].follows(s.last) {
				continue
			}
			var path []edge[D]
			for at := s; at.config.decision() == 0; joined++ {
				e := at.config.turn(l.path[joined], l.group)
				at, _ = f.child(at, e)
				path = append(path, edge[D]{e, at})
			}
			paths = append(paths, path)
			found = found | decision
		}
	}
	return paths
}

// decide returns a schedule that is applicable to c, uses only samples after u,
// and in which p decides; and what p decides, or 0 if it finds none yet. It tries
// each group that holds p, taking turns, and the smallest first.
func (f *forest[D]) decide(c *config[D], u *sample[D], p int) ([]step[D], tags) {
	if c.decided[p] != 0 {
		return nil, c.decided[p]
	}
	for _, l := range f.lanes {
		if !l.group.Has(p) {
			continue
		}
		var schedule []step[D]
		at := c
		for v := range f.g.roundRobin(u, l.group) {
			e := at.turn(v, l.group)
			at = f.apply(at, e)
			schedule = append(schedule, e)
			if at.decided[p] != 0 {
				return schedule, at.decided[p]
			}
		}
	}
	return nil, 0
}
