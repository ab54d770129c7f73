package protocol

import (
	"slices"
	"time"

	"github.com/nbac/nbac/internal/protocol/archive"
	"github.com/nbac/nbac/internal/protocol/roster"
)

// handoff passes on the outcomes that a draining member holds, since it may be
// the last to hold them, and takes those of others. It is complete once f+1
// members that stay have them on disk, or as many as are up.
type handoff struct {
	cfg       *Config
	clock     *clock
	log       *logWriter
	gate      *gate
	txs       *table
	roster    *roster.Roster
	archive   *archive.Archive
	evictions *evictions

	// leaving says that this node drains.
	leaving bool
	// staying lists the other durable logs that are up and not leaving.
	staying []uint64

	// chunks are a copy of the archive's outcomes.
	chunks [][]Record
	// firstChunk is the number of the first. Numbers are never used twice.
	firstChunk uint64
	// kept and keptForGood count the outcomes of those kinds in the chunks.
	kept, keptForGood int
	// recipients is by log. It is nil while the chunks have to be packed again.
	recipients map[uint64]*recipient
}

// recipient is how far the chunks have reached a member. They go one at a time.
type recipient struct {
	// next is the index of the first chunk that it has not acknowledged.
	next     int
	resendAt time.Duration
}

// chunkSize keeps a Handoff well under the size of a frame.
const chunkSize = 512

// begin notes that this node takes no more handoffs.
func (h *handoff) begin() {
	h.leaving = true
	h.roster.BeginDrain()
}

// repack has the chunks packed again before they are next sent.
func (h *handoff) repack() { h.recipients = nil }

// pack takes a copy of the archive's outcomes.
func (h *handoff) pack() {
	// Another decider sees to an adoption that is still awaited, if any is left.
	for t := range h.txs.all {
		if t.decided() && t.mayBeAdopted(h.roster) {
			h.archive.Retain(archive.Adopted, t.id, t.verdict, h.clock.now)
		}
	}
	var all []Record
	outcomeRecords(h.archive, h.clock.now, func(r *Record) {
		r.Cells = slices.Clone(r.Cells)
		all = append(all, *r)
	})
	h.firstChunk += uint64(len(h.chunks))
	h.chunks = slices.Collect(slices.Chunk(all, chunkSize))
	h.kept = h.archive.KeptCount()
	h.keptForGood = h.archive.KeptForGoodCount()
	h.recipients = make(map[uint64]*recipient)
}

// handOn sends what is due, and says what is still wanting, or returns "".
func (h *handoff) handOn() (wanting string) {
	keepsMore := h.archive.KeptCount() > h.kept || h.archive.KeptForGoodCount() > h.keptForGood
	if h.recipients == nil || keepsMore {
		h.pack()
	}
	var able, done int
	for p := range h.roster.Durable {
		canTake := !p.Leaving && !p.Suspected && p.Supports(roster.Handoffs)
		if !canTake || able > h.cfg.Faults {
			continue
		}
		if h.recipients[p.Log] == nil {
			h.recipients[p.Log] = new(recipient)
		}
		able++
		hasAll := h.send(p.Log)
		if hasAll && h.evictions.heldBy(p.Log) {
			done++
		}
	}
	switch {
	case len(h.chunks) == 0, able > 0 && done == able:
		return ""
	case h.allStopping() && h.kept == 0:
		return "" // Nobody is left to ask.
	case able == 0:
		return "no member with a disk that is up, staying and upgraded can take over the outcomes that it holds"
	}
	return "the outcomes that it holds are being handed on"
}

// allStopping reports whether every other member with a disk is leaving too, or has left.
func (h *handoff) allStopping() bool {
	for p := range h.roster.Durable {
		if !p.Leaving || p.Suspected {
			return false
		}
	}
	return true
}

// noteWhoStays looks at who is up and staying. An outcome that is newer than the
// chunks is left to those, so when they change the chunks are packed again.
func (h *handoff) noteWhoStays() {
	var staying []uint64
	for p := range h.roster.Durable {
		if !p.Leaving && !p.Suspected {
			staying = append(staying, p.Log)
		}
	}
	if !slices.Equal(staying, h.staying) {
		h.staying = staying
		h.repack()
	}
}

// stayingDeciders counts t's other deciders that are up and staying.
func (h *handoff) stayingDeciders(t *tx) int {
	return t.desc.countDeciders(func(member int) bool { return slices.Contains(h.staying, t.desc.Members[member].Log) })
}

// onForget has the chunks packed again, if they lack an outcome that may have no other keeper.
func (h *handoff) onForget(t *tx) {
	if h.recipients != nil && h.stayingDeciders(t) == 0 {
		h.repack()
	}
}

// send sends a recipient its next chunk, if that is due. It reports whether the
// recipient has them all on disk.
func (h *handoff) send(log uint64) bool {
	r := h.recipients[log]
	if r.next == len(h.chunks) {
		return true
	}
	if r.resendAt <= h.clock.now {
		r.resendAt = h.clock.now + h.cfg.Retry
		h.gate.post(log, &Message{Kind: Handoff, Rare: &Rare{Chunk: h.firstChunk + uint64(r.next), Records: h.chunks[r.next]}}, 0)
	}
	return false
}

func (h *handoff) onAck(from Member, chunk uint64) {
	r := h.recipients[from.Log]
	if r == nil || r.next == len(h.chunks) {
		return
	}
	if chunk == h.firstChunk+uint64(r.next) {
		*r = recipient{next: r.next + 1}
		h.send(from.Log)
	}
}

// onHandoff takes a chunk, unless this node is leaving too and may have packed its own.
func (h *handoff) onHandoff(from Member, m *Message) {
	if h.leaving || h.cfg.Self.Stateless() {
		return
	}
	if m.Chunk != 0 { // A forced outcome comes without a number.
		h.roster.ConfirmHandoff(from.Log)
	}
	for _, r := range m.Records {
		if r.Kind == KeptRecord {
			h.evictions.keepFor(r.Peer.Log, r.Tx, r.Verdict)
			continue
		}
		news := h.archive.Merge(pageOf(&r, h.clock.now))
		if news {
			h.log.write(r, lazily)
		}
	}
	// What was not news may not be on disk yet either.
	last := h.log.flush()
	h.gate.post(from.Log, &Message{Kind: HandoffAck, Rare: &Rare{Chunk: m.Chunk}}, last)
}
