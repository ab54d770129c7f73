package protocol

import (
	"time"

	"github.com/nbac/nbac/internal/protocol/archive"
	"github.com/nbac/nbac/qc"
)

// Checkpoint gives records that can replace the whole log, in one atomic
// write. Call it only after carrying out all Work. Tombstones and the
// deletion of what they stand for thus reach the disk together (rule 6).
// A record is valid only during its call.
func (n *Node) Checkpoint(emit func(*Record)) {
	format := formatRecord
	emit(&format)
	for _, p := range n.roster.Remembered() {
		// Each of these is replaced by the next when the log is read, as it was at first.
		for _, former := range n.roster.Lost(p.Name) {
			emit(&Record{Kind: PeerRecord, Peer: &Peer{Member: former}})
		}
		r := n.recordOf(p)
		emit(&r)
	}
	if table := n.evictions.Table(); len(table) > 0 {
		emit(&Record{Kind: EvictionsRecord, Evicted: table})
	}
	for _, boot := range n.archive.Boots() {
		emit(&Record{Kind: FloorRecord, Tx: ID{Boot: boot}, Runs: n.archive.Floor(boot)})
	}
	n.outcomeRecords(emit)
	var r Record
	for _, t := range n.txs.inVoteOrder() {
		t.checkpoint(&r, emit)
	}
}

// Payloads returns the bytes of payload that a checkpoint would hold, at most.
func (n Status) Payloads() (bytes int64) {
	for _, r := range n.resources {
		bytes += int64(r.bytes)
	}
	return bytes
}

func (e *env) outcomeRecords(emit func(*Record)) {
	for p := range e.archive.Pages {
		r := Record{Kind: PageRecord, Tx: p.First, Cells: p.Cells, Age: e.now - p.Written}
		if p.Shelf == archive.Adopted {
			r.Kind = AdoptedPageRecord
		}
		emit(&r)
	}
	for id, k := range e.archive.AllKept {
		for _, log := range k.Logs {
			r := keptRecord(id, k.Verdict, log)
			emit(&r)
		}
	}
}

func pageOf(r *Record, now time.Duration) archive.Page {
	p := archive.Page{First: r.Tx, Cells: r.Cells, Written: now - r.Age}
	if r.Kind == AdoptedPageRecord {
		p.Shelf = archive.Adopted
	}
	return p
}

// recordOf returns what this node logs, and tells others, of a member. One that
// may have taken outcomes with it passes for a member that is only down, so that
// queries go on naming it as one that might know.
func (e *env) recordOf(p Peer) Record {
	if e.roster.MayHaveTakenOutcomes(p.Log) {
		p.Left = false
	}
	return peerRecord(p)
}

func peerRecord(p Peer) Record {
	r := Record{Kind: PeerRecord, Peer: &Peer{Member: p.Member, Addr: p.Addr, Synced: p.Synced}}
	if p.Drained() {
		r.Kind = DrainedRecord
	} else if p.Left {
		r.Kind = LeftRecord
	}
	return r
}

func peerOf(r *Record) Peer {
	p := *r.Peer
	if p.Left = r.Kind != PeerRecord; r.Kind == DrainedRecord {
		p.Wire = 2
	}
	return p
}

func (t *tx) checkpoint(scratch *Record, emit func(*Record)) {
	t.logged = false
	add := func(r Record) {
		if r.Tx = t.id; !t.logged {
			r.Desc, t.logged = t.desc, true
		}
		*scratch = r
		emit(scratch)
	}
	if t.voted() && !t.applied {
		add(t.voteRecord())
	}
	if t.decided() {
		add(Record{Kind: DecisionRecord, Verdict: t.verdict})
	} else if t.forced != nil {
		add(Record{Kind: DecisionRecord, Verdict: *t.forced})
	} else if s := t.qc.State(); t.enlisted || s != (qc.State[Outcome]{}) {
		add(Record{Kind: StateRecord, State: s})
	}
	if t.applied {
		add(Record{Kind: AppliedRecord})
	}
}
