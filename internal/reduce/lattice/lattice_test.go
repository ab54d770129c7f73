package lattice

import (
	"slices"
	"testing"

	"github.com/nbac/nbac/internal/testkit/seeded"
	"github.com/nbac/nbac/psi"
	"github.com/nbac/nbac/qc/kset"
)

// route is a class of detectors, and the way from it to package kset.
type route struct {
	name string
	shape
	collapses bool                             // through part 4
	transform func(w *world, p int) Splittable // nil if kset takes the oracle as it is
}

func fromPartitioned(w *world, p int) Splittable {
	o := w.outputs[p]
	return Partitioned{o.Leader, o.Bound, o.Quorum}.Splittable()
}

func fromOmegaSigma(w *world, p int) Splittable {
	o := w.outputs[p]
	return OmegaSigma{o.Leader, o.Bound, o.Quorum}.Partitioned().Splittable()
}

func fromCollapse(w *world, p int) Splittable {
	return w.collapses[p].Output().Partitioned().Splittable()
}

var (
	omegaSigma     = route{"Ω″ₖ×Σ by parts 2 and 3", shape{1, 3, false}, false, fromOmegaSigma}
	partitioned    = route{"Πₖ by part 3", shape{3, 4, false}, false, fromPartitioned}
	splittable     = route{"Πₖˢ", shape{3, 4, true}, false, nil}
	partitionedOne = route{"Π₁ by parts 4, 2 and 3", shape{3, 1, false}, true, fromCollapse}
	splittableOne  = route{"Π₁ˢ by parts 4, 2 and 3", shape{3, 1, true}, true, fromCollapse}
)

// flaw plants a mistake in a transformation.
type flaw struct {
	sample func(o *kset.Output)            // changes what part 4 is given
	deaf   bool                            // part 4 takes no quorum
	output func(p int, o *Splittable)      // changes what part 3 returns
	signed func(w *world, m *Message[int]) // changes a message as it arrives
}

// agent is a Process, or a kset.Process dressed as one.
type agent interface {
	Tick() []Message[int]
	Receive(Message[int]) ([]Message[int], error)
	Decision() (int, bool)
}

type direct struct{ *kset.Process[int] }

func unsigned(out []kset.Message[int]) (all []Message[int]) {
	for _, m := range out {
		all = append(all, Message[int]{Message: m})
	}
	return all
}

func (d direct) Tick() []Message[int] { return unsigned(d.Process.Tick()) }

func (d direct) Receive(m Message[int]) ([]Message[int], error) {
	out, err := d.Process.Receive(m.Message)
	return unsigned(out), err
}

// module is the oracle at one process.
type module struct{ output *kset.Output }

func (m module) Output() kset.Output { return *m.output }
func (module) Observe(psi.Set)       {}

// world is one run. Process p proposes p.
type world struct {
	*oracle
	seeded.Violations
	route     route
	flaw      flaw
	outputs   []kset.Output
	collapses []Collapse
	agents    []agent
	due       map[int][]func() // deliveries, by time

	ids      map[ID]int // the component that each was seen in
	decided  []int      // the different values
	deciders psi.Set
}

// The run has this long after the calm to settle, and is then watched for this long.
const (
	settling = 100
	watching = 100
	patience = 5000 // for decisions
)

func simulate(seed uint64, r route, f flaw) *world {
	w := &world{oracle: newOracle(seed, r.shape), Violations: seeded.Violations{}, route: r, flaw: f}
	w.outputs, w.due, w.ids = make([]kset.Output, w.n), map[int][]func(){}, map[ID]int{}
	for p := range w.n {
		w.outputs[p], w.collapses = w.query(p), append(w.collapses, NewCollapse(w.n))
		if r.transform == nil {
			w.agents = append(w.agents, direct{must(kset.New(p, w.n, p, module{&w.outputs[p]}))})
		} else {
			w.agents = append(w.agents, must(NewProcess(p, w.n, p, func() Splittable { return w.transformed(p) })))
		}
	}
	for ; w.now < w.calm+settling+watching || w.correct&^w.deciders != 0; w.now++ {
		if w.now > w.calm+patience {
			w.Violate("termination", "of the correct %b only %b decided", w.correct, w.deciders)
			break
		}
		for _, deliver := range w.due[w.now] {
			deliver()
		}
		if p := w.IntN(w.n); !w.crashed(p) {
			w.step(p)
		}
		if r.collapses && w.now > w.calm+settling {
			w.checkSettled()
		}
	}
	return w
}

func must[T any](v T, err error) T {
	if err != nil {
		panic(err)
	}
	return v
}

// post delivers a message later. In the storm many are slow, and in most storms
// all between components, since the news of a decision would end all contention.
func (w *world) post(from, to int, deliver func()) {
	at := w.now + 1 + w.IntN(6)
	cutOff := w.componentOf(from) != w.componentOf(to) && w.calm%4 > 0
	mayLag := w.now < w.calm && from != to
	if mayLag && (cutOff || w.IntN(3) == 0) {
		at += w.IntN(w.calm - w.now)
	}
	w.due[at] = append(w.due[at], func() {
		if !w.crashed(to) {
			deliver()
		}
	})
}

