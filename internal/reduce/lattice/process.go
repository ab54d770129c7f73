package lattice

import (
	"github.com/nbac/nbac/psi"
	"github.com/nbac/nbac/qc/kset"
)

// Message is one of package kset, with its sender's cid.
type Message[V any] struct {
	kset.Message[V]
	ID ID
}

// Process is a [kset.Process] on a Splittable detector.
//
// Package kset names a component by its members, and tests names for equality.
// Part 3 reveals no members. So every process is told that its component is the
// whole group, and a message whose cid is not ≡ to the receiver's is renamed as it
// arrives. Lines 42 and 48 then refuse exactly what the paper's do, and lines 22
// and 30 have no split to notice.
type Process[V any] struct {
	inner    *kset.Process[V]
	detector detector
}

type detector struct {
	query func() Splittable
	all   psi.Set
}

func (d detector) Observe(psi.Set) {}

func (d detector) Output() kset.Output {
	o := d.query()
	return kset.Output{Leader: o.Leader, Bound: o.Bound, Quorum: o.Quorum, Component: d.all}
}

// NewProcess is [kset.New], with a function that queries the detector.
func NewProcess[V any](self, n int, proposal V, query func() Splittable) (*Process[V], error) {
	d := detector{query, 1<<uint(n) - 1}
	inner, err := kset.New(self, n, proposal, d)
	if err != nil {
		return nil, err
	}
	return &Process[V]{inner, d}, nil
}

// Decision is [kset.Process.Decision].
func (p *Process[V]) Decision() (V, bool) { return p.inner.Decision() }

// Tick is [kset.Process.Tick].
func (p *Process[V]) Tick() []Message[V] { return p.sign(p.inner.Tick()) }

// Receive is [kset.Process.Receive].
func (p *Process[V]) Receive(m Message[V]) ([]Message[V], error) {
	if !m.ID.Same(p.detector.query().ID) {
		m.Component = psi.Set(0).With(m.From)
	}
	out, err := p.inner.Receive(m.Message)
	return p.sign(out), err
}

func (p *Process[V]) sign(out []kset.Message[V]) (signed []Message[V]) {
	for _, m := range out {
		signed = append(signed, Message[V]{m, p.detector.query().ID})
	}
	return signed
}
