package quiescent

import "slices"

// Beat is one heartbeat on its way through the network.
type Beat[P comparable] struct {
	Count uint64
	Path  []P // the process whose heartbeat it is, then those that passed it on
}

// Detector is the heartbeat failure detector for general networks, in which
// links may be one-way or dead (Figure 4). It uses no timeout. The counter of
// a crashed process stops, and that of a live one rises for ever, as long as
// some path from it carries infinitely many of its heartbeats.
//
// The paper passes a heartbeat along every simple path, of which there are
// exponentially many. Here heartbeats are numbered, and a process passes one
// on only if it is news, so each crosses a link fewer times than there are
// processes, and usually once.
type Detector[P comparable] struct {
	self  P
	count uint64
	heard map[P]Beat[P] // the latest of each process, by the shortest path that it took
}

// NewDetector returns the detector of one process.
func NewDetector[P comparable](self P) *Detector[P] {
	return &Detector[P]{self: self, heard: map[P]Beat[P]{}}
}

// Beat returns this process's next heartbeat, for every neighbor (task 1).
func (d *Detector[P]) Beat() Beat[P] {
	d.count++
	return Beat[P]{Count: d.count, Path: []P{d.self}}
}

// Receive takes a heartbeat (task 2). If it is news, next goes to every
// neighbor that is not on its path.
func (d *Detector[P]) Receive(b Beat[P]) (next Beat[P], news bool) {
	if len(b.Path) == 0 || slices.Contains(b.Path, d.self) {
		return Beat[P]{}, false
	}
	known := d.heard[b.Path[0]]
	if b.Count < known.Count || b.Count == known.Count && len(b.Path) >= len(known.Path) {
		return Beat[P]{}, false
	}
	path := slices.Concat(b.Path, []P{d.self})
	d.heard[b.Path[0]] = Beat[P]{Count: b.Count, Path: path[:len(b.Path)]}
	return Beat[P]{Count: b.Count, Path: path}, true
}

// Counter returns the heartbeat counter of any process, neighbor or not.
func (d *Detector[P]) Counter(q P) uint64 { return d.heard[q].Count }

// Route retraces q's latest heartbeat: from the neighbor that brought it, to q.
func (d *Detector[P]) Route(q P) []P {
	route := slices.Clone(d.heard[q].Path)
	slices.Reverse(route)
	return route
}

// Forget sets q's counter back to zero, to free its memory.
func (d *Detector[P]) Forget(q P) { delete(d.heard, q) }
