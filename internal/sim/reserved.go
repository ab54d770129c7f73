package sim

import (
	"slices"

	"github.com/nbac/nbac/internal/protocol"
	"github.com/nbac/nbac/internal/protocol/txn"
)

// In some runs stateless origins reserve their IDs, and participants prepare at
// once. This file has the faults that aim at that, and the checks of its rules.

// reservation is the truth about one that an origin has sent.
type reservation struct {
	run  txn.Run
	stub *protocol.Descriptor
	// holders has the logs that have synced it.
	holders []uint64
}

// reservationOf returns the reservation that binds an ID, or nil.
func (w *world) reservationOf(id protocol.ID) *reservation {
	for _, r := range w.reservations[id.Boot] {
		if r.run.First <= id.Seq && id.Seq <= r.run.Last {
			return r
		}
	}
	return nil
}

// deciderLogs returns a descriptor's deciders, by rank.
func deciderLogs(d *protocol.Descriptor) (logs []uint64) {
	for i, m := range d.Members {
		if d.Rank(i) >= 0 {
			logs = append(logs, m.Log)
		}
	}
	return logs
}

// checkReserve requires that a run overlaps no other, and no ID that has other deciders.
func (w *world) checkReserve(b *boot, m *protocol.Message) {
	run := m.Runs[0]
	for _, r := range w.reservations[m.Tx.Boot] {
		if r.run == run && slices.Equal(deciderLogs(r.stub), deciderLogs(m.Desc)) {
			return
		}
		if r.run.First <= run.Last && run.First <= r.run.Last {
			w.violate("one list", "%s reserves %v, which overlaps %v", b.name, run, r.run)
		}
	}
	w.reservations[m.Tx.Boot] = append(w.reservations[m.Tx.Boot], &reservation{run: run, stub: m.Desc})
	for _, tx := range b.begun {
		w.checkOneList(tx)
	}
}

// checkOneList requires that a reserved ID has its reservation's deciders, in their order.
func (w *world) checkOneList(tx *history) {
	r := w.reservationOf(tx.id)
	if r == nil || tx.desc == nil || tx.desc.Deciders == 0 {
		return
	}
	if !slices.Equal(deciderLogs(tx.desc), deciderLogs(r.stub)) {
		w.violate("one list", "%v has the deciders %x, and is reserved for %x", tx.id, deciderLogs(tx.desc), deciderLogs(r.stub))
	}
}

// checkReserved requires that a decider confirms only what it has on disk.
func (w *world) checkReserved(b *boot, m *protocol.Message) {
	if !slices.Contains(w.reservationOf(m.Tx).holders, b.self.Log) {
		w.violate("durability", "%s confirms the reservation of %v, which is not on its disk", b.name, m.Tx)
	}
}

func (w *world) noteReservationDurable(log uint64, record *protocol.Record) {
	r := w.reservationOf(protocol.ID{Boot: record.Tx.Boot, Seq: record.Runs[0].First})
	r.holders = append(r.holders, log)
}

// checkMayPrepare requires that a stateless member prepares only what a majority
// could end, from the descriptor or from a reservation.
func (w *world) checkMayPrepare(b *boot, tx *history, k protocol.Key) {
	r := w.reservationOf(tx.id)
	described := tx.majority(func(_ int, m protocol.Member) bool { return tx.disk(m.Log).enlisted })
	reserved := r != nil && tx.majority(func(_ int, m protocol.Member) bool { return slices.Contains(r.holders, m.Log) })
	if !described && !reserved {
		w.violate("enlisting", "%s prepares %v, which no majority has on disk", b.name, k)
	}
}

// checkAtOnce requires that an origin has branches prepared at once only if it
// knows of no old sibling, and takes a majority of the deciders to be up.
func (w *world) checkAtOnce(tx *history) {
	if tx.desc == nil || !tx.desc.PreparesAtOnce() {
		return
	}
	w.stats.AtOnce++
	peers := tx.origin.core.Status().Peers()
	for _, p := range peers {
		sibling := !p.Suspected && p.Stateless() && p.Offers != ""
		if sibling && p.Wire == 2 && !w.changing {
			w.violate("old sibling", "%v prepares at once, though %s would not have it ended", tx.id, p.Name)
		}
	}
	up := func(_ int, m protocol.Member) bool {
		return slices.ContainsFunc(peers, func(p protocol.Peer) bool { return p.Log == m.Log && !p.Suspected })
	}
	if !tx.majority(up) {
		w.violate("stranding", "%v prepares at once, though its origin takes most of its deciders to be down", tx.id)
	}
}

