// Package roster is one node's list of the other members, and what it thinks of them.
//
// Invariant: a name has one entry, a log has at most one, and neither is the
// node's own. A member that has gone keeps its entry for a while, marked
// absent, so that "gone" is never taken for "not met yet". Every opinion may
// be wrong, so safety rests on none of them.
package roster

import (
	"math"
	"slices"
	"strings"
	"time"

	"github.com/nbac/nbac/internal/protocol/quiescent"
	"github.com/nbac/nbac/internal/protocol/txn"
)

const (
	// Max bounds the number of entries.
	Max = 4096
	// maxAbsent bounds the durable members that are remembered as having left.
	maxAbsent = 256
	// maxFormer bounds the lost logs that are remembered under one name.
	maxFormer = 16
)

// Peer is another member as the network sees it, which may be wrong.
type Peer struct {
	txn.Member
	Addr      string
	Synced    uint64 // how far its log had synced, to catch a restored copy (rule 7)
	Wire      uint8  // the version that it speaks; 0 if it has not been met
	Offers    Offers
	Suspected bool
	Leaving   bool // it has begun to drain
	Left      bool // it has finished
}

// Drained reports whether this boot has applied every outcome that it had to.
// It is the boot's own word. In version 1 it was given after a failed drain too.
func (p *Peer) Drained() bool { return p.Left && p.Supports(TruthfulDrain) }

// entry is all that the roster knows of the member that holds a name.
type entry struct {
	Peer
	// seen says that the network has reported on the member since this node
	// started. One that is only remembered is Suspected.
	seen bool
	// met says that the member has been up since this node started.
	met bool
	// previous is the log that had the name before.
	previous uint64
	// lost lists the durable logs that gave the name up without draining, the oldest first.
	lost []txn.Member
	// absent orders the members that have gone. It is 0 for the rest.
	absent uint64
	// handoff says what became of the member's outcomes, or will if it leaves.
	handoff handoffState
	// dropped says that Surplus has returned the member.
	dropped bool
	// until is when Tend next moves on a stateless member that is suspected.
	until time.Duration
}

// Config is fixed for one boot.
type Config struct {
	Self  txn.Member
	Seats int // the durable members that a transaction wants, Self among them

	// A stateless member counts as gone once it has been suspected for Grace,
	// and is forgotten Memory later.
	Grace, Memory time.Duration
}

// Roster is the list.
type Roster struct {
	Heartbeats quiescent.Gate

	cfg Config
	// entries is sorted by name, and durable holds those of them that have a disk.
	entries, durable []*entry
	// logs finds an entry by its log.
	logs map[uint64]*entry
	// departures counts the members that have gone, and so orders them.
	departures uint64
	// reordered says that the order of departures is no longer that of their records.
	reordered bool
	// draining says that this node is leaving, and so takes no handoff.
	draining bool
	// starting says that a member may be silent only because it has not been met yet.
	starting bool
	// witnessTurn and serverTurn rotate the choice of members, to spread the load.
	witnessTurn, serverTurn int
}

// New returns the empty roster of a node that has just started.
func New(cfg Config) Roster { return Roster{cfg: cfg, logs: make(map[uint64]*entry), starting: true} }

// Len returns the number of entries.
func (r *Roster) Len() int { return len(r.entries) }

// Started ends the time in which a member may be silent only because it has not been met yet.
func (r *Roster) Started() { r.starting = false }

func search(list []*entry, name string) (int, bool) {
	return slices.BinarySearchFunc(list, name, func(e *entry, name string) int { return strings.Compare(e.Name, name) })
}

func (r *Roster) named(name string) *entry {
	if i, ok := search(r.entries, name); ok {
		return r.entries[i]
	}
	return nil
}

// enrol returns a member's entry, or nil if there is no room. A new log under
// an old name is a new member, and takes over nothing but the name (rule 7).
func (r *Roster) enrol(m txn.Member) (e *entry, replaced Peer) {
	old := r.named(m.Name)
	var lost []txn.Member
	switch {
	case m.Name == r.cfg.Self.Name, m.Log == r.cfg.Self.Log:
		return nil, replaced
	case old != nil && old.Log == m.Log:
		return old, replaced
	case old != nil:
		replaced = old.Peer
		lost = old.lostAfter(m)
		r.Dismiss(old.Log)
	case len(r.entries) == Max && !r.dropOldest(r.entries):
		return nil, replaced
	}
	r.Dismiss(m.Log) // under any other name
	e = &entry{Peer: Peer{Member: m, Suspected: true}, previous: replaced.Log, lost: lost}
	i, _ := search(r.entries, m.Name)
	r.entries = slices.Insert(r.entries, i, e)
	r.logs[m.Log] = e
	i, _ = search(r.durable, m.Name)
	if !m.Stateless() {
		r.durable = slices.Insert(r.durable, i, e)
	}
	return e, replaced
}

