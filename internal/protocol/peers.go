package protocol

import (
	"slices"

	"github.com/nbac/nbac/failsignal"
	"github.com/nbac/nbac/internal/protocol/roster"
	"github.com/nbac/nbac/internal/protocol/txn"
	"github.com/nbac/nbac/psi"
)

// SetPeer reports what the network now says of a member.
func (n *Node) SetPeer(p Peer) {
	if n.evictions.has(p.Log) || n.estate.settled {
		return
	}
	p.Addr = txn.Clip(p.Addr, maxAddr)
	c := n.roster.Set(p, n.now)
	if c.Lasting {
		n.write(n.recordOf(p), soon)
	}
	if old := c.Replaced; old.Log != 0 {
		n.evictions.Drop(old.Log)
		// Its successor has been heard, so one round with a majority is enough.
		n.disowner.clear(old.Log)
		n.suspectSibling(old, 1)
		n.floors.tidy()
	}
	if !c.Matters {
		return
	}
	if !p.Suspected { // it may have been given up earlier in this very step
		n.work.Roster = slices.DeleteFunc(n.work.Roster, func(c RosterChange) bool { return c.Log == p.Log })
	}
	if !p.Suspected || p.Left {
		n.disowner.clear(p.Log)
	}
	if c.Suspicion {
		n.counts.Suspicions++
		n.suspectSibling(p, disownRounds)
	}
	for _, s := range n.sweepers {
		if c.Suspicion && !p.Drained() && s.responsible(p) {
			s.hurry()
		} else if !p.Suspected && !p.Stateless() && len(s.orphans) > 0 { // it may know their outcomes
			s.at = n.now
		}
	}
	if !p.Stateless() {
		n.hearsay.wonder()
	}
	n.reconsider(p)
}

// tend sees to the members that have gone.
func (n *Node) tend() {
	var lost []Peer
	lost, n.tendAt = n.roster.Tend(n.now)
	for _, p := range lost {
		if p.Wire == 0 { // it was never seen, so this is the first news of it
			n.reconsider(p)
		} else {
			// Those who were before this node in the line may have been lost since.
			n.suspectSibling(p, disownRounds)
		}
	}
	n.disownLost()
	n.tendAt = min(n.tendAt, n.disowner.next())
	for _, p := range n.roster.Surplus() {
		n.evictions.Drop(p.Log)
		n.work.Roster = append(n.work.Roster, RosterChange{Log: p.Log, Name: p.Name})
	}
	n.floors.tidy()
	n.txs.dropViews()
}

// suspectSibling starts to count rounds against a stateless member whose
// unprepared work this node would be among the first to end.
func (n *Node) suspectSibling(p Peer, rounds int) {
	if !p.Stateless() || p.Left {
		return
	}
	for _, s := range n.sweepers {
		if s.Adoptable && s.responsible(p) {
			n.disowner.suspect(p, rounds, n.now)
			n.tendAt = n.now
		}
	}
}

// disownLost has the work that lost siblings had not prepared ended. If one is
// only slow, that costs an abort.
func (n *Node) disownLost() {
	lost, watch := n.disowner.advance(&n.roster, n.cfg.Self, n.now, n.cfg.Retry)
	if watch {
		for p := range n.roster.Durable {
			n.work.Watch = append(n.work.Watch, p.Log)
		}
	}
	for _, p := range lost {
		for _, s := range n.sweepers {
			if s.Adoptable && s.recovered && s.responsible(p) {
				n.work.Calls = append(n.work.Calls, Call{Op: OpDisown, Resource: s.Name, Key: Key{Log: p.Log}})
				s.hurry()
			}
		}
	}
}

// Predecessor returns the log of the stateless sibling whose work at a resource
// this node would be the first to end. That work may be in no transaction yet,
// so the host has to check now and then that the sibling is alive.
func (n Status) Predecessor(resource string) (log uint64, ok bool) { return n.roster.Ward(resource) }

// HasLeft reports whether the last known boot of a log has drained.
func (n Status) HasLeft(log uint64) bool {
	p, known := n.roster.ByLog(log)
	return known && p.Left
}

// Remember notes how far a member's log has synced. The record waits for
// other writes, or two idle nodes would keep each other's disks busy.
func (n *Node) Remember(m Member, synced uint64) {
	if p, news := n.roster.Synced(m, synced); news {
		n.write(peerRecord(p), ride)
	}
}

// Heartbeat reports that a member's heartbeat counter has risen.
func (n *Node) Heartbeat(m Member) { n.roster.Beat(m.Log) }

// reconsider revisits all that involves a member's name, or waits for it to
// adopt, after news of it.
func (n *Node) reconsider(p Peer) {
	involved := func(d *Descriptor) bool {
		return slices.ContainsFunc(d.Members, func(m Member) bool { return m.Name == p.Name }) ||
			d.stateless && !p.Suspected && slices.ContainsFunc(d.Branches, func(s Seat) bool {
				return !n.roster.Trusted(d.Members[s.Member]) && p.Offers.Has(roster.Adopts(s.Resource))
			})
	}
	n.txs.dropViews()
	n.txs.shaped(involved, func(t *tx) {
		n.watch(t)
		n.hurry(t)
		n.progress(t)
	})
	n.tendAt, n.inquiries.at, n.evictions.at = n.now, n.now, n.now
}

// view is what a node thinks of the members of a descriptor.
type view struct {
	suspected psi.Set            // of the deciders
	failure   failsignal.Failure // the first of the origin's and the participants'
	drained   []int              // participants
	shaky     bool               // a decider in use is suspected
	outdated  bool               // a member speaks version 1
}

// look works out the view. FS watches the origin and the participants, and Ω the deciders.
func (n *Node) look(d *Descriptor) *view {
	v := new(view)
	for i, m := range d.Members {
		rank := d.Rank(i)
		if rank >= 0 && !n.roster.Trusted(m) {
			v.suspected = v.suspected.With(rank)
			v.shaky = v.shaky || d.active(i)
		}
		v.outdated = v.outdated || n.roster.Outdated(m.Log)
		if i != origin && !d.Participates(i) {
			continue
		}
		cause := n.roster.Failure(m)
		if m.Name != n.cfg.Self.Name && n.evictions.has(m.Log) {
			cause = failsignal.Suspected
		}
		if cause != 0 && v.failure.Cause == 0 {
			v.failure = failsignal.Failure{Cause: cause, Process: i}
		}
		if d.Participates(i) && n.roster.Drained(m) {
			v.drained = append(v.drained, i)
		}
	}
	return v
}

// watch feeds the view of the cluster to t's detectors.
func (n *Node) watch(t *tx) {
	if t.shape.view == nil {
		t.shape.view = n.look(t.desc)
	}
	v := t.shape.view
	t.fs.Observe(v.failure)
	t.qc.Suspect(v.suspected)
	for _, p := range v.drained {
		t.mark(p, HasApplied|IsDone)
	}
	t.outdated = t.outdated || v.outdated
	if t.outdated || v.shaky {
		n.widen(t)
	}
}
