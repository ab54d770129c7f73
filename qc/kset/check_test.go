package kset

import (
	"fmt"
	"slices"

	"github.com/nbac/nbac/internal/testkit/seeded"
	"github.com/nbac/nbac/psi"
)

// history is what a run has shown. The checks are named as in the paper.
type history struct {
	seeded.Violations

	outputs []Output              // each process's latest
	bounds  []int                 // each process's highest
	quorums map[psi.Set][]psi.Set // by component

	phases    map[string]uint64  // the task that sent each pair of round and rounds
	backers   map[string]psi.Set // who acknowledged each prepare, by what they held then
	deciders  psi.Set
	decisions []int
	chosen    map[psi.Set][]int // the values of successful acceptance phases, by component
	adopted   bool              // a proposer sent another's value
}

func newHistory(n int) history {
	return history{
		Violations: seeded.Violations{}, quorums: map[psi.Set][]psi.Set{},
		phases: map[string]uint64{}, backers: map[string]psi.Set{}, chosen: map[psi.Set][]int{},
		outputs: make([]Output, n), bounds: make([]int, n), decisions: make([]int, n),
	}
}

func with[T comparable](set []T, v T) []T {
	if slices.Contains(set, v) {
		return set
	}
	return append(set, v)
}

func (w *world) sawOutput(p int, o Output) {
	if before := w.outputs[p].Component; !o.Component.Has(p) || before != 0 && !within(o.Component, before) {
		w.Violate("split history", "process %d went from %b to %b", p, before, o.Component)
	}
	if !within(o.Quorum, o.Component) {
		w.Violate("Σ1", "quorum %b is outside component %b", o.Quorum, o.Component)
	}
	w.outputs[p], w.bounds[p] = o, max(w.bounds[p], o.Bound)
	w.quorums[o.Component] = with(w.quorums[o.Component], o.Quorum)
}

// bound is the paper's lbound of a set of processes.
func (w *world) bound(s psi.Set) (highest int) {
	for _, p := range members(s) {
		highest = max(highest, w.bounds[p])
	}
	return highest
}

func (w *world) checkDetectorSafety() {
	sum := 0
	for a, quorums := range w.quorums {
		// Those of a's members that are in no smaller component count as a leaf.
		leaf := a
		for b, others := range w.quorums {
			if a&b == 0 {
				continue
			}
			if !within(a, b) && !within(b, a) {
				w.Violate("C1", "components %b and %b are not of one tree", a, b)
			}
			if a != b && within(b, a) {
				leaf &^= b
			}
			for _, q := range quorums {
				if i := slices.IndexFunc(others, func(other psi.Set) bool { return q&other == 0 }); i >= 0 {
					w.Violate("Σ2", "quorum %b of %b misses quorum %b of %b", q, a, others[i], b)
				}
			}
		}
		sum += w.bound(leaf)
	}
	if sum > w.k {
		w.Violate("Ω1", "the leaves' bounds add up to %d, and k is %d", sum, w.k)
	}
}

// checkDetectorLiveness requires the core's component to be live, once the
// group's detectors have heard from each other.
func (w *world) checkDetectorLiveness(group psi.Set) {
	for range 2 {
		for _, p := range members(group) {
			for _, q := range members(group) {
				probe{w, q}.Observe(probe{w, p}.Output().Component)
			}
		}
	}
	live := probe{w, members(w.core)[0]}.Output()
	leaders := 0
	for _, p := range members(live.Component & group) {
		o := probe{w, p}.Output()
		if o.Component != live.Component {
			w.Violate("leaf", "process %d stays in %b, beside %b", p, o.Component, live.Component)
		}
		if !within(o.Quorum, group) {
			w.Violate("Σ3", "process %d waits for %b and reaches %b", p, o.Quorum, group)
		}
		if o.Bound != live.Bound {
			w.Violate("Ω2", "bounds %d and %d in one component", o.Bound, live.Bound)
		}
		if again := (probe{w, p}).Output(); again.Leader != o.Leader {
			w.Violate("Ω3", "process %d keeps changing whether it leads", p)
		}
		if o.Leader {
			leaders++
		}
	}
	if leaders == 0 {
		w.Violate("Ω4", "component %b has no leader", live.Component)
	}
	if leaders > live.Bound {
		w.Violate("Ω5", "component %b has %d leaders and bound %d", live.Component, leaders, live.Bound)
	}
}

func (w *world) checkTermination(group psi.Set) {
	if !within(group, w.deciders) {
		w.Violate("termination", "of the live group %b only %b decided", group, group&w.deciders)
	}
	w.checkDetectorLiveness(group)
}

func preparation(proposer int, m Message[int]) string {
	return fmt.Sprint(proposer, m.Task, m.Component, m.Rounds)
}

func (w *world) sawAnswer(request, answer Message[int]) {
	switch {
	case answer.Kind == ackPrepare:
		w.backers[preparation(answer.To, answer)] |= 1 << answer.From
	case answer.Kind == ackAccept && answer.Component != request.Component:
		w.Violate("Proposition 14", "process %d, in %b, accepted from %b", answer.From, answer.Component, request.Component)
	}
}

func (w *world) sawAccept(m Message[int]) {
	pair := fmt.Sprint(m.Round, m.Rounds)
	task, seen := w.phases[pair]
	if seen && task != m.Task {
		w.Violate("Proposition 9", "two acceptance phases have round and rounds %s", pair)
	}
	if quorum := w.outputs[m.From].Quorum; !seen && !within(quorum, w.backers[preparation(m.From, m)]) {
		w.Violate("Proposition 11", "not all of %b held the rounds %v in component %b", quorum, m.Rounds, m.Component)
	}
	w.phases[pair] = m.Task
	w.adopted = w.adopted || m.Value != proposalOf(m.From)
}

func (w *world) sawDecision(p int, own bool) {
	value, ok := w.processes[p].Decision()
	if w.deciders.Has(p) {
		if !ok || value != w.decisions[p] {
			w.Violate("irrevocability", "process %d went back on %d", p, w.decisions[p])
		}
		return
	}
	if !ok {
		return
	}
	w.deciders, w.decisions[p] = w.deciders.With(p), value
	if value < proposalOf(0) || value >= proposalOf(w.n) {
		w.Violate("validity", "process %d decided %d, which nobody proposed", p, value)
	}
	if component := w.outputs[p].Component; own {
		w.chosen[component] = with(w.chosen[component], value)
	}
}

// values returns the different values decided, by crashed processes too.
func (w *world) values() (values []int) {
	for _, p := range members(w.deciders) {
		values = with(values, w.decisions[p])
	}
	return values
}

func (w *world) checkAgreement() {
	if values := w.values(); len(values) > w.k {
		w.Violate("k-agreement", "%v were decided, and k is %d", values, w.k)
	}
	// Sharper: a component that chooses before its ancestors binds all below it.
	for component := range w.chosen {
		var values []int
		critical := true
		for other, chosen := range w.chosen {
			if within(other, component) {
				for _, value := range chosen {
					values = with(values, value)
				}
			} else if within(component, other) {
				critical = false
			}
		}
		if critical && len(values) > w.bound(component) {
			w.Violate("Lemma 18", "%v were chosen under %b, whose bound is %d", values, component, w.bound(component))
		}
	}
}
