package protocol

import (
	"slices"
	"time"

	"github.com/nbac/nbac/internal/protocol/roster"
)

// drainPhase is how far a node has come in leaving.
type drainPhase uint8

const (
	notDraining drainPhase = iota
	draining               // It finishes what it has, and hands on what it knows.
	drained                // It takes no more input, so its word of having applied every outcome stays true.
)

// drainer says when a node may leave: once no transaction needs it, its last
// reports have gone out, and its outcomes are handed on.
type drainer struct {
	cfg          *Config
	clock        *clock
	txs          *table
	roster       *roster.Roster
	ids          *ids
	evictions    *evictions
	floors       *floors
	reporter     *reporter
	handoff      *handoff
	reserver     *reserver
	reservations *reservations

	phase drainPhase
	// announcedBy is when the other members should have heard that this node drains.
	announcedBy time.Duration
}

func (d *drainer) done() bool { return d.phase == drained }

// drain takes the next steps, and says what is still wanting, or returns "".
func (d *drainer) drain() (wanting string) {
	if d.phase == notDraining {
		d.phase = draining
		d.announcedBy = d.clock.now + d.cfg.Retry
		d.ids.close()
		d.handoff.begin()
		d.reserver.end()
		d.reservations.close()
	}
	d.reserver.dropFinished()
	d.handoff.noteWhoStays()
	switch {
	case d.done():
		return ""
	case d.ids.anyUnsent() || d.anyNeeded():
		d.handoff.repack()
		return "transactions remain"
	case d.clock.now < d.announcedBy:
		return "the other members are being told"
	case d.floors.pending() || d.reporter.pending():
		return "its last reports have to go out"
	case !d.cfg.Self.Stateless():
		wanting = d.handoff.handOn()
	}
	if wanting == "" {
		d.phase = drained
	}
	return wanting
}

func (d *drainer) anyNeeded() bool {
	for t := range d.txs.all {
		if d.needed(t) {
			return true
		}
	}
	return false
}

// needed reports whether t's record keeps this node from leaving.
func (d *drainer) needed(t *tx) bool {
	witness := t.self != origin && !t.isParticipant()
	switch {
	case t.desc.IsStub():
		// It may never find a majority, and the sweep reports its branch if so.
		return false
	case t.isParticipant() && !t.has(t.self, IsDone):
		return true
	case witness && t.born >= d.announcedBy && d.dispensable(t):
		// A small cluster goes on seating this node as a witness, but no more
		// counts on it than on one that is down.
		return false
	case t.missed():
		return t.ballotPossible(d.roster) && !d.majorityHasStopped(t)
	case !t.decided():
		return !witness || !d.majorityHasStopped(t)
	case d.cfg.Self.Stateless():
		// The deciders would finish it, at more cost. So it gets one try here.
		return t.retry.tries == 0
	}
	return slices.ContainsFunc(t.desc.participants, func(p int) bool {
		m := t.desc.Members[p]
		needsAdopter := m.Stateless() && !d.roster.Trusted(m)
		return d.evictions.awaited(t, p) && !needsAdopter
	})
}

// dispensable reports whether t can do without this node as its witness.
func (d *drainer) dispensable(t *tx) bool {
	staying := d.handoff.stayingDeciders(t)
	switch {
	case d.handoff.allStopping():
		return true
	case t.decided():
		return staying > 0
	}
	return t.desc.isMajority(staying)
}

// majorityHasStopped reports whether a stopping cluster has left t with no
// majority. Each decider draws its own line under the transactions that it waits
// for, so the last one may hold one that the others did not count.
func (d *drainer) majorityHasStopped(t *tx) bool {
	remaining := t.desc.countDeciders(func(member int) bool { return !d.roster.Drained(t.desc.Members[member]) })
	return !t.desc.isMajority(remaining) && d.handoff.allStopping()
}
