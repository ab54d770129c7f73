package lattice

import (
	"github.com/nbac/nbac/psi"
	"github.com/nbac/nbac/qc/kset"
)

// Collapse is part 4 at one process: it makes Ω″₁ × Σ from Π₁ˢ. The bounds add up
// to 1, so only members of the live component ever see a bound above 0. Everyone
// takes their word.
type Collapse struct {
	output OmegaSigma
}

// NewCollapse returns one of n processes. Its first quorum is all of them.
func NewCollapse(n int) Collapse {
	return Collapse{OmegaSigma{Bound: 1, Quorum: 1<<n - 1}}
}

// Sample takes what Π₁ˢ outputs now, and is to be called periodically. If send is
// true, the quorum goes to every process, this one too.
func (c *Collapse) Sample(o kset.Output) (quorum psi.Set, send bool) {
	live := o.Bound > 0
	c.output.Leader = live && o.Leader
	return o.Quorum, live
}

// Receive takes a quorum that some process sent.
func (c *Collapse) Receive(quorum psi.Set) { c.output.Quorum = quorum }

// Output returns the output of Ω″₁ × Σ.
func (c *Collapse) Output() OmegaSigma { return c.output }
