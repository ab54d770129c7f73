package kset

import (
	"slices"

	"github.com/nbac/nbac/psi"
)

// proposer is Figures 2 and 3.
type proposer[V any] struct {
	n        int
	proposal V
	round    uint64   // p_round; each process has its own residue modulo n
	rounds   rounds   // p_Rounds
	tasks    uint64   // taskid
	spent    bool     // incflag: a value may have been sent with this round and rounds
	task     *task[V] // nil if none is running
}

// task is the current phase of the paper's task 1.
type task[V any] struct {
	request  Message[V] // a prepare or an accept; its Component is p_cid
	answered psi.Set
	answers  []Message[V]
}

// progress is what one look at a task achieved.
type progress uint8

const (
	nothing  progress = iota // it waits, has stopped, or was not running
	prepared                 // it has a value to be accepted
	chosen                   // a quorum has accepted the value
)

func newProposer[V any](self, n int, proposal V) proposer[V] {
	round := uint64(self) + 1
	return proposer[V]{n: n, proposal: proposal, round: round, rounds: rounds{round}}
}

// start is lines 8 to 15. With a bound of 0 every acceptor would refuse.
func (p *proposer[V]) start(fd Output) {
	if !fd.Leader || fd.Bound <= 0 || p.task != nil {
		return
	}
	p.tasks++
	if p.spent || !p.rounds.inTop(p.round, fd.Bound) {
		n := uint64(p.n)
		p.round += ((p.rounds[0]-p.round)/n + 1) * n
		p.rounds = p.rounds.union(rounds{p.round}, p.n)
		p.spent = false
	}
	p.task = &task[V]{request: Message[V]{
		Kind: prepare, Task: p.tasks, Component: fd.Component,
		Round: p.round, Rounds: p.rounds, Bound: fd.Bound,
	}}
}

// onAnswer keeps each acceptor's first answer to the current request. A repeated
// request may draw a different one, but either could have been the only one.
func (p *proposer[V]) onAnswer(m Message[V]) {
	t := p.task
	if t == nil || m.Task != t.request.Task || t.answered.Has(m.From) {
		return
	}
	toPrepare := m.Kind == ackPrepare || m.Kind == nackPrepare
	if toPrepare == (t.request.Kind == prepare) {
		t.answered = t.answered.With(m.From)
		t.answers = append(t.answers, m)
	}
}

// advance is one turn of the loop at line 16 or line 27, and what follows it.
func (p *proposer[V]) advance(fd Output) (value V, _ progress) {
	t := p.task
	if t == nil {
		return value, nothing
	}
	if t.request.Component != fd.Component { // lines 22 and 30
		p.task = nil
		p.spent = p.spent || t.request.Kind == accept
		return value, nothing
	}
	if fd.Quorum == 0 || !within(fd.Quorum, t.answered) {
		return value, nothing
	}
	p.task = nil
	answers := slices.DeleteFunc(t.answers, func(m Message[V]) bool { return !fd.Quorum.Has(m.From) })
	if t.request.Kind == prepare {
		return value, p.endPrepare(t.request, answers)
	}
	return t.request.Value, p.endAccept(answers)
}

// endPrepare is lines 19 to 26.
func (p *proposer[V]) endPrepare(request Message[V], answers []Message[V]) progress {
	unanimous := true
	for _, m := range answers {
		p.rounds = p.rounds.union(m.Rounds, p.n)
		unanimous = unanimous && m.Kind == ackPrepare && slices.Equal(m.Rounds, answers[0].Rounds)
	}
	if !unanimous {
		return nothing
	}
	latest := Message[V]{Value: p.proposal}
	for _, m := range answers {
		if p.later(m, latest) {
			latest = m
		}
	}
	p.task = &task[V]{request: Message[V]{
		Kind: accept, Task: request.Task, Component: request.Component,
		Round: p.round, Rounds: p.rounds, Value: latest.Value,
	}}
	return prepared
}

// later is the order of line 25, which is total within a quorum (Lemma 13).
// Among equal stamps the highest round wins: a lower one may have been let in by
// the larger bound of a process that has since gone to another component.
func (p *proposer[V]) later(a, b Message[V]) bool {
	if slices.Equal(a.Stamp, b.Stamp) {
		return a.Round > b.Round
	}
	return rounds(b.Stamp).precedes(a.Stamp, p.n)
}

// endAccept is lines 31 to 35. A refusal either adds to the rounds or spends
// the round, so the pair never carries two values (Proposition 9).
func (p *proposer[V]) endAccept(answers []Message[V]) progress {
	result := chosen
	for _, m := range answers {
		if m.Kind == nackAccept {
			result = nothing
			p.spent = p.spent || len(m.Rounds) == 0
			p.rounds = p.rounds.union(m.Rounds, p.n)
		}
	}
	return result
}
