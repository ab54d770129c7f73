package roster

import (
	"iter"
	"slices"

	"github.com/nbac/nbac/failsignal"
	"github.com/nbac/nbac/internal/protocol/txn"
)

// Len returns the number of members.
func (r *Roster) Len() int { return len(r.entries) }

// All yields the members, by name.
func (r *Roster) All() iter.Seq[Peer] {
	return func(yield func(Peer) bool) {
		for _, e := range r.entries {
			if !yield(e.Peer) {
				return
			}
		}
	}
}

// Named returns the holder of a name.
func (r *Roster) Named(name string) (Peer, bool) {
	if e := r.named(name); e != nil {
		return e.Peer, true
	}
	return Peer{}, false
}

// Has reports whether m's log is on the roster.
func (r *Roster) Has(m txn.Member) bool { return r.of(m) != nil }

// Trusted reports whether m's log is thought to be up, in any boot.
func (r *Roster) Trusted(m txn.Member) bool {
	e := r.of(m)
	return m.Log == r.self.Log || e != nil && !e.Suspected
}

// Expected reports whether a name may be silent only because this node has just started.
func (r *Roster) Expected(name string) bool {
	e := r.named(name)
	return r.starting && (e == nil || !e.seen)
}

// Expecting reports whether any member is Expected.
func (r *Roster) Expecting() bool {
	return r.starting && slices.ContainsFunc(r.entries, func(e *entry) bool { return !e.seen })
}

// MayAnswer reports whether m's log is up or expected.
func (r *Roster) MayAnswer(m txn.Member) bool {
	e := r.of(m)
	return e != nil && (!e.Suspected || r.starting && !e.seen)
}

// Running is MayAnswer for a log whose name is not known.
func (r *Roster) Running(log uint64) bool {
	return slices.ContainsFunc(r.entries, func(e *entry) bool { return e.Log == log && r.MayAnswer(e.Member) })
}

// Failure returns what is thought to have happened to the boot that m names.
// Knowing less than the origin did is no failure: the deadline covers that.
func (r *Roster) Failure(m txn.Member) failsignal.Cause {
	switch e := r.named(m.Name); {
	case m == r.self:
		return 0
	case m.Name == r.self.Name:
		return failsignal.Restarted
	case e == nil:
		return 0
	case e.Log == m.Log && e.Starts > m.Starts, e.Log != m.Log && !e.Suspected:
		return failsignal.Restarted
	case e.Member == m && e.seen && e.Suspected:
		return failsignal.Suspected
	}
	return 0
}

// standing ranks members as witnesses.
type standing uint8

const (
	staying standing = iota
	leaving
	down
)

func (e *entry) standing() standing {
	switch {
	case e.Suspected:
		return down
	case e.Leaving:
		return leaving
	}
	return staying
}

// Witnesses yields the members, the best witness first. Rotating spreads the
// load. Those that are down come last: they fill the seats, so that the
// survivors are a majority and keep committing.
func (r *Roster) Witnesses(yield func(*Peer) bool) {
	r.turn = (r.turn + 1) % max(len(r.entries), 1)
	for want := staying; want <= down; want++ {
		for i := range r.entries {
			if e := r.entries[(i+r.turn)%len(r.entries)]; e.standing() == want && !yield(&e.Peer) {
				return
			}
		}
	}
}
