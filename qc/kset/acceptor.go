package kset

import (
	"slices"

	"github.com/nbac/nbac/psi"
)

// acceptor is Figure 4. Where a Paxos acceptor backs the one highest round,
// this one backs as many of the highest as the proposer's bound allows.
type acceptor[V any] struct {
	n      int
	rounds rounds // a_Rounds
	value  V      // a_est
	stamp  rounds // a_TS; empty while a_est is ⊥
	round  uint64 // a_round
}

// onPrepare is lines 41 to 46.
func (a *acceptor[V]) onPrepare(m Message[V], component psi.Set) Message[V] {
	if m.Component != component {
		return Message[V]{Kind: nackPrepare}
	}
	a.rounds = a.rounds.union(m.Rounds, a.n)
	if !a.rounds.inTop(m.Round, m.Bound) {
		return Message[V]{Kind: nackPrepare, Rounds: a.rounds}
	}
	return Message[V]{Kind: ackPrepare, Rounds: a.rounds, Value: a.value, Stamp: a.stamp, Round: a.round}
}

// onAccept is lines 47 to 54. A value is accepted only if no round has been
// seen since it was prepared, so values that share a stamp all come from the
// top of that one set of rounds.
func (a *acceptor[V]) onAccept(m Message[V], component psi.Set) Message[V] {
	if m.Component != component {
		return Message[V]{Kind: nackAccept}
	}
	a.rounds = a.rounds.union(m.Rounds, a.n)
	if !slices.Equal(a.rounds, m.Rounds) {
		return Message[V]{Kind: nackAccept, Rounds: a.rounds}
	}
	a.value = m.Value
	a.stamp = a.rounds
	a.round = m.Round
	return Message[V]{Kind: ackAccept}
}
