package protocol

import (
	"time"

	"github.com/nbac/nbac/internal/protocol/archive"
	"github.com/nbac/nbac/internal/protocol/roster"
	"github.com/nbac/nbac/qc"
)

// checkpoint gives records that can replace the whole log.
func (r *recovery) checkpoint(emit func(*Record)) {
	version := uint8(firstLogVersion)
	for d := range r.txs.descriptors() {
		version = max(version, uint8(d.needs()))
	}
	format := formatRecord(r.log.noteVersion(version))
	emit(&format)
	for _, p := range r.roster.Remembered() {
		// Each of these is replaced by the next when the log is read, as it was at first.
		for _, former := range r.roster.Lost(p.Name) {
			emit(&Record{Kind: PeerRecord, Peer: &Peer{Member: former}})
		}
		rec := rosterRecord(r.roster, p)
		emit(&rec)
	}
	notices := r.evictions.all()
	if len(notices) > 0 {
		emit(&Record{Kind: EvictionsRecord, Evicted: notices})
	}
	for _, boot := range r.archive.Boots() {
		emit(&Record{Kind: FloorRecord, Tx: ID{Boot: boot}, Runs: r.archive.Floor(boot)})
	}
	outcomeRecords(r.archive, r.clock.now, emit)
	r.reservations.checkpoint(emit)
	var scratch Record
	for _, t := range r.txs.inVoteOrder() {
		t.checkpoint(&scratch, emit)
	}
}

// checkpoint gives the records that t still needs, each in scratch.
func (t *tx) checkpoint(scratch *Record, emit func(*Record)) {
	t.logged = false
	add := func(r Record) {
		r.Tx = t.id
		if !t.logged {
			r.Desc = t.desc
			t.logged = true
		}
		*scratch = r
		emit(scratch)
	}
	if t.voted() && !t.applied() {
		add(t.voteRecord())
	}
	state := t.asDecider.qc.State()
	switch {
	case t.decided():
		add(Record{Kind: DecisionRecord, Verdict: t.verdict})
	case t.asDecider.forcing != nil:
		add(Record{Kind: DecisionRecord, Verdict: *t.asDecider.forcing})
	case t.asDecider.enlisted || state != qc.State[Outcome]{}:
		add(Record{Kind: StateRecord, State: state})
	}
	if t.applied() {
		add(Record{Kind: AppliedRecord})
	}
}

// outcomeRecords gives every outcome that an archive retains or keeps.
func outcomeRecords(a *archive.Archive, now time.Duration, emit func(*Record)) {
	for p := range a.Pages {
		r := Record{Kind: PageRecord, Tx: p.First, Cells: p.Cells, Age: now - p.Written}
		if p.Shelf == archive.Adopted {
			r.Kind = AdoptedPageRecord
		}
		emit(&r)
	}
	for id, k := range a.AllKept {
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

// rosterRecord returns what this node logs, and tells others, of a member. One that
// may have taken outcomes with it passes for a member that is only down, so that
// queries go on naming it as one that might know.
func rosterRecord(members *roster.Roster, p Peer) Record {
	if members.MayHaveTakenOutcomes(p.Log) {
		p.Left = false
	}
	return peerRecord(p)
}

func peerRecord(p Peer) Record {
	r := Record{Kind: PeerRecord, Peer: &Peer{Member: p.Member, Addr: p.Addr, Synced: p.Synced}}
	switch {
	case p.Drained():
		r.Kind = DrainedRecord
	case p.Left:
		r.Kind = LeftRecord
	}
	return r
}

// peerOf is the inverse of peerRecord.
func peerOf(r *Record) Peer {
	p := *r.Peer
	p.Left = r.Kind != PeerRecord
	if r.Kind == DrainedRecord {
		p.Assume(roster.TruthfulDrain)
	}
	return p
}
