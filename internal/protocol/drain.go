package protocol

import (
	"slices"
	"time"

	"github.com/nbac/nbac/internal/protocol/archive"
)

// estate hands on the outcomes that a draining member holds, since it may be
// the last to hold them, and takes those of others.
type estate struct {
	*env
	evictions *evictions

	draining bool
	known    time.Duration // by when the other members should have heard of that
	settled  bool          // it has drained, and takes no more input
	stayers  []uint64      // the other logs that are up and staying

	parcels [][]Record // nil until nothing open needs this node
	kept    int        // the kept outcomes in them
	first   uint64     // the token of the first
	heirs   map[uint64]*heir
}

// heir is how far the parcels have reached a member. They go one at a time.
type heir struct {
	next     int
	resendAt time.Duration
}

// parcelSize keeps a Handoff well under the size of a frame.
const parcelSize = 512

// pack takes a copy of the archive's outcomes.
func (e *estate) pack() {
	// Another decider sees to an adoption that is still awaited, if any is left.
	for t := range e.txs.all {
		if t.decided() && e.bereaved(t) {
			e.archive.Retain(archive.Adopted, t.id, t.verdict, e.now)
		}
	}
	var all []Record
	e.outcomeRecords(func(r *Record) {
		r.Cells = slices.Clone(r.Cells)
		all = append(all, *r)
	})
	e.first += uint64(len(e.parcels))
	e.parcels, e.kept, e.heirs = slices.AppendSeq([][]Record{}, slices.Chunk(all, parcelSize)), e.archive.KeptCount(), make(map[uint64]*heir)
}

// handOn sends what is due, and says what is still wanting, or returns "".
func (e *estate) handOn() (wanting string) {
	if e.heirs == nil || e.archive.KeptCount() > e.kept {
		e.pack()
	}
	var able, done int
	for p := range e.roster.Durable {
		if p.Leaving || p.Suspected || p.Wire < 2 || able > e.cfg.Faults {
			continue
		}
		if e.heirs[p.Log] == nil {
			e.heirs[p.Log] = new(heir)
		}
		if able++; e.send(p.Log) && !e.evictions.Lacks(p.Log) {
			done++
		}
	}
	switch {
	case len(e.parcels) == 0, able > 0 && done == able:
		return ""
	case e.allStopping() && e.kept == 0:
		return "" // nobody is left to ask
	case able == 0:
		return "no member with a disk that is up, staying and upgraded can take over the outcomes that it holds"
	}
	return "the outcomes that it holds are being handed on"
}

// allStopping reports whether every other member with a disk is leaving too, or has left.
func (e *estate) allStopping() bool {
	for p := range e.roster.Durable {
		if !p.Leaving || p.Suspected {
			return false
		}
	}
	return true
}

// seconded reports whether t has another decider that is up and staying.
func (e *estate) seconded(t *tx) bool {
	return slices.ContainsFunc(t.desc.deciders, func(d int) bool { return slices.Contains(e.stayers, t.desc.Members[d].Log) })
}

// majorityStays reports whether t can be decided without this node, by deciders that are up and staying.
func (e *estate) majorityStays(t *tx) bool {
	staying := 0
	for _, d := range t.desc.deciders {
		if slices.Contains(e.stayers, t.desc.Members[d].Log) {
			staying++
		}
	}
	return 2*staying > len(t.desc.deciders)
}

// dispensable reports whether t can do without this node as its witness.
func (e *estate) dispensable(t *tx) bool {
	if t.decided() {
		return e.seconded(t) || e.allStopping()
	}
	return e.majorityStays(t) || e.allStopping()
}

// survey notes who is up and staying. An outcome that is newer than the parcels
// is left to those, so when they change the parcels are packed again.
func (e *estate) survey() {
	var stayers []uint64
	for p := range e.roster.Durable {
		if !p.Leaving && !p.Suspected {
			stayers = append(stayers, p.Log)
		}
	}
	if !slices.Equal(stayers, e.stayers) {
		e.stayers, e.heirs = stayers, nil
	}
}

