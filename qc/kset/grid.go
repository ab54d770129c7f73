package kset

import (
	"fmt"

	"github.com/nbac/nbac/psi"
)

// Grid is a splittable partitioned detector, the paper's class Π^S_k, on the
// grid quorums of its section 6.
//
// Process p stands in row p/columns. The rows are dealt in order to k sites,
// site i starting at row i*rows/k. A component is a run of sites: at first all
// of them, then either half, and so on down to one. A quorum is one whole row of
// the component with one of its columns, so its row crosses the column of every
// quorum of every ancestor. That is how a value decided before a split binds
// both sides after it.
//
// Every process halves at the same places, so the components form one tree
// whatever each suspects. A component has one leader and there are at most k
// leaves, hence at most k values. Components never merge.
//
// A site can count on a decision once one of its rows and one of its columns can
// talk to each other, and those who can talk to them suspect exactly the rest.
type Grid struct {
	self, rows, columns, k int

	current   band
	suspected psi.Set
}

// band is the sites from lo up to, and not including, hi.
type band struct{ lo, hi int }

// NewGrid returns the detector of process self, with none suspected. Every
// process must be given the same rows, columns and k.
func NewGrid(self, rows, columns, k int) (*Grid, error) {
	if rows < 1 || columns < 1 || rows > psi.MaxProcesses/columns {
		return nil, fmt.Errorf("kset: a grid has 1 to %d processes, not %d by %d", psi.MaxProcesses, rows, columns)
	}
	if err := checkGroup(self, rows*columns); err != nil {
		return nil, err
	}
	if k < 1 || k > rows {
		return nil, fmt.Errorf("kset: a grid of %d rows needs k from 1 to %d, not %d", rows, rows, k)
	}
	return &Grid{self: self, rows: rows, columns: columns, k: k, current: band{0, k}}, nil
}

// Suspect replaces the set of suspected processes. If that leaves the component
// no unsuspected quorum, the process moves down to the largest that has one. If
// none has, it stays: a split would gain nothing and cannot be undone.
func (g *Grid) Suspect(s psi.Set) {
	g.suspected = s &^ (1 << g.self)
	for b := g.current; ; b = g.half(b) {
		if g.quorum(b)&g.suspected == 0 {
			g.current = b
			return
		}
		if b.hi-b.lo == 1 {
			return
		}
	}
}

// Observe leaves every component that the other process has left.
func (g *Grid) Observe(component psi.Set) {
	for component != 0 && g.current.hi-g.current.lo > 1 {
		members := g.members(g.current)
		if component == members || !within(component, members) {
			return
		}
		g.current = g.half(g.current)
	}
}

// Output makes the first unsuspected member of the component its leader.
func (g *Grid) Output() Output {
	members := g.members(g.current)
	return Output{
		Leader:    first(members&^g.suspected, 1).Has(g.self),
		Bound:     1,
		Quorum:    g.quorum(g.current),
		Component: members,
	}
}

// start returns the first process of a site.
func (g *Grid) start(site int) int { return site * g.rows / g.k * g.columns }

func (g *Grid) members(b band) psi.Set { return span(g.start(b.lo), g.start(b.hi)) }

// half returns the half of b that holds this process.
func (g *Grid) half(b band) band {
	mid := (b.lo + b.hi) / 2
	if g.self < g.start(mid) {
		return band{b.lo, mid}
	}
	return band{mid, b.hi}
}

// quorum returns a row and a column of b, unsuspected ones if there are any.
func (g *Grid) quorum(b band) psi.Set {
	lo := g.start(b.lo)
	hi := g.start(b.hi)
	var column psi.Set
	for p := lo; p < hi; p += g.columns {
		column = column.With(p)
	}
	row := span(lo, lo+g.columns)
	return g.slide(row, (hi-lo)/g.columns, g.columns) | g.slide(column, g.columns, 1)
}

// slide tries line in a number of places, step apart, and returns the first
// with no suspect in it, or else line itself.
func (g *Grid) slide(line psi.Set, places, step int) psi.Set {
	for i := range places {
		moved := line << (i * step)
		if moved&g.suspected == 0 {
			return moved
		}
	}
	return line
}
