package protocol

import (
	"cmp"
	"maps"
	"slices"

	"github.com/nbac/nbac/internal/protocol/archive"
)

// A branch that was prepared at once can outlive every copy of its descriptor. A
// sweep then finds it, hears that nobody knows of it, and says so. A decider that
// holds the ID's reservation opens a record from the reservation's stub, which
// names the deciders and no branch, and leads an ordinary ballot (rule 16).
//
// That is safe because it is the same consensus: the deciders and their ranks are
// those of the real descriptor (rule 14). If Commit was chosen, a majority has
// accepted it, and each of those answers with its acceptance, the decision or a
// tombstone, and never with a promise that it has accepted nothing. Otherwise the
// ballot ends in Quit, and its promises keep round 0 from choosing Commit later.

// maxReservations bounds those that a decider holds. Past it the oldest go, and
// a branch that was left under one of those would need an operator.
const maxReservations = 1 << 16

// reservations holds the reservations that name this node as a decider. One goes
// when its origin's floor covers it, so that of an origin which died stays.
type reservations struct {
	cfg     *Config
	log     *logWriter
	gate    *gate
	archive *archive.Archive

	// byBoot has each origin's, and count says how many there are in all.
	byBoot map[uint64][]heldReservation
	count  int
	// arrivals counts all that have come to this boot.
	arrivals uint64
	// closed says that this node drains, and takes no more.
	closed bool
}

// heldReservation is a reservation at one of its deciders.
type heldReservation struct {
	reservation
	// arrival orders it among the others.
	arrival uint64
	// record is the number of the record that holds it.
	record uint64
}

func (r reservation) boot() uint64 { return r.stub.Members[origin].Boot }

func (r reservation) toRecord() Record {
	return Record{Kind: ReservationRecord, Tx: ID{Boot: r.boot()}, Desc: r.stub, Runs: Runs{r.run}}
}

// reservationOf returns the reservation in a message or a record, if it is one that names this node.
func (s *reservations) reservationOf(stub *Descriptor, runs Runs) (reservation, bool) {
	if stub == nil || !stub.IsStub() || len(runs) != 1 {
		return reservation{}, false
	}
	return reservation{runs[0], stub}, stub.Rank(stub.index(s.cfg.Self.Log)) >= 0
}

// find returns the reservation that binds an ID, or nil.
func (s *reservations) find(id ID) *heldReservation {
	held := s.byBoot[id.Boot]
	for i := range held {
		if held[i].run.First <= id.Seq && id.Seq <= held[i].run.Last {
			return &held[i]
		}
	}
	return nil
}

// stubOf returns the stub of the reservation that binds an ID, or nil.
func (s *reservations) stubOf(id ID) *Descriptor {
	r := s.find(id)
	if r == nil {
		return nil
	}
	return r.stub
}

func (s *reservations) close() { s.closed = true }

// onReserve takes a reservation, and answers once it is on disk.
func (s *reservations) onReserve(from Member, m *Message) {
	r, ok := s.reservationOf(m.Desc, m.Runs)
	if !ok || r.boot() != from.Boot || s.finished(r) {
		return
	}
	first := ID{Boot: from.Boot, Seq: r.run.First}
	if s.find(first) == nil {
		if s.closed {
			return
		}
		s.add(r, s.log.write(r.toRecord(), forced))
	}
	s.gate.post(from.Log, &Message{Kind: Reserved, Tx: first}, s.find(first).record)
}

// replay takes a reservation from the log.
func (s *reservations) replay(rec *Record) {
	r, ok := s.reservationOf(rec.Desc, rec.Runs)
	if ok && s.find(ID{Boot: r.boot(), Seq: r.run.First}) == nil {
		s.add(r, 0)
	}
}

func (s *reservations) add(r reservation, record uint64) {
	if s.count == maxReservations {
		// Many go at a time, so that the sorting is rare.
		lastToGo := s.inOrder()[maxReservations/16].arrival
		s.dropAll(func(held heldReservation) bool { return held.arrival <= lastToGo })
	}
	s.arrivals++
	s.count++
	s.byBoot[r.boot()] = append(s.byBoot[r.boot()], heldReservation{r, s.arrivals, record})
}

func (s *reservations) finished(r reservation) bool { return s.archive.Floor(r.boot()).Covers(r.run) }

// dropFinished lets go of those of an origin whose IDs all have tombstones.
func (s *reservations) dropFinished(boot uint64) {
	s.drop(boot, func(held heldReservation) bool { return s.finished(held.reservation) })
}

func (s *reservations) drop(boot uint64, goes func(heldReservation) bool) {
	before := s.byBoot[boot]
	after := slices.DeleteFunc(before, goes)
	s.count -= len(before) - len(after)
	if len(after) == 0 {
		delete(s.byBoot, boot)
	} else {
		s.byBoot[boot] = after
	}
}

func (s *reservations) dropAll(goes func(heldReservation) bool) {
	for boot := range s.byBoot {
		s.drop(boot, goes)
	}
}

// inOrder returns them all, the oldest first.
func (s *reservations) inOrder() []heldReservation {
	all := slices.Concat(slices.Collect(maps.Values(s.byBoot))...)
	slices.SortFunc(all, func(a, b heldReservation) int { return cmp.Compare(a.arrival, b.arrival) })
	return all
}

// checkpoint gives a record for each that is still needed.
func (s *reservations) checkpoint(emit func(*Record)) {
	s.dropAll(func(held heldReservation) bool { return s.finished(held.reservation) })
	for _, held := range s.inOrder() {
		r := held.toRecord()
		emit(&r)
	}
}

// onUnclaimed takes a sweep's word that a branch of a transaction is prepared,
// and that nobody knows of it. Nothing else opens a stub on this node's own
// account: an ID that is merely asked about may have yet to be submitted, or may
// have committed in one phase.
func (d *driver) onUnclaimed(id ID) {
	known := d.txs.find(id) != nil || d.archive.Finished(id) || d.archive.Verdict(id).Outcome.Final()
	if known {
		return
	}
	stub := d.reservations.stubOf(id)
	if stub != nil {
		d.progress(d.open(id, stub))
	}
}

// completedBy reports whether t is a stub, and a descriptor is its real one.
func (t *tx) completedBy(desc *Descriptor) bool {
	if !t.desc.IsStub() || desc == nil || desc.IsStub() {
		return false
	}
	return desc.index(t.desc.Members[t.self].Log) >= 0
}

// complete puts a record with the real descriptor in the place of a stub. The
// consensus goes on as it was, so what the stub has promised still binds (rule 5).
func (d *driver) complete(stub *tx, desc *Descriptor) *tx {
	d.txs.remove(stub)
	t := d.open(stub.id, desc)
	if t.rank != stub.rank || desc.Deciders != stub.desc.Deciders {
		d.alarms.halt("transaction %v has other deciders than were reserved for it", t.id)
	}
	t.asDecider = stub.asDecider
	t.hold = stub.hold
	t.fs = stub.fs
	if stub.decided() {
		d.learner.learn(t, stub.verdict)
	}
	d.views.watch(t)
	return t
}

// forgetStub lets go of a stub that is decided, and is not known to be finished.
// It cannot know its participants, so it cannot tell when they are done. A
// tombstone would tell others that they are, and an outcome that expired would
// let this node promise afresh. So it keeps the outcome for good instead.
func (f *forgetter) forgetStub(t *tx) {
	f.evictions.keep(t)
	f.evictions.keepFor(archive.ForGood, t.id, t.verdict)
	f.retrier.onForget(t)
	f.txs.remove(t)
}
