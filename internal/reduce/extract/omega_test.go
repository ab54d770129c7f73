package extract

import (
	"testing"

	"github.com/nbac/nbac/internal/testkit/seeded"
)

// omegaFlaw plants a mistake in the extraction of Ω.
type omegaFlaw struct {
	stepped func(w *world, o *Omega[view])             // changes a process after its step
	leader  func(w *world, leader int, why Reason) int // changes what it outputs
}

type omegaRun struct {
	*world
	leaders
	why     Reason // for the last output
	changed bool   // some early output differed from the last
}

func runOmega(seed uint64, s subject, flaw omegaFlaw) omegaRun {
	w := newWorld(seed, s.class, s.tolerated, 80)
	r, simulator := omegaRun{world: w}, s.simulator(w.n)
	var processes []*Omega[view]
	for p := range w.n {
		processes = append(processes, NewOmega(p, simulator))
	}
	var net network[DAG[view]]
	var early leaders
	for !w.over() {
		p, d := w.next()
		exchange(w, &net, &processes[p].sampler, d)
		if flaw.stepped != nil {
			flaw.stepped(w, processes[p])
		}
		if w.now%25 != 0 {
			continue
		}
		for _, q := range members(w.correct) {
			leader, why := processes[q].Leader()
			if flaw.leader != nil {
				leader = flaw.leader(w, leader, why)
			}
			r.why = why
			if w.settled() {
				r.saw(w, q, leader)
			} else if why >= Monovalent {
				early.named = early.named.With(leader)
			}
		}
	}
	if r.why < Monovalent {
		w.Violate("Lemmas 17 and 18", "no critical index or no gadget was found")
	}
	r.changed = early.named&^r.named != 0
	return r
}

func TestExtractOmega(t *testing.T) {
	t.Parallel()
	for _, s := range subjects {
		t.Run(s.name, func(t *testing.T) {
			t.Parallel()
			reached := seeded.Cases{}
			for seed := range seeded.Seeds(s.seeds) {
				r := runOmega(seed, s, omegaFlaw{})
				r.Require(t, seed)
				crash := r.correct != r.all()
				reached.Note("two processes", r.n == 2)
				reached.Note("a monovalent critical index, and a crash", r.why == Monovalent && crash)
				reached.Note("a fork, and a crash", r.why == Fork && crash)
				reached.Note("a change of mind", r.changed)
				if s.class != perfect { // where the first correct coordinator always decides
					reached.Note("a hook, and a crash", r.why == Hook && crash)
					reached.Note("a leader that is not the first correct process", !r.named.Has(members(r.correct)[0]))
				}
				if s.class != eventuallyPerfect {
					reached.Note("one survivor of three", r.n == 3 && r.correct.Len() == 1)
				}
			}
			reached.Require(t)
		})
	}
}

func TestExtractOmegaFlaws(t *testing.T) {
	t.Parallel()
	stepped := func(f func(w *world, o *Omega[view])) omegaFlaw { return omegaFlaw{stepped: f} }
	next := func(after Reason) omegaFlaw {
		return omegaFlaw{leader: func(w *world, leader int, why Reason) int {
			if why == after {
				return (leader + 1) % w.n
			}
			return leader
		}}
	}
	for _, test := range []struct {
		property, name string
		subject        subject
		flaw           omegaFlaw
	}{
		{"one leader", "Figure 9 keeps no sample of another", rotatingOnStrong, stepped(func(_ *world, o *Omega[view]) {
			mine := o.g.of[o.self]
			o.g = DAG[view]{}
			o.g.of[o.self] = mine
		})},
		{"Lemmas 17 and 18", "Figure 9 adds no edge from another", qcOnEventuallyPerfect, stepped(func(_ *world, o *Omega[view]) {
			o.last.after = [MaxProcesses]int{}
			o.last.after[o.self] = o.last.k - 1
		})},
		{"correct leader", "tags come only from runs of every process", rotatingOnPerfect, stepped(func(_ *world, o *Omega[view]) {
			o.forest.lanes = o.forest.lanes[len(o.forest.lanes)-1:]
		})},
		{"correct leader", "the forest stops growing at the first answer", rotatingOnPerfect, stepped(func(_ *world, o *Omega[view]) {
			if _, why := o.Leader(); why >= Monovalent {
				frozen := *o.forest.g
				o.forest.g = &frozen
			}
		})},
		{"correct leader", "line 2 is off by one", rotatingOnPerfect, next(Monovalent)},
		{"correct leader", "a fork names the wrong process", rotatingOnStrong, next(Fork)},
		{"correct leader", "a hook names the wrong process", qcOnEventuallyPerfect, next(Hook)},
	} {
		seeded.Catch(t, test.property, test.name, func(seed uint64) seeded.Violations {
			return runOmega(seed, test.subject, test.flaw).Violations
		})
	}
}