func (w *world) step(p int) {
	w.outputs[p] = w.query(p)
	if o := w.outputs[p]; w.route.collapses {
		if w.flaw.sample != nil {
			w.flaw.sample(&o)
		}
		if quorum, send := w.collapses[p].Sample(o); send && !w.flaw.deaf {
			for q := range w.n {
				w.post(p, q, func() { w.collapses[q].Receive(quorum) })
			}
		}
	}
	if w.IntN(3) == 0 {
		w.stepped(p, w.agents[p].Tick())
	}
}

func (w *world) stepped(p int, out []Message[int]) {
	for _, m := range out {
		w.post(p, m.To, func() {
			if w.flaw.signed != nil {
				w.flaw.signed(w, &m)
			}
			w.stepped(m.To, must(w.agents[m.To].Receive(m)))
		})
	}
	value, ok := w.agents[p].Decision()
	if ok {
		w.deciders = w.deciders.With(p)
	}
	if !ok || slices.Contains(w.decided, value) {
		return
	}
	w.decided = append(w.decided, value)
	if len(w.decided) > w.k {
		w.Violate("k-agreement", "%v were decided, and k is %d", w.decided, w.k)
	}
	if !w.all().Has(value) {
		w.Violate("validity", "process %d decided %d, which nobody proposed", p, value)
	} else if !w.route.splits && !w.route.collapses && w.componentOf(p) != w.componentOf(value) {
		w.Violate("isolation", "process %d was the first to decide %d, from another component", p, value)
	}
}

// transformed returns the end of the route at p, and checks that its cid tells
// components apart. After part 4 there is one, and that is Σ's intersection.
func (w *world) transformed(p int) Splittable {
	o, here, property := w.route.transform(w, p), w.componentOf(p), "C1"
	if w.flaw.output != nil {
		w.flaw.output(p, &o)
	}
	if w.route.collapses {
		here, property = 0, "intersection"
	}
	if _, seen := w.ids[o.ID]; !seen {
		w.ids[o.ID] = here
	}
	for id, there := range w.ids {
		if id.Same(o.ID) != (here == there) {
			w.Violate(property, "%b is of component %d, and %b of %d", o.ID, here, id, there)
		}
	}
	return o
}

// checkSettled is the rest of the definition of Ω″₁ × Σ.
func (w *world) checkSettled() {
	var leaders psi.Set
	for p := range w.n {
		if !w.correct.Has(p) {
			continue
		}
		o := w.transformed(p)
		if o.Leader {
			leaders = leaders.With(p)
		}
		if o.Bound != 1 {
			w.Violate("bound", "process %d has the bound %d", p, o.Bound)
		}
		if o.Quorum&^w.correct != 0 {
			w.Violate("correct quorum", "process %d has %b, and %b are correct", p, o.Quorum, w.correct)
		}
	}
	if leaders != w.leaders {
		w.Violate("one leader", "%b lead, and the live component's leader is %b", leaders, w.leaders)
	}
}

func TestExtractLattice(t *testing.T) {
	t.Parallel()
	for _, r := range []route{omegaSigma, partitioned, splittable, partitionedOne, splittableOne} {
		t.Run(r.name, func(t *testing.T) {
			t.Parallel()
			reached := seeded.Cases{}
			for seed := range seeded.Seeds(300) {
				w := simulate(seed, r, flaw{})
				w.Require(t, seed)
				reached.Note("two processes", w.n == 2)
				reached.Note("no correct majority", 2*w.correct.Len() <= w.n)
				if r.k > 1 {
					reached.Note("k values, for k of 2 or more", w.k > 1 && len(w.decided) == w.k)
				}
				if r.components > 1 {
					reached.Note("three components", len(w.components) == 3)
				}
			}
			reached.Require(t)
		})
	}
}

func TestExtractLatticeFlaws(t *testing.T) {
	t.Parallel()
	everyBound := flaw{sample: func(o *kset.Output) { o.Bound = 1 }}
	for _, test := range []struct {
		property, name string
		route          route
		flaw           flaw
	}{
		{"k-agreement", "part 2 loosens the bound", omegaSigma, flaw{output: func(_ int, o *Splittable) { o.Bound += 2 }}},
		{"C1", "part 3 takes the process for the cid", partitioned, flaw{output: func(p int, o *Splittable) { o.ID = 1 << p }}},
		{"termination", "part 3 takes the process for the cid", partitioned, flaw{output: func(p int, o *Splittable) { o.ID = 1 << p }}},
		{"isolation", "every cid is ≡ to every other", partitioned, flaw{signed: func(w *world, m *Message[int]) { m.ID = ID(w.all()) }}},
		{"intersection", "part 4 sends the quorums of every component", splittableOne, everyBound},
		{"one leader", "part 4 keeps the leaders of every component", splittableOne, everyBound},
		{"correct quorum", "part 4 keeps its first quorum", splittableOne, flaw{deaf: true}},
		{"bound", "part 4 gives the bound only to the leader", splittableOne, flaw{output: func(_ int, o *Splittable) {
			if !o.Leader {
				o.Bound = 0
			}
		}}},
	} {
		seeded.Catch(t, test.property, test.name, func(seed uint64) seeded.Violations {
			return simulate(seed, test.route, test.flaw).Violations
		})
	}
}
