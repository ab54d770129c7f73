package lattice

import (
	"math/rand/v2"

	"github.com/nbac/nbac/psi"
	"github.com/nbac/nbac/qc/kset"
)

// component is a leaf of the partition tree.
type component struct {
	members psi.Set
	bound   int
	// Each of its quorums holds a majority of voters, who may be one process.
	voters psi.Set
}

// oracle is a failure pattern, and a history of a detector in Πₖˢ that takes every
// liberty. With no split it is in Πₖ, and with one component in Ω″ₖ × Σ.
type oracle struct {
	*rand.Rand
	n, k, now, calm int
	components      []component // the first is live, and the others never settle
	splitAt         []int       // when each process leaves the root
	crashAt         []int
	correct         psi.Set
	leaders         psi.Set // the eventual ones
}

// shape limits an oracle to a class.
type shape struct {
	components, k int // at most
	splits        bool
}

func newOracle(seed uint64, s shape) *oracle {
	o := &oracle{Rand: rand.New(rand.NewPCG(seed, 0))}
	o.n, o.calm = 2+o.IntN(4), 1+o.IntN(600)
	o.k = min(1+o.IntN(s.k), o.n-1)
	o.components = make([]component, 1+o.IntN(min(s.components, o.n)))
	for i, p := range o.Perm(o.n) {
		if i >= len(o.components) {
			i = o.IntN(len(o.components))
		}
		o.components[i].members |= 1 << p
	}
	o.components[0].bound = 1
	for range o.k - 1 - o.IntN(o.k)*o.IntN(2) { // sometimes a detector for a smaller k: part 1
		o.components[o.IntN(len(o.components))].bound++
	}
	for i := range o.components {
		c := &o.components[i]
		c.voters = o.choose(c.members, 1+o.IntN(c.members.Len()))
	}
	live := o.components[0]
	o.correct = o.choose(live.voters, live.voters.Len()/2+1) | o.some(o.all())
	candidates := live.members & o.correct
	o.leaders = o.choose(candidates, 1+o.IntN(min(live.bound, candidates.Len())))
	o.splitAt, o.crashAt = make([]int, o.n), make([]int, o.n)
	for p := range o.n {
		o.crashAt[p] = o.IntN(o.calm)
		if s.splits {
			o.splitAt[p] = o.IntN(o.calm)
		}
	}
	return o
}

func (o *oracle) all() psi.Set           { return 1<<o.n - 1 }
func (o *oracle) some(s psi.Set) psi.Set { return s & psi.Set(o.Uint64()) }
func (o *oracle) crashed(p int) bool     { return !o.correct.Has(p) && o.now >= o.crashAt[p] }

// choose returns n members of s.
func (o *oracle) choose(s psi.Set, n int) (picked psi.Set) {
	for _, p := range o.Perm(o.n) {
		if s.Has(p) && picked.Len() < n {
			picked = picked.With(p)
		}
	}
	return picked
}

func (o *oracle) componentOf(p int) (i int) {
	for !o.components[i].members.Has(p) {
		i++
	}
	return i
}

func (o *oracle) quorum(c component, among psi.Set) psi.Set {
	return o.choose(c.voters&among, c.voters.Len()/2+1) | o.some(o.some(c.members&among))
}

// query returns a new output for p.
func (o *oracle) query(p int) kset.Output {
	i := o.componentOf(p)
	c := o.components[i]
	if i == 0 && o.now >= o.calm {
		return kset.Output{Leader: o.leaders.Has(p), Bound: c.bound, Quorum: o.quorum(c, o.correct), Component: c.members}
	}
	out := kset.Output{Leader: o.IntN(3) > 0, Bound: c.bound, Quorum: o.quorum(c, o.all()), Component: c.members}
	if o.IntN(4) == 0 {
		out.Bound = o.IntN(c.bound + 1)
	}
	if o.now < o.splitAt[p] {
		out.Component = o.all()
		for _, other := range o.components {
			out.Quorum |= o.quorum(other, o.all())
		}
	}
	return out
}