// onForget has the parcels packed again, if they lack an outcome that may have no other keeper.
func (e *estate) onForget(t *tx) {
	if e.heirs != nil && !e.seconded(t) {
		e.heirs = nil
	}
}

// deserted reports whether a stopping cluster has left t with no majority. Each
// decider draws its own line under the transactions that it waits for, so the
// last one may hold one that the others did not count.
func (e *estate) deserted(t *tx) bool {
	left := 0
	for _, d := range t.desc.deciders {
		if e.roster.Drained(t.desc.Members[d]) {
			left++
		}
	}
	return 2*left >= len(t.desc.deciders) && e.allStopping()
}

// send reports whether an heir has every parcel on disk.
func (e *estate) send(log uint64) bool {
	h := e.heirs[log]
	if h.next < len(e.parcels) && h.resendAt <= e.now {
		h.resendAt = e.now + e.cfg.Retry
		e.post(log, &Message{Kind: Handoff, Token: e.first + uint64(h.next), Rare: &Rare{Records: e.parcels[h.next]}}, 0)
	}
	return h.next == len(e.parcels)
}

func (e *estate) onInherited(from Member, token uint64) {
	if h := e.heirs[from.Log]; h != nil && h.next < len(e.parcels) && token == e.first+uint64(h.next) {
		*h = heir{next: h.next + 1}
		e.send(from.Log)
	}
}

// inherit takes a parcel, unless this node is leaving too and may have packed.
func (e *estate) inherit(from Member, m *Message) {
	if e.draining || e.cfg.Self.Stateless() {
		return
	}
	if m.Token != 0 { // a forced outcome comes without a number
		e.roster.ConfirmHandoff(from.Log)
	}
	for _, r := range m.Records {
		if r.Kind == KeptRecord {
			e.evictions.keepFor(r.Peer.Log, r.Tx, r.Verdict)
		} else if e.archive.Merge(pageOf(&r, e.now)) {
			e.write(r, ride)
		}
	}
	// What was not news may not be on disk yet either.
	e.flush()
	e.post(from.Log, &Message{Kind: HandoffAck, Token: m.Token}, e.appended)
}

// Drain takes a node towards leaving, and is to be called until it returns "".
// Until then it says what is wanting. After that the node takes no input, so
// that its word of having applied every outcome stays true.
func (n *Node) Drain() (wanting string) {
	e := &n.estate
	if !e.draining {
		e.draining, e.known = true, n.now+n.cfg.Retry
		n.roster.BeginDrain()
	}
	e.survey()
	busy := n.unsent > 0
	n.Status().Needed(func(ID) bool { busy = true; return false })
	switch {
	case e.settled:
		return ""
	case busy:
		e.heirs = nil
		return "transactions remain"
	case n.now < e.known:
		return "the other members are being told"
	case len(n.floors.owed)+len(n.tallies.done) > 0:
		return "its last reports have to go out"
	case !n.cfg.Self.Stateless():
		wanting = e.handOn()
	}
	e.settled = wanting == ""
	return wanting
}

// Needed yields the transactions whose records keep a draining node from leaving.
func (n Status) Needed(yield func(ID) bool) {
	for t := range n.txs.all {
		if n.needed(t) && !yield(t.id) {
			return
		}
	}
}

func (n *Node) needed(t *tx) bool {
	switch witness := t.self != origin && !t.participant(); {
	case t.participant() && !t.has(t.self, IsDone):
		return true
	case witness && t.born >= n.estate.known && n.estate.dispensable(t):
		// A small cluster goes on seating this node as a witness, but no more
		// counts on it than on one that is down.
		return false
	case t.missed():
		return n.ballotPossible(t) && !n.estate.deserted(t)
	case !t.decided():
		return !witness || !n.estate.deserted(t)
	case n.cfg.Self.Stateless(): // the deciders would finish it, at more cost
		return t.tries == 0
	}
	return slices.ContainsFunc(t.desc.participants, func(p int) bool {
		m := t.desc.Members[p]
		return n.awaited(t, p) && (!m.Stateless() || n.roster.Trusted(m))
	})
}
