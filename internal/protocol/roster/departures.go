package roster

import (
	"cmp"
	"slices"
)

// This file is about the members that have left: in which order they did, and
// whether their outcomes stayed behind.

// absentees returns those of a list that have gone, the latest first. A member
// that was up during this boot counts as later than any that was not, since
// news of those can be of any age.
func absentees(list []*entry) (gone []*entry) {
	for _, e := range list {
		if e.absent != 0 {
			gone = append(gone, e)
		}
	}
	slices.SortFunc(gone, func(a, b *entry) int {
		switch {
		case a.met == b.met:
			return cmp.Compare(b.absent, a.absent)
		case a.met:
			return -1
		}
		return 1
	})
	return gone
}

// dropOldest forgets the member of a list that left first, and reports whether any had.
func (r *Roster) dropOldest(list []*entry) bool {
	gone := absentees(list)
	if len(gone) > 0 {
		r.Dismiss(gone[len(gone)-1].Log)
	}
	return len(gone) > 0
}

// depart marks a member as gone.
func (r *Roster) depart(e *entry) {
	r.departures++
	e.absent = r.departures
	if e.Stateless() {
		return
	}
	gone := absentees(r.durable)
	if gone[0] != e {
		r.reordered = true
	}
	if len(gone) > maxAbsent {
		r.dropOldest(r.durable)
	}
}

// OrderDepartures takes another member's word for the order in which some logs
// left, the earliest first. It applies to those that this node has not met.
func (r *Roster) OrderDepartures(logs []uint64) {
	before := absentees(r.durable)
	for _, log := range logs {
		e := r.logs[log]
		if e != nil && e.absent != 0 && !e.met {
			r.departures++
			e.absent = r.departures
		}
	}
	if !slices.Equal(before, absentees(r.durable)) {
		r.reordered = true
	}
}

// TakeReordered returns the departures that have to be logged again, in order,
// for a restart to give the seats to the same members.
func (r *Roster) TakeReordered() (list []Peer) {
	if !r.reordered {
		return nil
	}
	r.reordered = false
	gone := absentees(r.durable)
	for _, e := range slices.Backward(gone[:min(len(gone), r.cfg.Seats)]) {
		list = append(list, e.Peer)
	}
	return list
}

// handoffState says whether a durable member leaves its outcomes with others.
// One that drains does so unless it finds every other durable member leaving
// too. It does not say which it did, so each node works that out.
type handoffState uint8

const (
	// handoffAssumed is for a member that this node knows only from its log or
	// from others. Those record a departure only once its handoff is certain.
	handoffAssumed handoffState = iota
	// handoffCertain means that the member knows of this node as one that stays.
	handoffCertain
	// handoffDoubtful means that it may take itself for the last to leave.
	handoffDoubtful
)

// handoffAfter returns the state of a member's handoff, given news of it.
func (r *Roster) handoffAfter(e *entry, news Peer) handoffState {
	switch {
	case r.draining || r.cfg.Self.Stateless():
		return handoffDoubtful
	case !news.Leaving && !news.Suspected:
		// A drain lasts long enough for it to hear of this node in turn.
		return handoffCertain
	case e.Member == news.Member && e.handoff == handoffCertain:
		return handoffCertain
	}
	return handoffDoubtful
}

// BeginDrain notes that this node can take no more handoffs.
func (r *Roster) BeginDrain() { r.draining = true }

// ConfirmHandoff notes that a log is handing its outcomes to this node.
func (r *Roster) ConfirmHandoff(log uint64) {
	e := r.logs[log]
	if e != nil {
		e.handoff = handoffCertain
	}
}

func (e *entry) mayHaveTakenOutcomes() bool {
	return e.Left && !e.Stateless() && e.handoff == handoffDoubtful
}

// MayHaveTakenOutcomes reports whether a log has left, and may be the only one
// to hold some outcomes.
func (r *Roster) MayHaveTakenOutcomes(log uint64) bool {
	e := r.logs[log]
	return e != nil && e.mayHaveTakenOutcomes()
}

// OutcomeHolders yields the durable members that may know an outcome: those
// that are present, and those that may have left with it. A stateless node
// cannot tell the latter, and leaves it to the others to name them.
func (r *Roster) OutcomeHolders(yield func(Peer) bool) {
	for _, e := range r.durable {
		holds := e.absent == 0 || e.mayHaveTakenOutcomes() && !r.cfg.Self.Stateless()
		if holds && !yield(e.Peer) {
			return
		}
	}
}
