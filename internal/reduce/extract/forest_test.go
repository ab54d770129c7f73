package extract

import (
	"testing"

	"github.com/nbac/nbac/internal/testkit/seeded"
)

// allTags tags a vertex as Figure 8 does, from every descendant. It takes every
// sample and every message in turn, and so shares no short cut with the forest.
func allTags(f *forest[view], s vertex[view], known map[vertex[view]]tags) tags {
	t, ok := known[s]
	t |= s.config.decision()
	if ok || t != 0 {
		return t
	}
	for p, samples := range f.g.of {
		for _, v := range samples {
			if !v.follows(s.last) {
				continue
			}
			for _, m := range append([]letter{{}}, s.config.inbox[p]...) {
				t |= allTags(f, vertex[view]{f.apply(s.config, step[view]{p, m, v.d}), v}, known)
			}
		}
	}
	known[s] = t
	return t
}

// On a DAG small enough to search whole, an edge means "earlier", and the lanes
// give no vertex a tag that the paper would not.
func TestExtractForestIsPartOfThePapers(t *testing.T) {
	t.Parallel()
	reached := seeded.Cases{}
	for seed := range seeded.Seeds(40) {
		w := newWorld(seed, strong, allButOne, 20)
		simulator := rotatingOnStrong.simulator(w.n)
		var processes []*Omega[view]
		for p := range w.n {
			processes = append(processes, NewOmega(p, simulator))
		}
		var net network[DAG[view]]
		var taken []*sample[view]
		for range 30 {
			p, d := w.next()
			exchange(w, &net, &processes[p].sampler, d)
			taken = append(taken, processes[p].last)
		}
		for i, u := range taken {
			for j, v := range taken {
				if v.follows(u) && i >= j {
					w.Violate("property 2", "an edge leads from time %d to time %d", i+1, j+1)
				}
				for _, x := range taken {
					if v.follows(u) && x.follows(v) && !x.follows(u) {
						w.Violate("property 3", "the DAG is not transitively closed")
					}
				}
			}
		}

		f, known := &processes[w.trusted].forest, map[vertex[view]]tags{}
		f.grow()
		for i := range w.n + 1 {
			allTags(f, f.root(i), known)
		}
		for s, all := range known {
			got := f.tags(s)
			if got&^all != 0 {
				w.Violate("tags", "a vertex has the tags %02b, and its descendants decide %02b", got, all)
			}
			reached.Note("a bivalent vertex", got.multivalent())
			reached.Note("a tag that the lanes miss", got != all)
		}
		w.Require(t, seed)
	}
	reached.Require(t)
}

func TestExtractRefusesOtherGroups(t *testing.T) {
	for _, n := range []int{-1, 0, 1, MaxProcesses + 1} {
		if _, err := NewSimulator(n, func(p, v int) rotating[int] { return newRotating(p, n, v) }); err == nil {
			t.Errorf("a simulator of %d processes was made", n)
		}
		if _, err := NewHints(n, func(p int) courier { return courier{self: p, n: n} }); err == nil {
			t.Errorf("hints for %d processes were made", n)
		}
	}
}
