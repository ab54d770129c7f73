// Package relay lets two nodes that cannot reach each other talk through others.
// A Finder finds the route:
//
//  1. A node calls the peer's name to a few helpers. Each passes the call to
//     the peer, over a link that it makes if it has none.
//  2. The peer answers with one heartbeat, which goes back to those who called
//     and records its path.
//  3. When the peer's counter rises, the node dials along that path, and each
//     node on it joins two connections with Splice.
//
// A call that brings no answer is repeated, later and wider. Nothing here makes
// a peer trusted: only a handshake with it does. All that the package knows of
// the rest of the network is the interface Links.
package relay

import (
	"maps"
	"slices"
	"time"

	"github.com/nbac/nbac/internal/network/throttle"
	"github.com/nbac/nbac/internal/protocol/quiescent"
)

// Links is what relaying needs of a node's links.
type Links interface {
	// Now returns the node's count of ticks.
	Now() uint64
	// Helpers picks up to count members to pass a call on. If wide is set, one may have no link yet.
	Helpers(count int, except []string, wide bool) []string
	// Adjacent reports whether a direct link that works leads to a member.
	Adjacent(name string) bool
	// SendCall and SendAnswer send to one member directly, if they can.
	SendCall(to string, c Call)
	SendAnswer(to string, a Answer)
}

// MaxRoute is the most connections in a chain.
const MaxRoute = 8

const (
	maxMembers = 4096 // The most names in Call.Got, and the most answers that are remembered.
	maxCalls   = 1024 // The most calls that are remembered.
	maxSought  = 128  // The most names in Call.To.
	fanOut     = 3    // A helper passes a call to this many more.

	memoryTicks = 200 // Calls and answers are remembered for this long.
	waitTicks   = 60  // A helper waits this long for an answer to pass back.
	renewTicks  = 20  // A search that is renewed goes on within this time.
)

// rounds widen a search. The last is repeated.
var rounds = [...]struct {
	helpers     int
	hops, pause uint64
}{{3, 0, 4}, {6, 0, 8}, {6, 1, 20}, {6, 3, 40}, {6, MaxRoute - 2, 80}, {6, MaxRoute - 2, memoryTicks}}

// WideRounds is how many rounds it takes to have asked far and wide.
const WideRounds = 4

// Finder runs one node's searches, and helps with those of others. It does no
// I/O, and is not safe for concurrent use.
type Finder struct {
	self     Process
	links    Links
	seq      uint64 // The number of this node's last call.
	detector *quiescent.Detector[Process]

	searches map[string]*search           // This node's own, by the name that is sought.
	callers  map[string]map[string]uint64 // By the name that is sought: who waits for its answer, and until when.
	calls    map[callID]uint64            // The calls that have been passed on, and until when that is remembered.
	beats    map[Process]uint64           // The same for the detector's counters.

	own, others throttle.Budget // They ration the calls that are begun, and those that are passed on.
}

// callID tells one call from every other, so that a copy of it is recognised.
type callID struct {
	sender string
	seq    uint64
}

// search is the state of the search for one member.
type search struct {
	round int      // This many calls have been made.
	due   uint64   // The tick of the next.
	route []string // It has been found, and not yet taken.
}

// NewFinder returns the Finder of one boot.
func NewFinder(self Process, links Links) *Finder {
	return &Finder{
		self: self, links: links, seq: self.Boot, detector: quiescent.NewDetector(self),
		searches: map[string]*search{}, callers: map[string]map[string]uint64{}, calls: map[callID]uint64{}, beats: map[Process]uint64{},
		own: throttle.Budget{PerSecond: 5, Burst: 10}, others: throttle.Budget{PerSecond: 50, Burst: 50},
	}
}

// Seek calls a member if that is due, and fewer than maxRounds have passed. It
// returns the route to it, if one has been found and not yet dropped.
func (f *Finder) Seek(name string, maxRounds int, wall time.Time) []string {
	s := f.searches[name]
	if s == nil {
		s = &search{}
		f.searches[name] = s
	}
	now := f.links.Now()
	if now < s.due || s.round >= maxRounds || !f.own.Take(wall) {
		return s.route
	}
	r := rounds[min(s.round, len(rounds)-1)]
	s.round++
	s.due = now + r.pause
	f.seq++
	f.calls[callID{f.self.Name, f.seq}] = now + memoryTicks
	c := Call{Sender: f.self.Name, Seq: f.seq, Hops: r.hops, To: []string{name}, Got: []string{f.self.Name}}
	for _, helper := range f.links.Helpers(r.helpers, c.To, s.round > 1) {
		f.links.SendCall(helper, c)
	}
	return s.route
}

