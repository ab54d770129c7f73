// Package lattice is Theorem 1 of Chen, Zhang, Chen and Liu: the transformations
// between three classes of detectors for k-set agreement, each weaker than the last.
//
//	Ω″ₖ × Σ → Πₖ        part 2  OmegaSigma.Partitioned
//	Πₖ → Πₖˢ            part 3  Partitioned.Splittable
//	Π₁ˢ → Ω″₁ × Σ       part 4  Collapse
//
// Part 1, from each class for k−1 to the same for k, changes no output, since k
// is only an upper bound. [Process] runs package kset on the result.
//
// They check the theory, and no program links them. All are pure.
package lattice

import "github.com/nbac/nbac/psi"

// OmegaSigma is the output of Ω″ₖ × Σ (section 2). Bound never exceeds k, and any
// two quorums intersect. In the end Bound is the same everywhere, from one to
// Bound correct processes lead, and quorums hold only correct processes.
type OmegaSigma struct {
	Leader bool // isLeader
	Bound  int  // lbound
	Quorum psi.Set
}

// Partitioned is the output of Πₖ (section 3.1), which is Ω″ × Σ within each
// component of a partition that no process is told. The components' bounds add up
// to at most k, and only one component need ever settle.
type Partitioned OmegaSigma

// Splittable is the output of a detector in Πₖˢ (section 3.2) that was made from
// one in Πₖ, and so never does split.
type Splittable struct {
	Partitioned
	ID ID
}

// ID is a cid. One component has many.
type ID psi.Set

// Same is the relation ≡: it reports whether two IDs are of one component.
func (id ID) Same(other ID) bool { return id&other != 0 }

// Partitioned is part 2: the partition has one component.
func (o OmegaSigma) Partitioned() Partitioned { return Partitioned(o) }

// Splittable is part 3. Quorums intersect within a component (ΠΣ2) and never
// across two (ΠΣ1), so a quorum serves as a cid.
func (o Partitioned) Splittable() Splittable { return Splittable{o, ID(o.Quorum)} }
