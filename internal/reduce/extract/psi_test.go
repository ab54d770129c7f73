package extract

import (
	"slices"
	"testing"

	"github.com/nbac/nbac/internal/testkit/seeded"
	"github.com/nbac/nbac/psi"
)

// instance is thread 2's real run of the algorithm. It takes one step of p, whose
// first proposal counts, and returns p's decision.
type instance func(w *world, p int, proposal *Tuple[view], d view) (t *Tuple[view], quit, ok bool)

func instanceOf[S interface {
	Automaton[S, M, view]
	Decision() (*Tuple[view], bool, bool)
}, M comparable](start func(self, n int, proposal *Tuple[view]) S) func(int) instance {
	return func(n int) instance {
		states := map[int]S{}
		var net network[*Message[M]]
		return func(w *world, p int, proposal *Tuple[view], d view) (*Tuple[view], bool, bool) {
			if _, started := states[p]; !started {
				states[p] = start(p, n, proposal)
			}
			for _, m := range append(net.receive(w, p), nil) {
				var sent []Message[M]
				states[p], sent = states[p].Step(m, d)
				for _, m := range sent {
					net.send(w, m.To, &m)
				}
			}
			return states[p].Decision()
		}
	}
}

// psiFlaw plants a mistake in the extraction of Ψ.
type psiFlaw struct {
	instance func(agree instance) instance // changes thread 2
	stepped  func(p *Psi[view])            // changes a process after its step
}

type psiRun struct {
	*world
	leaders
	modes     []psi.Mode
	switched  int // when the first process did
	quorums   []psi.Set
	proposals map[int]*Tuple[view]
	quit      bool // the real instance did
}

func runPsi(seed uint64, s subject, flaw psiFlaw) *psiRun {
	w := newWorld(seed, s.class, s.tolerated, 120)
	w.signalFailures()
	r := &psiRun{world: w, modes: make([]psi.Mode, w.n), switched: never, proposals: map[int]*Tuple[view]{}}
	simulator, agree := s.simulator(w.n), s.instance(w.n)
	if flaw.instance != nil {
		agree = flaw.instance(agree)
	}
	var processes []*Psi[view]
	for p := range w.n {
		processes = append(processes, NewPsi(p, simulator))
	}
	var net network[DAG[view]]
	for !w.over() {
		p, d := w.next()
		process := processes[p]
		exchange(w, &net, &process.sampler, d)
		if proposal, proposed := r.proposals[p]; proposed {
			if t, quit, ok := agree(w, p, proposal, d); ok {
				process.Decided(t, quit)
				r.quit = r.quit || quit
			}
		} else if t, ok := process.Proposal(); ok {
			r.proposals[p] = t
		}
		if flaw.stepped != nil {
			flaw.stepped(process)
		}
		// Thread 3 is the slow one, once it has an (Ω, Σ) to compute.
		if r.modes[p] != psi.OmegaSigma || process.last.k%12 == 0 {
			r.check(p, process.Output())
		}
	}
	return r
}

// check is Ψ's definition.
func (r *psiRun) check(p int, o Output) {
	if r.modes[p] != psi.Bottom && r.modes[p] != o.Mode {
		r.Violate("one switch", "process %d went from mode %d to %d", p, r.modes[p], o.Mode)
	}
	r.modes[p] = o.Mode
	if slices.Contains(r.modes, psi.FS) && slices.Contains(r.modes, psi.OmegaSigma) {
		r.Violate("unanimous switch", "the modes are %v", r.modes)
	}
	if o.Mode == psi.Bottom {
		if r.settled() {
			r.Violate("eventual switch", "process %d is still ⊥ at %d", p, r.now)
		}
		return
	}
	r.switched = min(r.switched, r.now)
	if o.Mode == psi.FS {
		if r.crashed() == 0 {
			r.Violate("red after a crash", "process %d is red at %d, before any", p, r.now)
		}
		return
	}
	if !slices.Contains(r.quorums, o.Quorum) {
		r.quorums = append(r.quorums, o.Quorum)
	}
	for _, other := range r.quorums {
		if o.Quorum&other == 0 {
			r.Violate("intersection", "%03b and %03b are both quorums", o.Quorum, other)
		}
	}
	if r.settled() {
		r.saw(r.world, p, o.Leader)
		if o.Quorum&^r.correct != 0 {
			r.Violate("correct quorum", "at %d process %d has %03b, and %03b are correct", r.now, p, o.Quorum, r.correct)
		}
	}
}