// lostAfter returns the lost logs of e's name, once that has passed to a successor.
func (e *entry) lostAfter(successor txn.Member) []txn.Member {
	lost := slices.DeleteFunc(e.lost, func(m txn.Member) bool { return m.Log == successor.Log })
	if !e.Stateless() && !e.Drained() {
		lost = append(lost, e.Member)
	}
	return lost[max(len(lost)-maxFormer, 0):]
}

// Dismiss takes a log off the roster.
func (r *Roster) Dismiss(log uint64) {
	e := r.logs[log]
	if e != nil {
		is := func(other *entry) bool { return other == e }
		r.entries = slices.DeleteFunc(r.entries, is)
		r.durable = slices.DeleteFunc(r.durable, is)
		delete(r.logs, log)
		r.Heartbeats.Drop(log)
	}
}

// Restore adds a durable member that the log, or another member, remembers.
func (r *Roster) Restore(p Peer) {
	e, _ := r.enrol(p.Member)
	if e != nil {
		p.Suspected = true
		p.Leaving = p.Left
		e.Peer = p
		e.absent = 0
		e.dropped = false
		e.handoff = handoffAssumed
		if p.Left {
			r.depart(e)
		}
	}
}

// Expect adds a stateless member that the log names. It is suspected unless it
// is seen within Grace of the start.
func (r *Roster) Expect(m txn.Member) {
	if r.named(m.Name) != nil {
		return
	}
	e, _ := r.enrol(m)
	if e != nil {
		e.until = r.cfg.Grace
	}
}

// Change is what news of a member comes to.
type Change struct {
	Lasting   bool // it is worth logging
	Matters   bool // to transactions: a first sight, a new boot, a departure, a suspicion or its end
	Suspicion bool // it was thought to be up, and no longer is
	Replaced  Peer // the member that has lost the name, if any
}

// hasLeftAs reports whether m, or a later boot of its log, is the one that has left.
func (e *entry) hasLeftAs(m txn.Member) bool { return e.Log == m.Log && e.Left && m.Starts <= e.Starts }

// Set takes what the network says of a member.
func (r *Roster) Set(p Peer, now time.Duration) (c Change) {
	old := r.named(p.Name)
	switch {
	case old == nil:
	case old.Log != p.Log && p.Suspected && old.previous == p.Log:
		return c // the name has passed on
	case old.hasLeftAs(p.Member) && (p.Suspected || old.Drained()):
		return c // A boot that has left does not return.
	}
	fresh := r.logs[p.Log] == nil
	e, replaced := r.enrol(p.Member)
	if e == nil {
		return c
	}
	p.Suspected = p.Suspected || p.Left
	changed := e.Member != p.Member || e.Left != p.Left
	c = Change{
		Lasting:   !p.Stateless() && (changed || fresh || e.Addr != p.Addr),
		Matters:   changed || !e.seen || e.Suspected != p.Suspected || e.Offers != p.Offers || e.Wire != p.Wire,
		Suspicion: p.Suspected && !e.Suspected,
		Replaced:  replaced,
	}
	if !fresh || !p.Left {
		e.handoff = r.handoffAfter(e, p)
	}
	e.Peer = p
	e.seen = true
	e.met = e.met || !p.Suspected
	switch {
	case !c.Matters:
	case p.Left:
		e.until = now + r.cfg.Memory
		r.depart(e)
	case !p.Suspected:
		e.absent = 0
		e.dropped = false
		r.Heartbeats.Beat(p.Log)
	case !p.Stateless():
		e.absent = 0
		e.dropped = false
	case e.absent == 0:
		e.until = now + r.cfg.Grace
	}
	return c
}

// Tend moves suspected stateless members on. It returns those that now count
// as gone, and when to call it again.
func (r *Roster) Tend(now time.Duration) (lost []Peer, next time.Duration) {
	next = math.MaxInt64
	for _, e := range slices.Clone(r.entries) {
		switch {
		case !e.Stateless() || !e.Suspected:
			continue
		case now < e.until:
		case e.absent != 0:
			r.Dismiss(e.Log)
			continue
		default:
			e.seen = true
			e.until = now + r.cfg.Memory
			lost = append(lost, e.Peer)
			r.depart(e)
		}
		next = min(next, e.until)
	}
	return lost, next
}

// Surplus returns, once each, the members that have gone and fill no seat.
func (r *Roster) Surplus() (list []Peer) {
	fillers := r.fillers()
	for _, e := range r.entries {
		if e.absent != 0 && !e.dropped && !slices.Contains(fillers, e) {
			e.dropped = true
			list = append(list, e.Peer)
		}
	}
	return list
}

// Synced notes how far a member's log has come, and returns its entry if that is news.
func (r *Roster) Synced(m txn.Member, synced uint64) (Peer, bool) {
	e := r.logs[m.Log]
	current := e != nil && e.Member == m && e.absent == 0
	if !current || synced <= e.Synced {
		return Peer{}, false
	}
	e.Synced = synced
	return e.Peer, true
}

// Beat notes that a member's heartbeat counter has risen.
func (r *Roster) Beat(log uint64) {
	if r.logs[log] != nil {
		r.Heartbeats.Beat(log)
	}
}