// DropRoute forgets the route that Seek has just returned.
func (f *Finder) DropRoute(name string) { f.searches[name].route = nil }

// Abandon ends the search for a member.
func (f *Finder) Abandon(name string) { delete(f.searches, name) }

// Renew starts the searches that have grown wide afresh. It is for when a
// member is back, and may be the way to others.
func (f *Finder) Renew() {
	for _, s := range f.searches {
		if s.round >= WideRounds {
			s.round = 0
			s.due = min(s.due, f.links.Now()+renewTicks)
		}
	}
}

// HearCall answers c, or passes it on. A neighbor that does not count hops
// repeats its call until it knows that this node has it, so that is told.
func (f *Finder) HearCall(from string, c Call, countsHops bool, wall time.Time) {
	self := f.self.Name
	if !slices.Contains(c.Got, self) {
		c.Got = append(slices.Clip(c.Got), self)
		if !countsHops {
			f.links.SendCall(from, c)
		}
	}
	if !countsHops {
		c.Hops = 1
	}
	id := callID{c.Sender, c.Seq}
	_, known := f.calls[id]
	if known || len(f.calls) >= maxCalls {
		return
	}
	f.calls[id] = f.links.Now() + memoryTicks
	if slices.Contains(c.To, self) {
		f.links.SendAnswer(from, f.detector.Beat())
	}
	c.To = slices.DeleteFunc(slices.Clone(c.To), func(name string) bool { return name == self })
	if len(c.To) > 0 && f.others.Take(wall) {
		f.passOn(from, c)
	}
}

func (f *Finder) passOn(from string, c Call) {
	for _, name := range c.To {
		if f.callers[name] == nil && len(f.callers) < maxCalls {
			f.callers[name] = map[string]uint64{}
		}
		if f.callers[name] != nil {
			f.callers[name][from] = f.links.Now() + waitTicks
		}
	}
	var helpers []string
	distant := slices.ContainsFunc(c.To, func(name string) bool { return !f.links.Adjacent(name) })
	if c.Hops > 0 && distant {
		c.Hops = min(c.Hops, MaxRoute-2) - 1
		helpers = f.links.Helpers(fanOut, slices.Concat(c.To, c.Got), false)
	}
	for _, name := range slices.Concat(c.To, helpers) {
		f.links.SendCall(name, c)
	}
}

// HearAnswer passes a on to those who wait for it, and notes its path if this
// node is one of them.
func (f *Finder) HearAnswer(a Answer) {
	from := a.Path[0]
	own := f.searches[from.Name]
	waiting := f.callers[from.Name]
	_, held := f.beats[from]
	awaited := own != nil || waiting != nil
	if !awaited || !held && len(f.beats) >= maxMembers {
		return
	}
	next, news := f.detector.Receive(a)
	if !news {
		return
	}
	f.beats[from] = f.links.Now() + memoryTicks
	if own != nil && len(a.Path) > 1 {
		own.route = nil
		for _, hop := range f.detector.Route(from) {
			own.route = append(own.route, hop.Name)
		}
	}
	delete(f.callers, from.Name)
	for name := range waiting {
		visited := slices.ContainsFunc(a.Path, func(p Process) bool { return p.Name == name })
		if len(next.Path) <= MaxRoute && !visited {
			f.links.SendAnswer(name, next)
		}
	}
}

// Expire forgets the calls and answers whose time is over.
func (f *Finder) Expire() {
	now := f.links.Now()
	maps.DeleteFunc(f.calls, func(_ callID, until uint64) bool { return now >= until })
	maps.DeleteFunc(f.callers, func(_ string, waiting map[string]uint64) bool {
		maps.DeleteFunc(waiting, func(_ string, until uint64) bool { return now >= until })
		return len(waiting) == 0
	})
	for p, until := range f.beats {
		if now >= until {
			f.detector.Forget(p)
			delete(f.beats, p)
		}
	}
}