func TestExtractPsi(t *testing.T) {
	t.Parallel()
	for _, s := range subjects {
		t.Run(s.name, func(t *testing.T) {
			t.Parallel()
			reached := seeded.Cases{}
			for seed := range seeded.Seeds(s.seeds) {
				r := runPsi(seed, s, psiFlaw{})
				r.Require(t, seed)
				mode, crash := r.modes[r.trusted], slices.Min(r.crashAt)
				reached.Note("two processes", r.n == 2)
				reached.Note("FS, on a decision to quit", mode == psi.FS && r.quit)
				reached.Note("(Ω, Σ), and no crash", mode == psi.OmegaSigma && crash == never)
				reached.Note("(Ω, Σ), after a crash", mode == psi.OmegaSigma && crash < r.switched)
				reached.Note("(Ω, Σ), and then a crash", mode == psi.OmegaSigma && crash > r.switched && crash != never)
				reached.Note("three different quorums", len(r.quorums) >= 3)
				if s.class != eventuallyPerfect { // where it is too rare to require
					reached.Note("FS, on a decision of 0", mode == psi.FS && !r.quit)
				}
			}
			reached.Require(t)
		})
	}
}

func TestExtractPsiFlaws(t *testing.T) {
	t.Parallel()
	stepped := func(f func(p *Psi[view])) psiFlaw { return psiFlaw{stepped: f} }
	for _, test := range []struct {
		property, name string
		subject        subject
		flaw           psiFlaw
	}{
		{"unanimous switch", "each process acts on its own proposal", rotatingOnStrong, psiFlaw{instance: func(instance) instance {
			return func(_ *world, _ int, t *Tuple[view], _ view) (*Tuple[view], bool, bool) { return t, false, true }
		}}},
		{"red after a crash", "line 25 takes a suspicion for Quit", qcOnEventuallyPerfect, psiFlaw{instance: func(agree instance) instance {
			return func(w *world, p int, t *Tuple[view], d view) (*Tuple[view], bool, bool) {
				if d.suspected != 0 {
					t = nil
				}
				return agree(w, p, t, d)
			}
		}}},
		{"eventual switch", "line 32 ignores Quit", rotatingOnPerfect, psiFlaw{instance: func(agree instance) instance {
			return func(w *world, p int, t *Tuple[view], d view) (*Tuple[view], bool, bool) {
				t, quit, ok := agree(w, p, t, d)
				return t, false, ok && !quit
			}
		}}},
		{"one switch", "a later failure turns Ψ red", rotatingOnPerfect, stepped(func(p *Psi[view]) {
			if p.last.d.red {
				p.mode = psi.FS
			}
		})},
		{"intersection", "line 46 takes only the last prefix that is undecided", rotatingOnStrong, stepped(func(p *Psi[view]) {
			p.prefixes = slices.DeleteFunc(p.prefixes, func(c *config[view]) bool { return c.decision() != 0 })
			p.prefixes = p.prefixes[max(len(p.prefixes)-1, 0):]
		})},
		{"correct quorum", "line 46 takes stale samples", qcOnEventuallyPerfect, stepped(func(p *Psi[view]) { p.barrier = nil })},
		{"correct leader", "line 43 looks only at runs of every process", rotatingOnPerfect, stepped(func(p *Psi[view]) {
			if p.mode == psi.OmegaSigma {
				p.forest.lanes = p.forest.lanes[len(p.forest.lanes)-1:]
			}
		})},
	} {
		seeded.Catch(t, test.property, test.name, func(seed uint64) seeded.Violations {
			return runPsi(seed, test.subject, test.flaw).Violations
		})
	}
}