// checkStub requires that a record is made from an ID alone only for a branch that was prepared.
func (w *world) checkStub(b *boot, tx *history) {
	w.stats.Stubs++
	if !tx.prepareCalled {
		w.violate("stub", "%s has %v decided on its ID, and no branch of it was ever prepared", b.name, tx.id)
	}
}

// checkAbortsLogged requires that an origin's floor covers the Abort of branches
// that were prepared at once only if a majority has it on disk. A decider that
// has ever left, or been replaced or evicted, is excused.
func (w *world) checkAbortsLogged(b *boot, floor protocol.Runs) {
	if w.runLength == 0 || w.retention != forever {
		return
	}
	for _, tx := range b.begun {
		atOnce := tx.desc != nil && tx.desc.PreparesAtOnce()
		buried := floor.Has(tx.id.Seq)
		if !atOnce || !buried || tx.outcome != protocol.Aborted {
			continue
		}
		logged := func(_ int, m protocol.Member) bool {
			_, drained := w.drainedAt[m.Log]
			excused := drained || w.replaced(m) || w.wasEvicted(m.Log)
			d := tx.disk(m.Log)
			return d.enlisted || d.decided || d.kept || excused
		}
		if !tx.majority(logged) {
			w.violate("bare tombstone", "%s buries %v, whose Abort no majority has logged", b.name, tx.id)
		}
	}
}

// mustBeEnded reports whether a prepared branch of tx may not be left to an
// operator: it was prepared at once, a majority of its deciders is up, and no
// outcome can have expired or gone with a lost log.
func (w *world) mustBeEnded(tx *history) bool {
	if tx.desc == nil || !tx.desc.PreparesAtOnce() || tx.blocked {
		return false
	}
	return w.retention == forever && (w.lastLoss == 0 || tx.outcome == 0)
}

// warmUp has each stateless host commit once, so that it has a reservation when the storm begins.
func (w *world) warmUp() {
	for _, h := range w.hosts {
		if h.stateless && h.boot != nil {
			w.submit(w.begin(h.boot, []protocol.Branch{{Node: h.name, Resource: "db"}}))
		}
	}
	w.run(4 * linger)
}

// anyReplica returns a stateless host. There has to be one.
func (w *world) anyReplica() *host {
	for {
		h := w.anyHost()
		if h.stateless {
			return h
		}
	}
}

// submitUnheard submits tx while some or all members with a disk cannot hear its
// stateless members, and soon kills most of those. A branch may then be prepared
// that no decider has heard of.
func (w *world) submitUnheard(tx *history) {
	if w.over {
		w.submit(tx)
		return
	}
	w.logf("the replicas go unheard")
	share := min(0.5+w.rng.Float64(), 1)
	for _, to := range w.hosts {
		if to.stateless || !w.chance(share) {
			continue
		}
		for _, from := range w.hosts {
			w.cut[from.index][to.index] = w.cut[from.index][to.index] || from.stateless
		}
	}
	w.submit(tx)
	w.after(w.lag(4*ms, 0.2), nil, func() {
		if w.over {
			return
		}
		w.massacre(nil)
		w.heal()
	})
}

// commitInOnePhase is a host that has its one database commit tx, and may lose the answer.
func (w *world) commitInOnePhase(tx *history) {
	b := tx.origin
	w.logf("%s commits %v in one phase", b.name, tx.id)
	w.stats.OnePhase++
	tx.outcome = protocol.Committed
	tx.onePhase = true
	var verdict protocol.Verdict
	if w.chance(0.8) {
		verdict.Outcome = protocol.Committed
	}
	w.after(w.lag(ms, w.slowResource), b, func() {
		w.step(b, func() { b.core.EndedInOnePhase(tx.id, verdict) })
	})
}
