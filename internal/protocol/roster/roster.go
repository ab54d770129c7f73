// Package roster is one node's list of the other members, and what it thinks of them.
//
// Invariant: a name has one entry, a log has at most one, and neither is the
// node's own. Every opinion may be wrong, so safety rests on none of them.
package roster

import (
	"slices"
	"strings"

	"github.com/nbac/nbac/internal/protocol/quiescent"
	"github.com/nbac/nbac/internal/protocol/txn"
)

// Max bounds the number of other members.
const Max = 4096

// Peer is another member as the network sees it, which may be wrong.
type Peer struct {
	txn.Member
	Addr      string
	Synced    uint64 // how far its log had synced, to catch a restored copy (rule 7)
	Suspected bool
	Leaving   bool
}

type entry struct {
	Peer
	seen   bool   // in this boot; one that is only remembered is Suspected
	former uint64 // the log that had the name before
}

// Roster is the list.
type Roster struct {
	Heartbeats quiescent.Gate

	self     txn.Member
	entries  []*entry // by name
	starting bool
	turn     int // of the witnesses' rotation
}

// New returns the empty roster of a node that has just started.
func New(self txn.Member) Roster { return Roster{self: self, starting: true} }

// Started ends the time in which a member may be silent only because it has not been met yet.
func (r *Roster) Started() { r.starting = false }

func (r *Roster) search(name string) (int, bool) {
	return slices.BinarySearchFunc(r.entries, name, func(e *entry, name string) int { return strings.Compare(e.Name, name) })
}

func (r *Roster) named(name string) *entry {
	if i, ok := r.search(name); ok {
		return r.entries[i]
	}
	return nil
}

// of returns the entry of m's log, in any boot.
func (r *Roster) of(m txn.Member) *entry {
	if e := r.named(m.Name); e != nil && e.Log == m.Log {
		return e
	}
	return nil
}

// enrol returns a member's entry. A new log under an old name is a new member,
// and takes over nothing but the name (rule 7).
func (r *Roster) enrol(m txn.Member) (e *entry, replaced uint64) {
	i, ok := r.search(m.Name)
	if !ok {
		r.entries = slices.Insert(r.entries, i, nil)
	} else if old := r.entries[i]; old.Log == m.Log {
		return old, 0
	} else {
		replaced = old.Log
		r.Heartbeats.Drop(replaced)
	}
	r.entries[i] = &entry{Peer: Peer{Suspected: true}, former: replaced}
	return r.entries[i], replaced
}

// Restore adds a member that the log remembers.
func (r *Roster) Restore(p Peer) {
	e, _ := r.enrol(p.Member)
	e.Member, e.Addr, e.Synced = p.Member, p.Addr, p.Synced
}

// Dismiss takes a log off the roster.
func (r *Roster) Dismiss(log uint64) {
	r.entries = slices.DeleteFunc(r.entries, func(e *entry) bool { return e.Log == log })
	r.Heartbeats.Drop(log)
}

// Change is what news of a member comes to.
type Change struct {
	Lasting   bool   // it is worth logging
	Matters   bool   // to transactions: a first sight, a new boot, a suspicion or its end
	Suspicion bool   // it was thought to be up, and no longer is
	Replaced  uint64 // the log that has lost the name, if any
}

// Set takes what the network now says of a member.
func (r *Roster) Set(now Peer) (c Change) {
	switch old := r.named(now.Name); {
	case now.Name == r.self.Name, now.Log == r.self.Log:
		return c
	case old == nil && (len(r.entries) == Max || now.Suspected && now.Leaving):
		return c
	case old != nil && old.former == now.Log && now.Suspected:
		return c // the name has passed on
	}
	e, replaced := r.enrol(now.Member)
	c = Change{
		Lasting:   e.Member != now.Member || e.Addr != now.Addr,
		Matters:   !e.seen || e.Member != now.Member || e.Suspected != now.Suspected,
		Suspicion: now.Suspected && !e.Suspected,
		Replaced:  replaced,
	}
	if e.Peer, e.seen = now, true; c.Matters && !now.Suspected {
		r.Heartbeats.Beat(now.Log)
	}
	return c
}

// Synced notes how far a member's log has come, and returns its entry if that is news.
func (r *Roster) Synced(m txn.Member, synced uint64) (Peer, bool) {
	e := r.of(m)
	if e == nil || e.Member != m || synced <= e.Synced {
		return Peer{}, false
	}
	e.Synced = synced
	return e.Peer, true
}

// Beat notes that a member's heartbeat counter has risen.
func (r *Roster) Beat(m txn.Member) {
	if r.of(m) != nil {
		r.Heartbeats.Beat(m.Log)
	}
}
