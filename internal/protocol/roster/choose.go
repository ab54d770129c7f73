package roster

import (
	"cmp"
	"slices"
)

// standing ranks durable members as witnesses.
type standing uint8

const (
	staying standing = iota
	leaving
	down
	gone
)

func (e *entry) standing() standing {
	switch {
	case e.absent != 0:
		return gone
	case e.Suspected:
		return down
	case e.Leaving:
		return leaving
	}
	return staying
}

// Deciders counts the durable members that can be seated, this node among
// them, and those of them that are up.
func (r *Roster) Deciders() (known, live int) {
	if !r.cfg.Self.Stateless() {
		known = 1
		live = 1
	}
	var left int
	for _, e := range r.durable {
		if e.absent != 0 {
			left++
			continue
		}
		known++
		if !e.Suspected {
			live++
		}
	}
	return max(known, min(known+left, r.cfg.Seats)), live
}

// fillers returns the members that have left, and are still needed to fill the
// seats of a small cluster. The last to leave is the likeliest to return, and
// each gives way to a newcomer.
func (r *Roster) fillers() []*entry {
	gone := absentees(r.durable)
	others := r.cfg.Seats
	if !r.cfg.Self.Stateless() {
		others--
	}
	return gone[:min(max(others-(len(r.durable)-len(gone)), 0), len(gone))]
}

// Witnesses yields the durable members, the best witness first. Rotating
// spreads the load. Those that are down come last: they fill the seats, so
// that the survivors are a majority and keep committing.
func (r *Roster) Witnesses(yield func(*Peer) bool) {
	r.witnessTurn = (r.witnessTurn + 1) % max(len(r.durable), 1)
	for want := staying; want <= down; want++ {
		for i := range r.durable {
			e := r.durable[(i+r.witnessTurn)%len(r.durable)]
			if e.standing() == want && !yield(&e.Peer) {
				return
			}
		}
	}
	for _, e := range absentees(r.durable) {
		if !yield(&e.Peer) {
			return
		}
	}
}

// Server returns a member that is up, staying and has a resource, each in turn.
// A member that only may have it is the last resort, and only if it will never say more.
func (r *Roster) Server(resource string) (Peer, bool) {
	sure, found := r.nextServer(func(e *entry) bool { return e.Offers.Welcomes(resource) })
	if found || len(r.UnsureServers(resource)) > 0 {
		return sure, found
	}
	return r.nextServer(func(e *entry) bool { return e.Offers.MayHave(resource) })
}

func (r *Roster) nextServer(fits func(*entry) bool) (Peer, bool) {
	for range r.entries {
		r.serverTurn = (r.serverTurn + 1) % len(r.entries)
		e := r.entries[r.serverTurn]
		if e.standing() == staying && fits(e) {
			return e.Peer, true
		}
	}
	return Peer{}, false
}

// UnsureServers returns the logs of the members that are up and may have a
// resource, and whose offers will tell once their long form has come.
func (r *Roster) UnsureServers(resource string) (logs []uint64) {
	for _, e := range r.entries {
		if e.standing() == staying && e.Supports(LongOffers) && e.Offers.MayHave(resource) {
			logs = append(logs, e.Log)
		}
	}
	return logs
}

// Adopters returns the logs that are up and can finish a lost member's branches
// of a resource, this node's too if it can. Every node puts them in the same
// order, which differs for each lost member.
func (r *Roster) Adopters(resource string, lost uint64, self bool) (logs []uint64) {
	if self && lost != r.cfg.Self.Log {
		logs = append(logs, r.cfg.Self.Log)
	}
	offer := Adopts(resource)
	for _, e := range r.entries {
		if !e.Suspected && e.Log != lost && e.Offers.Has(offer) {
			logs = append(logs, e.Log)
		}
	}
	slices.SortFunc(logs, func(a, b uint64) int { return cmp.Compare(a-lost, b-lost) })
	return logs
}

// Predecessor returns the stateless member, if any, of whose adopters this node is the
// first: the one before it in the ring of those that are up and adopt a resource.
func (r *Roster) Predecessor(resource string) (log uint64, ok bool) {
	offer := Adopts(resource)
	self := r.cfg.Self.Log
	var nearest *entry
	for _, e := range r.entries {
		nearer := nearest == nil || self-e.Log < self-nearest.Log
		if nearer && !e.Suspected && e.Offers.Has(offer) {
			nearest = e
		}
	}
	if nearest == nil || !nearest.Stateless() {
		return 0, false
	}
	return nearest.Log, true
}
