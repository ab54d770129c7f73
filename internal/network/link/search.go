package link

import (
	"maps"
	"slices"
	"time"

	"github.com/nbac/nbac/internal/network/throttle"
	"github.com/nbac/nbac/internal/protocol/quiescent"
)

// search finds a route to a peer that a node has a message for and cannot reach:
//
//  1. The node calls the peer's name to a few helpers. Each passes the call to
//     the peer, over a link that it makes if it has none.
//  2. The peer answers with one heartbeat, which goes back to those who called
//     and records its path.
//  3. When the peer's counter rises, the node dials along that path.
//
// A call that brings no answer is repeated, later and wider. Nothing here makes
// a peer trusted: only a handshake with it does. A search does no I/O.
type search struct {
	self     process
	seq      uint64
	detector *quiescent.Detector[process]

	quests  map[string]*quest            // this node's own, by the name that is sought
	callers map[string]map[string]uint64 // by the name that is sought: who waits for its answer, and until when
	calls   map[callID]uint64            // those already passed on, and until when that is remembered
	beats   map[process]uint64           // the same for the detector's counters

	own, others throttle.Budget // of calls begun, and of calls passed on
}

// neighborhood is what a search needs of the view.
type neighborhood interface {
	helpers(count int, except []string, wide bool) []string
	adjacent(name string) bool
}

type (
	callID struct {
		sender string
		seq    uint64
	}
	call struct {
		callID
		hops uint64   // how often it may yet be passed from helper to helper
		to   []string // a node of version 1 seeks many at once
		got  []string // who has had it
	}
	answer = quiescent.Beat[process]
)

// process is one boot, since a heartbeat counter does not outlive it.
type process struct {
	name string
	boot uint64
}

// letter is a call or an answer for one member.
type letter struct {
	to   string
	kind kind
	body []byte
}

type quest struct {
	round int
	due   uint64   // the tick of the next call
	route []string // found, and not yet dialled
}

// rounds widen a search. The last is repeated.
var rounds = [...]struct {
	helpers     int
	hops, pause uint64
}{{3, 0, 4}, {6, 0, 8}, {6, 1, 20}, {6, 3, 40}, {6, maxRoute - 2, 80}, {6, maxRoute - 2, searchTicks}}

const (
	linkedRounds = 2    // all that is spent while a link may yet speak again
	deadRounds   = 4    // all that is spent on a peer that gossip holds dead
	fanOut       = 3    // helpers to whom a helper passes a call
	maxCalls     = 1024 // remembered at once
	maxCallees   = 128  // names in one call
)

func newSearch(self Identity) search {
	p := process{self.Name, self.Boot}
	return search{
		self: p, seq: self.Boot, detector: quiescent.NewDetector(p),
		quests: map[string]*quest{}, callers: map[string]map[string]uint64{}, calls: map[callID]uint64{}, beats: map[process]uint64{},
		own: throttle.Budget{PerSecond: 5, Burst: 10}, others: throttle.Budget{PerSecond: 50, Burst: 50},
	}
}

// pursue calls name if that is due, and fewer than so many rounds have passed.
func (s *search) pursue(name string, most int, near neighborhood, now uint64, wall time.Time) []letter {
	q := s.quests[name]
	if q == nil {
		q = &quest{}
		s.quests[name] = q
	}
	if now < q.due || q.round >= most || !s.own.Take(wall) {
		return nil
	}
	r := rounds[min(q.round, len(rounds)-1)]
	q.round, q.due = q.round+1, now+r.pause
	s.seq++
	c := call{callID{s.self.name, s.seq}, r.hops, []string{name}, []string{s.self.name}}
	s.calls[c.callID] = now + searchTicks
	return c.letters(near.helpers(r.helpers, c.to, q.round > 1))
}

// renew starts the searches that have grown wide afresh, since a member that was
// dead is back, and may be the way to others.
func (s *search) renew(now uint64) {
	for _, q := range s.quests {
		if q.round >= deadRounds {
			q.round, q.due = 0, min(q.due, now+redialTicks)
		}
	}
}

func (c call) letters(to []string) (letters []letter) {
	body := appendCall(nil, c)
	for _, name := range to {
		letters = append(letters, letter{name, kindCall, body})
	}
	return letters
}

// hearCall answers c, or passes it on.
func (s *search) hearCall(from string, c call, near neighborhood, now uint64, wall time.Time) (letters []letter) {
	if _, known := s.calls[c.callID]; known || len(s.calls) >= maxCalls {
		return nil
	}
	s.calls[c.callID] = now + searchTicks
	if slices.Contains(c.to, s.self.name) {
		letters = append(letters, letter{from, kindAnswer, appendAnswer(nil, s.detector.Beat())})
	}
	c.to = slices.DeleteFunc(slices.Clone(c.to), func(name string) bool { return name == s.self.name })
	if len(c.to) == 0 || !s.others.Take(wall) {
		return letters
	}
	for _, name := range c.to {
		if s.callers[name] == nil && len(s.callers) < maxCalls {
			s.callers[name] = map[string]uint64{}
		}
		if waiting := s.callers[name]; waiting != nil {
			waiting[from] = now + handshakeTicks
		}
	}
	c.got = append(slices.Clip(c.got), s.self.name)
	next := slices.Clone(c.to)
	if c.hops > 0 && slices.ContainsFunc(c.to, func(name string) bool { return !near.adjacent(name) }) {
		c.hops = min(c.hops, maxRoute-2) - 1
		next = append(next, near.helpers(fanOut, slices.Concat(c.to, c.got), false)...)
	}
	return append(letters, c.letters(next)...)
}

// hearAnswer passes a on to those who wait for it, and notes its path if this
// node is one of them.
func (s *search) hearAnswer(a answer, now uint64) (letters []letter) {
	from := a.Path[0]
	q, waiting := s.quests[from.name], s.callers[from.name]
	if _, held := s.beats[from]; q == nil && waiting == nil || !held && len(s.beats) >= maxPeers {
		return nil
	}
	next, news := s.detector.Receive(a)
	if !news {
		return nil
	}
	s.beats[from] = now + searchTicks
	if q != nil && len(a.Path) > 1 {
		q.route = nil
		for _, hop := range s.detector.Route(from) {
			q.route = append(q.route, hop.name)
		}
	}
	delete(s.callers, from.name)
	for name := range waiting {
		if len(next.Path) <= maxRoute && !slices.ContainsFunc(a.Path, func(p process) bool { return p.name == name }) {
			letters = append(letters, letter{name, kindAnswer, appendAnswer(nil, next)})
		}
	}
	return letters
}

func (s *search) expire(now uint64) {
	maps.DeleteFunc(s.calls, func(_ callID, until uint64) bool { return now >= until })
	maps.DeleteFunc(s.callers, func(_ string, waiting map[string]uint64) bool {
		maps.DeleteFunc(waiting, func(_ string, until uint64) bool { return now >= until })
		return len(waiting) == 0
	})
	for p, until := range s.beats {
		if now >= until {
			s.detector.Forget(p)
			delete(s.beats, p)
		}
	}
}
