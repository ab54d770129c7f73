package extract

import (
	"slices"

	"github.com/nbac/nbac/psi"
)

// horizon is how many rounds processes have to fall silent in.
const horizon = 64

// Sender is an Automaton that implements Single-Shot Reliable Send and Receive,
// and is quiescent. While it is silent, it must pass through finitely many states.
type Sender[S any, M, D comparable] interface {
	Automaton[S, M, D]
	// Send returns the state after an s-send of some bit.
	Send(to int) S
}

// hints is a Table made by running an algorithm.
//
// The paper's table lists the limit vectors of every history of the detector,
// which no samples can reveal. But Lemmas 3 and 28 use one fact about a vector in
// E_P: that P, stepping on it, fall silent after an s-send to any other process.
// This table holds every vector of which that is true. So it includes the
// paper's, and both lemmas hold of it with the same proofs.
type hints[S Sender[S, M, D], M, D comparable] struct {
	n     int
	start execution[S, M, D]
}

// NewHints returns the table of an algorithm for n processes, given the state in
// which each starts.
func NewHints[S Sender[S, M, D], M, D comparable](n int, start func(p int) S) (Table[D], error) {
	if err := checkGroup(n); err != nil {
		return nil, err
	}
	h := hints[S, M, D]{n: n}
	for p := range n {
		h.start.states[p] = start(p)
	}
	return h, nil
}

// Rounds is Definition 3.
func (h hints[S, M, D]) Rounds(f Vector[D], group psi.Set) (k int, finite bool) {
	return h.start.silence(f, group)
}

// Hints is the run R₁ of Lemmas 3 and 28, for each sender in group and receiver outside it.
func (h hints[S, M, D]) Hints(f Vector[D], group, initial psi.Set) bool {
	initialized := h.start
	k, finite := initialized.silence(f, initial)
	for range k {
		initialized.round(f, initial)
	}
	for p := range h.n {
		for q := range h.n {
			if finite && group.Has(p) && !group.Has(q) {
				run := initialized
				run.states[p] = run.states[p].Send(q)
				_, finite = run.silence(f, group)
			}
		}
	}
	return finite
}

// execution is a round-robin execution. A copy goes its own way.
type execution[S Automaton[S, M, D], M, D comparable] struct {
	states [MaxProcesses]S
	inbox  [MaxProcesses][]Message[M]
}

// round has each of group see its value of f and receive its oldest message.
// Messages to others are lost. It reports whether any was sent or received.
func (e *execution[S, M, D]) round(f Vector[D], group psi.Set) (busy bool) {
	for p, d := range f {
		if !group.Has(p) {
			continue
		}
		var m *Message[M]
		if len(e.inbox[p]) > 0 {
			m = &e.inbox[p][0]
			e.inbox[p] = e.inbox[p][1:]
		}
		var sent []Message[M]
		e.states[p], sent = e.states[p].Step(m, d)
		busy = busy || m != nil || len(sent) > 0
		for _, m := range sent {
			if group.Has(m.To) {
				e.inbox[m.To] = append(slices.Clip(e.inbox[m.To]), m)
			}
		}
	}
	return busy
}

// silence returns after how many rounds a copy of e is silent for ever. States
// that recur with no message between prove that; a quiet spell does not.
func (e execution[S, M, D]) silence(f Vector[D], group psi.Set) (k int, finite bool) {
	var quiet [][MaxProcesses]S
	for round := range horizon {
		quiet = append(quiet, e.states)
		if e.round(f, group) {
			k = round + 1
			quiet = quiet[:0]
		} else if slices.Contains(quiet, e.states) {
			return k, true
		}
	}
	return 0, false
}
