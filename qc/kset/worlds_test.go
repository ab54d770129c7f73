package kset

import "github.com/nbac/nbac/psi"

// sites deals 2 to 9 processes to 1 to 3 sites. The core is a majority of the
// first, which is never passive.
func (w *world) sites() (sites []Site) {
	for i := range 1 + w.IntN(3) {
		size := 1 + w.IntN(3)
		if i == 0 {
			size = 2 + w.IntN(4)
		}
		site := Site{Members: span(w.n, w.n+size), Bound: []int{0, 1, 1, 2}[w.IntN(4)]}
		if i == 0 {
			site.Bound = max(site.Bound, 1)
			w.core = w.choose(site.Members, size/2+1)
		}
		sites = append(sites, site)
		w.n, w.k = w.n+size, w.k+site.Bound
	}
	return sites
}

func staticWorld(w *world) {
	sites := w.sites()
	for p := range w.n {
		w.detectors = append(w.detectors, must(NewStatic(p, sites)))
	}
}

// gridWorld has up to 4 by 3 processes. The core is a row and a column of a site.
func gridWorld(w *world) {
	rows, columns := 2+w.IntN(3), 1+w.IntN(3)
	w.n, w.k = rows*columns, 1+w.IntN(rows)
	site := w.IntN(w.k)
	lo, hi := site*rows/w.k, (site+1)*rows/w.k
	row, column := lo+w.IntN(hi-lo), w.IntN(columns)
	for p := range w.n {
		r := p / columns
		inColumn := lo <= r && r < hi && p%columns == column
		if r == row || inColumn {
			w.core = w.core.With(p)
		}
		w.detectors = append(w.detectors, must(NewGrid(p, rows, columns, w.k)))
	}
}

// oracleWorld runs the algorithm on a detector that takes the liberties of
// Π^S_k that Static and Grid do not.
func oracleWorld(w *world) {
	sites := w.sites()
	for p := range w.n {
		w.detectors = append(w.detectors, &oracle{w: w, self: p, sites: sites})
	}
}

// oracle sheds sites from its component at random, names random leaders, and
// varies its bound. A quorum is a random majority of each site in the component.
type oracle struct {
	w       *world
	self    int
	sites   []Site // in the current component
	current Output
}

func (o *oracle) Observe(psi.Set) {}

func (o *oracle) Output() Output {
	if o.current.Component == 0 || !o.w.calm && o.w.IntN(12) == 0 {
		o.Suspect(0)
	}
	return o.current
}

func (o *oracle) Suspect(suspected psi.Set) {
	w := o.w
	for len(o.sites) > 1 && (w.calm || w.IntN(12) == 0) {
		if last := len(o.sites) - 1; o.sites[last].Members.Has(o.self) {
			o.sites = o.sites[last:]
		} else {
			o.sites = o.sites[:last]
		}
	}
	o.current = Output{Leader: w.IntN(3) > 0}
	for _, site := range o.sites {
		o.current.Component |= site.Members
		o.current.Quorum |= w.choose(site.Members, site.Members.Len()/2+1)
		if !site.Members.Has(o.self) {
			continue
		}
		o.current.Bound = site.Bound
		if w.calm && within(w.core, site.Members) {
			o.current.Leader = first(site.Members&^suspected, site.Bound).Has(o.self)
			o.current.Quorum = w.core
		} else if w.IntN(4) == 0 {
			o.current.Bound = w.IntN(site.Bound + 1)
		}
	}
}
