package sim

import (
	"slices"

	"github.com/nbac/nbac/internal/protocol"
)

// This file checks what a node does with its view of the members: whom it
// seats, when it leaves, and whom it counts as silent.

// checkSeats requires a member that has left to give way to any that has not,
// and to any that the origin has seen leave since.
func (w *world) checkSeats(tx *history) {
	if tx.desc == nil || w.runLength > 0 && tx.origin.stateless { // Its ID may have been given out under an older view.
		return
	}
	b := tx.origin
	for _, seated := range append(b.core.Status().Peers(), b.view[:]...) {
		if !seated.Left || tx.seat(seated.Log) < 0 {
			continue
		}
		for _, other := range b.view {
			candidate := other.Log != 0 && !other.Stateless() && tx.seat(other.Log) < 0 && !w.wasEvicted(other.Log) && !w.replaced(other.Member)
			staying := !other.Left && !w.ends[other.Boot].left
			leftLater := b.met[other.Log] && !b.met[seated.Log] && w.ends[seated.Boot].at < b.began
			if candidate && (staying || leftLater) {
				w.violate("seats", "%v seats %s, which has left, in place of %s", tx.id, seated.Name, other.Name)
			}
		}
	}
}

// checkSeatsKnown requires a member to know enough deciders, once faults have
// stopped, if any member with a disk that it can ask does.
func (w *world) checkSeatsKnown() {
	seats := 2*w.faults + 1
	if w.durable() < seats {
		return
	}
	for _, b := range w.running() {
		informed := slices.IndexFunc(w.hosts, func(h *host) bool { return h.boot != nil && !h.stateless && knownDeciders(h.boot) >= seats })
		if knownDeciders(b) < seats && informed >= 0 {
			w.violate("seats", "%s knows %d of %d deciders, and could learn the rest from %s", b.name, knownDeciders(b), seats, w.hosts[informed].name)
		}
	}
}

// knownDeciders counts the members with a disk that a boot could seat, itself among them.
func knownDeciders(b *boot) (count int) {
	for _, p := range append(b.core.Status().Peers(), protocol.Peer{Member: b.self}) {
		if !p.Stateless() {
			count++
		}
	}
	return count
}

// checkNoneStranded requires that a member which has just drained leaves a
// majority behind for each transaction that it has yet to decide, unless the
// whole cluster is stopping.
func (w *world) checkNoneStranded(b *boot) {
	staying := make(map[uint64]bool)
	stopping := true
	for _, p := range b.core.Status().Peers() {
		staying[p.Log] = !p.Suspected && !p.Leaving
		stopping = stopping && (p.Stateless() || p.Left || p.Leaving && !p.Suspected)
	}
	for _, s := range b.core.Status().Transactions(maxSteps) {
		tx := w.history(s.Tx)
		kept := tx.majority(func(_ int, m protocol.Member) bool { return staying[m.Log] })
		needed := !s.Verdict.Outcome.Final() && !s.Desc.IsStub() && tx.desc.Rank(tx.seat(b.self.Log)) >= 0
		if needed && !kept && !stopping {
			w.violate("stranding", "%s has left %v undecided, and with no majority", b.name, tx.id)
		}
	}
}

// checkUnknown forbids the bare answer that nobody knows an outcome, while the
// log of a member that drained with no recipient still has it.
func (w *world) checkUnknown(b *boot, tx *history) {
	if b == nil || w.retention != forever || w.mixed {
		return
	}
	for _, h := range w.hosts {
		log := h.disk.self.Log
		if h.boot != nil || !slices.Contains(tx.stayedWith, h.disk.self) || w.wasEvicted(log) {
			continue
		}
		remembered := slices.ContainsFunc(w.hosts, func(o *host) bool { return o.boot != nil && w.knewOf(o.disk, h.disk.self) })
		r := w.ask(b, tx, protocol.ForOutcome)
		if remembered && r.Verdict.Outcome == protocol.Unknown && len(r.Unreachable) == 0 {
			w.violate("lost outcome", "%s says that nobody knows of %v, which %s has taken with it", b.name, tx.id, h.name)
		}
	}
}

// knewOf reports whether a disk has on record that a member was in the cluster,
// and nothing to say that it had left before its last boot.
func (w *world) knewOf(d *disk, m protocol.Member) bool {
	known := false
	for _, r := range w.read(d) {
		if r.Peer != nil && r.Peer.Name == m.Name {
			known = r.Peer.Log == m.Log && (r.Kind == protocol.PeerRecord || known && r.Peer.Starts == m.Starts)
		}
	}
	return known
}
