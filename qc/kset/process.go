package kset

import (
	"errors"
	"fmt"

	"github.com/nbac/nbac/psi"
)

// Process is one process in one agreement on values of type V. It is both a
// proposer and an acceptor. Values are passed on as they are, never copied deeply.
type Process[V any] struct {
	self, n  int
	detector Detector
	proposer proposer[V]
	acceptor acceptor[V]

	decision V
	decided  bool
	asked    int // the process last asked for a decision
}

// New returns process self of n, at most [psi.MaxProcesses], with its proposal.
func New[V any](self, n int, proposal V, d Detector) (*Process[V], error) {
	if err := checkGroup(self, n); err != nil {
		return nil, err
	}
	if d == nil {
		return nil, errors.New("kset: no detector")
	}
	c := d.Output().Component
	if !c.Has(self) || !within(c, span(0, n)) {
		return nil, fmt.Errorf("kset: the detector's component %b is not one for process %d of %d", c, self, n)
	}
	return &Process[V]{
		self: self, n: n, detector: d, asked: self,
		proposer: newProposer(self, n, proposal),
		acceptor: acceptor[V]{n: n},
	}, nil
}

// Decision returns the decided value, if there is one yet. It never changes.
// Keep calling Receive afterwards: others may need this process for a quorum.
func (p *Process[V]) Decision() (V, bool) { return p.decision, p.decided }

// Tick is to be called periodically, and returns messages to send. It starts a
// round at a leader, repeats unanswered requests, and asks one other process
// whether it has decided. Once this process has decided, it returns nothing.
func (p *Process[V]) Tick() []Message[V] {
	if p.decided {
		return nil
	}
	fd := p.detector.Output()
	out := p.advance(fd)
	if p.decided {
		return out
	}
	if len(out) == 0 {
		p.proposer.start(fd)
		out = p.request()
	}
	if p.n > 1 {
		p.asked = (p.asked + 1) % p.n
		if p.asked == p.self {
			p.asked = (p.asked + 1) % p.n
		}
		out = append(out, p.send(Message[V]{Kind: ask, Component: fd.Component}, 1<<p.asked)...)
	}
	return out
}

// Receive takes a message and returns messages to send. A malformed or
// misdelivered one is an error, and changes nothing.
func (p *Process[V]) Receive(m Message[V]) ([]Message[V], error) {
	if err := m.check(p.self, p.n); err != nil {
		return nil, err
	}
	p.detector.Observe(m.Component)
	fd := p.detector.Output()
	switch m.Kind {
	case prepare:
		return p.answer(m, p.acceptor.onPrepare(m, fd.Component), fd), nil
	case accept:
		return p.answer(m, p.acceptor.onAccept(m, fd.Component), fd), nil
	case ask:
		if p.decided {
			return p.answer(m, Message[V]{Kind: decided, Value: p.decision}, fd), nil
		}
	case decided:
		p.decide(m.Value)
	default:
		p.proposer.onAnswer(m)
		return p.advance(fd), nil
	}
	return nil, nil
}

// advance ends the proposer's phase if it can, and returns what follows.
func (p *Process[V]) advance(fd Output) []Message[V] {
	value, result := p.proposer.advance(fd)
	switch result {
	case prepared:
		return p.request()
	case chosen:
		p.decide(value)
		return p.send(Message[V]{Kind: decided, Component: fd.Component, Value: value}, span(0, p.n)&^(1<<p.self))
	default:
		return nil
	}
}

func (p *Process[V]) decide(value V) {
	if !p.decided {
		p.decision = value
		p.decided = true
		p.proposer.task = nil
	}
}

// request sends the current phase's request to those who owe an answer. The
// paper sends it to all, but outside the component it could only be refused.
func (p *Process[V]) request() []Message[V] {
	t := p.proposer.task
	if t == nil {
		return nil
	}
	return p.send(t.request, t.request.Component&^t.answered)
}

func (p *Process[V]) answer(request, m Message[V], fd Output) []Message[V] {
	m.Task = request.Task
	m.Component = fd.Component
	return p.send(m, 1<<request.From)
}

func (p *Process[V]) send(m Message[V], to psi.Set) []Message[V] {
	out := make([]Message[V], 0, to.Len())
	m.From = p.self
	for m.To = range p.n {
		if to.Has(m.To) {
			out = append(out, m)
		}
	}
	return out
}
