package kset

import (
	"testing"

	"github.com/nbac/nbac/internal/testkit/seeded"
	"github.com/nbac/nbac/psi"
)

func TestSeeds(t *testing.T) {
	for name, setUp := range map[string]func(*world){"static": staticWorld, "grid": gridWorld, "oracle": oracleWorld} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			reached := seeded.Cases{}
			for seed := range seeded.Seeds(1000) {
				w := simulate(seed, setUp, flaw{})
				w.Require(t, seed)
				reached.Note("k values, for k of 3 or more", w.k >= 3 && len(w.values()) == w.k)
				reached.Note("an adopted value", w.adopted)
				reached.Note("a crash after deciding", w.crashed&w.deciders != 0)
				if name != "static" {
					reached.Note("choices before and after a split", w.choseAcrossASplit())
				}
			}
			reached.Require(t)
		})
	}
}

func count(happened bool) int {
	if happened {
		return 1
	}
	return 0
}

func (w *world) choseAcrossASplit() bool {
	for a := range w.chosen {
		for b := range w.chosen {
			if a != b && within(a, b) {
				return true
			}
		}
	}
	return false
}

// TestFlaws requires each check to catch a mistake of the kind that it is for.
func TestFlaws(t *testing.T) {
	t.Parallel()
	output := func(f func(w *world, p int, o *Output)) flaw { return flaw{output: f} }
	state := func(f func(w *world, p *Process[int])) flaw { return flaw{state: f} }
	on := func(k kind, f func(w *world, m *Message[int])) flaw {
		return flaw{message: func(w *world, m *Message[int]) {
			if m.Kind == k {
				f(w, m)
			}
		}}
	}
	anyComponent := func(w *world, m *Message[int]) {
		if theirs := w.outputs[m.To].Component; theirs.Has(m.From) {
			m.Component = theirs
		}
	}
	noColumn := output(func(w *world, p int, o *Output) {
		columns := w.detectors[p].(*Grid).columns
		o.Quorum = span(p-p%columns, p-p%columns+columns)
	})

	for _, test := range []struct {
		property, name string
		setUp          func(*world)
		flaw           flaw
	}{
		{"validity", "line 24 takes ⊥ for a value", staticWorld,
			on(ackPrepare, func(_ *world, m *Message[int]) { m.Round++ })},
		{"k-agreement", "line 25 ignores accepted values", staticWorld,
			on(ackPrepare, func(_ *world, m *Message[int]) { m.Stamp, m.Round = nil, 0 })},
		{"k-agreement", "line 45 ignores the bound", oracleWorld,
			on(prepare, func(w *world, m *Message[int]) { m.Bound = w.n })},
		{"k-agreement", "line 31 ignores refusals", oracleWorld,
			on(nackAccept, func(_ *world, m *Message[int]) { m.Kind = ackAccept })},
		{"k-agreement", "line 51 forgets later rounds", oracleWorld,
			on(accept, func(w *world, m *Message[int]) { w.processes[m.To].acceptor.rounds = nil })},
		{"k-agreement", "quorums shrink with the view", staticWorld,
			output(func(w *world, p int, o *Output) { o.Quorum &^= w.detectors[p].(*Static).suspected })},
		{"Lemma 18", "a quorum is a row alone", gridWorld, noColumn},
		{"Proposition 9", "there is no incflag", oracleWorld,
			state(func(_ *world, p *Process[int]) { p.proposer.spent = false })},
		{"Proposition 11", "line 22 lets rounds differ", oracleWorld,
			on(ackPrepare, func(w *world, m *Message[int]) { m.Rounds = w.processes[m.To].proposer.rounds })},
		{"Proposition 11", "line 42 lets another component in", gridWorld, on(prepare, anyComponent)},
		{"Proposition 14", "line 48 lets another component in", gridWorld, on(accept, anyComponent)},
		{"irrevocability", "later news replaces a decision", staticWorld,
			on(decided, func(w *world, m *Message[int]) { w.processes[m.To].decided = false })},
		{"termination", "line 21 learns no rounds", staticWorld,
			on(nackPrepare, func(_ *world, m *Message[int]) { m.Rounds = nil })},
		{"termination", "splits are not followed", gridWorld, flaw{deaf: true}},
		{"quiescence", "a decision is forgotten", staticWorld,
			state(func(w *world, p *Process[int]) { p.decided = p.decided && !w.deciders.Has(p.self) })},
		{"messages", "rounds are out of order", staticWorld,
			on(prepare, func(_ *world, m *Message[int]) { m.Rounds = []uint64{1, 2} })},

		{"split history", "components merge again", gridWorld,
			state(func(w *world, p *Process[int]) { w.detectors[p.self].(*Grid).current = band{0, w.k} })},
		{"C1", "each process splits where its view says", gridWorld,
			output(func(w *world, p int, o *Output) { o.Component &^= w.detectors[p].(*Grid).suspected })},
		{"leaf", "splits are not followed", gridWorld, flaw{deaf: true}},
		{"Σ1", "a quorum reaches into other sites", staticWorld,
			output(func(w *world, _ int, o *Output) { o.Quorum = w.all() })},
		{"Σ2", "a quorum is a row alone", gridWorld, noColumn},
		{"Σ3", "a quorum ignores the view", staticWorld,
			output(func(_ *world, _ int, o *Output) { o.Quorum = first(o.Component, o.Quorum.Len()) })},
		{"Ω1", "the whole grid has bound k before it splits", gridWorld,
			output(func(w *world, _ int, o *Output) { o.Bound = max(1, w.k*count(o.Component == w.all())) })},
		{"Ω2", "only leaders know the bound", staticWorld,
			output(func(_ *world, _ int, o *Output) { o.Bound *= count(o.Leader) })},
		{"Ω3", "leadership flickers", staticWorld,
			output(func(w *world, _ int, o *Output) { o.Leader = w.IntN(2) == 0 })},
		{"Ω4", "the first member leads, dead or alive", staticWorld,
			output(func(_ *world, p int, o *Output) { o.Leader = first(o.Component, 1) == psi.Set(1)<<p })},
		{"Ω5", "everyone leads", staticWorld,
			output(func(_ *world, _ int, o *Output) { o.Leader = true })},
	} {
		seeded.Catch(t, test.property, test.name, func(seed uint64) seeded.Violations {
			return simulate(seed, test.setUp, test.flaw).Violations
		})
	}
}
