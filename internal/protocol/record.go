package protocol

import (
	"encoding/binary"
	"fmt"
	"slices"
	"time"

	"github.com/nbac/nbac/internal/protocol/archive"
	"github.com/nbac/nbac/internal/protocol/roster"
	"github.com/nbac/nbac/qc"
)

// RecordKind is a kind of Record.
type RecordKind uint8

// The numbers are part of the log format. The first record of a transaction,
// which is of a kind up to AppliedRecord, carries its descriptor.
const (
	VoteRecord      RecordKind = iota + 1 // Verdict and, with a Yes, Payloads and Trace
	StateRecord                           // State: a decider's promise and acceptance
	DecisionRecord                        // Verdict
	AppliedRecord                         // every local branch has the outcome
	FloorRecord                           // Runs: more tombstones of Tx.Boot
	OutcomeRecord                         // Verdict, of a transaction that has no other record
	PageRecord                            // Cells: retained outcomes from Tx on, last written Age ago
	KeptRecord                            // Verdict, kept for the evicted Peer.Log; for good if it was forced, and otherwise 0 is every evicted log
	PeerRecord                            // Peer joins the roster or changes
	LeftRecord                            // Peer leaves the roster
	EvictionsRecord                       // Evicted

	// Version 2 adds these.
	EndingsRecord     // Endings of Tx.Boot, as its floor brought them
	AdoptedRecord     // Verdict, of a transaction that an adopter's report ended
	AdoptedPageRecord // a PageRecord of those
	DrainedRecord     // Peer has left, having applied every outcome
	FormatRecord      // Tx.Seq is the version of the records from here on. It keeps older programs out

	// Version 3 adds this.
	ReservationRecord // The one run in Runs is bound to the deciders of the stub Desc
	lastRecord        = ReservationRecord
)

var recordNames = [...]string{
	"?", "vote", "ballot", "decision", "applied", "floor", "outcome", "outcomes", "kept", "member", "left", "evictions",
	"endings", "adopted", "adoptions", "drained", "format", "reservation",
}

func (k RecordKind) String() string { return recordNames[k] }

func (k RecordKind) mayCarryDescriptor() bool { return k <= AppliedRecord || k == ReservationRecord }

// Record is one entry in a node's log.
type Record struct {
	Kind     RecordKind
	Tx       ID
	Desc     *Descriptor
	Verdict  Verdict
	Payloads [][]byte
	Trace    []byte
	State    qc.State[Outcome]
	Runs     Runs
	Cells    []byte
	Age      time.Duration
	Peer     *Peer
	Evicted  []Eviction
	Endings  []Ending
}

// AppendTo appends r's encoding.
func (r *Record) AppendTo(b []byte) []byte {
	b = appendID(append(b, byte(r.Kind)), r.Tx)
	if r.Kind.mayCarryDescriptor() {
		b = appendDescriptor(b, r.Desc)
	}
	switch r.Kind {
	case VoteRecord:
		b = appendVerdict(b, r.Verdict)
		b = appendPayloads(b, r.Payloads)
		b = appendBytes(b, r.Trace)
	case StateRecord:
		b = appendAcceptance(binary.AppendUvarint(b, uint64(r.State.Promised)), r.State.Accepted)
	case DecisionRecord, OutcomeRecord, AdoptedRecord:
		b = appendVerdict(b, r.Verdict)
	case FloorRecord, ReservationRecord:
		b = appendRuns(b, r.Runs)
	case PageRecord, AdoptedPageRecord:
		b = appendBytes(binary.AppendUvarint(b, uint64(r.Age)), r.Cells)
	case KeptRecord:
		b = appendRandom(appendVerdict(b, r.Verdict), r.Peer.Log)
	case PeerRecord, LeftRecord, DrainedRecord:
		b = appendMember(b, r.Peer.Member)
		b = appendString(b, r.Peer.Addr)
		b = binary.AppendUvarint(b, r.Peer.Synced)
	case EvictionsRecord:
		b = appendEvictions(b, r.Evicted)
	case EndingsRecord:
		b = appendEndings(b, r.Endings)
	}
	return b
}

const maxAddr = 512

// Record decodes one whole record.
func (d *Decoder) Record(b []byte) (Record, error) {
	r := reader{b: b}
	d.last = nil // a record stands alone
	rec := r.record(d)
	return rec, r.end()
}

func (r *reader) record(d *Decoder) Record {
	rec := Record{Kind: RecordKind(r.int(int(lastRecord), "kind of record")), Tx: r.id()}
	r.require(rec.Kind != 0, "a record of no kind")
	if rec.Kind.mayCarryDescriptor() {
		rec.Desc = r.descriptor(d)
	}
	switch rec.Kind {
	case FormatRecord:
		if r.err == nil && rec.Tx.Seq > LogVersion {
			r.err = fmt.Errorf("its records are of version %d, and this program reads up to %d", rec.Tx.Seq, LogVersion)
		}
	case VoteRecord:
		rec.Verdict = r.decision()
		rec.Payloads = r.payloads()
		rec.Trace = r.bytes(MaxTrace, "trace length")
	case StateRecord:
		rec.State = qc.State[Outcome]{Promised: qc.Ballot(r.uint("ballot")), Accepted: r.acceptance()}
	case DecisionRecord, OutcomeRecord, AdoptedRecord:
		rec.Verdict = r.decision()
	case FloorRecord, ReservationRecord:
		rec.Runs = r.runs()
	case PageRecord, AdoptedPageRecord:
		rec.Age = time.Duration(r.upTo(maxTimeout, "age"))
		rec.Cells = r.bytes(archive.PageBytes, "page length")
		r.require(len(rec.Cells) == 1 || len(rec.Cells) == archive.PageBytes, "a page of the wrong size")
	case KeptRecord:
		rec.Verdict = r.decision()
		rec.Peer = &Peer{Member: Member{Log: r.random()}}
	case PeerRecord, LeftRecord, DrainedRecord:
		rec.Peer = &Peer{Member: r.member(), Addr: r.string(maxAddr, "address"), Synced: r.uint("position")}
	case EvictionsRecord:
		rec.Evicted = r.evictions()
	case EndingsRecord:
		rec.Endings = r.endings()
	}
	return rec
}

func appendRecords(b []byte, list []Record) []byte {
	b = appendInt(b, len(list))
	for i := range list {
		b = list[i].AppendTo(b)
	}
	return b
}

// maxRecords bounds the records in a message.
const maxRecords = roster.Max

// records reads records of some kinds, none of which has a descriptor.
func (r *reader) records(kinds ...RecordKind) (list []Record) {
	for range r.count(maxRecords, "number of records") {
		r.require(len(r.b) > 0 && slices.Contains(kinds, RecordKind(r.b[0])), "a record that does not belong")
		if r.err != nil {
			return nil
		}
		list = append(list, r.record(nil))
	}
	return list
}
