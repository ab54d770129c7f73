package extract

import (
	"slices"

	"github.com/nbac/nbac/psi"
)

// Vector is the paper's f: a value of the detector for each process.
type Vector[D comparable] [MaxProcesses]D

// Table is what Aguilera, Chen and Toueg determine a priori. [NewHints] derives
// one from an algorithm. Only the values of f at the processes named matter.
type Table[D comparable] interface {
	// Hints reports whether f is in E_{P,P₀}: whether it can be a limit vector
	// when P are the correct processes, and P₀ can have initialized on it. With
	// no P₀ that is E_P.
	Hints(f Vector[D], p, p0 psi.Set) bool
	// Rounds is RRIRounds(P, f), if that is finite: how many turns each of P
	// takes until they fall silent, when nobody s-sends.
	Rounds(f Vector[D], p psi.Set) (k int, finite bool)
}

// Report is the message of Figure 7. The paths of the DAG are its Sequences, and
// the sender's last sample is its v.
type Report[D comparable] struct {
	from int
	g    DAG[D]
}

// Perfect extracts ◇P at one process, from a detector of finite range that some
// algorithm uses to send reliably and fall silent. The caller sends reports
// quasi-reliably, and need not be quiescent.
type Perfect[D comparable] struct {
	sampler   sampler[D]
	all       psi.Set
	table     Table[D]
	simple    bool // Figure 1, and not 7
	f         Vector[D]
	order     []int
	suspected psi.Set
}

// NewPerfect returns process self of n in Figure 7, which suits any algorithm.
func NewPerfect[D comparable](self, n int, t Table[D]) *Perfect[D] {
	return &Perfect[D]{sampler: sampler[D]{self: self}, all: 1<<n - 1, table: t}
}

// NewSimplePerfect returns process self of n in Figure 1, which is right only for
// an algorithm that sends nothing until some process s-sends.
func NewSimplePerfect[D comparable](self, n int, t Table[D]) *Perfect[D] {
	p := NewPerfect(self, n, t)
	p.simple = true
	return p
}

// Suspected returns the output of ◇P.
func (p *Perfect[D]) Suspected() psi.Set { return p.suspected }

// Sample is task 1. It takes what the detector outputs now, and returns a report
// for every process, this one too.
func (p *Perfect[D]) Sample(d D) Report[D] { return Report[D]{p.sampler.self, p.sampler.Sample(d)} }

// Receive is task 2. In the end the correct processes are at the front of the
// order, and f is a limit vector. That hints at them, and at no fewer (Lemmas 3
// and 28): otherwise the fewer would give up on a correct process.
func (p *Perfect[D]) Receive(r Report[D]) {
	// Lines 17 and 18 of Figure 1, and 19 and 20 of Figure 7.
	theirs := r.g.of[r.from]
	p.f[r.from] = theirs[len(theirs)-1].d
	p.order = slices.Insert(slices.DeleteFunc(p.order, func(q int) bool { return q == r.from }), 0, r.from)
	var prefixes []psi.Set
	var prefix psi.Set
	for _, q := range p.order {
		prefix = prefix.With(q)
		prefixes = append(prefixes, prefix)
	}

	var initial psi.Set // Order[1..k₀]
	if !p.simple {
		p.sampler.Receive(r.g)            // line 21
		for _, prefix := range prefixes { // lines 22 and 23
			if p.allowsRRI(prefix) {
				initial = prefix
			}
		}
		if initial == 0 {
			return
		}
	}

	// Lines 19 to 21 of Figure 1, and 24 to 26 of Figure 7.
	for _, prefix := range prefixes {
		if p.table.Hints(p.f, prefix, initial) {
			p.suspected = p.all &^ prefix
			return
		}
	}
}

// allowsRRI reports whether some path of the DAG lets group initialize: take
// turns, each seeing its value of f, until they fall silent.
func (p *Perfect[D]) allowsRRI(group psi.Set) bool {
	k, finite := p.table.Rounds(p.f, group)
	var at *sample[D]
	for range k {
		for q, d := range p.f {
			if !group.Has(q) {
				continue
			}
			at = p.sampler.g.find(at, q, d)
			if at == nil {
				return false
			}
		}
	}
	return finite
}
