package protocol

import (
	"slices"
	"time"

	"github.com/nbac/nbac/failsignal"
	"github.com/nbac/nbac/internal/protocol/archive"
	"github.com/nbac/nbac/qc"
)

var (
	sampleID   = ID{Boot: 0x5f3a09c2d4e6b871, Seq: 300}
	samplePeer = Peer{Member: member("b", 0xb1, 0xb2, 2), Addr: "127.0.0.1:7402", Synced: 77}
	sampleDesc = func() *Descriptor {
		d := &Descriptor{
			Members:  []Member{member("a", 0xa1, sampleID.Boot, 1), samplePeer.Member, member("wítness", 0xc1, 0xc2, 3)},
			Deciders: 3, Branches: []Seat{{1, "stock"}, {0, "orders"}}, Timeout: 5 * time.Second, OneWrite: true,
		}
		d, _ = readDescriptor(d.appendTo(nil))
		return d
	}()
	yes     = Verdict{Outcome: Committed}
	no      = Abort(Refused, "b", "stock", "sold out")
	commit0 = qc.Acceptance[Outcome]{Valid: true, Choice: qc.Choice[Outcome]{Value: Committed}}
	quit    = qc.Acceptance[Outcome]{Valid: true, Ballot: 0x101, Choice: qc.Choice[Outcome]{Failure: failsignal.Failure{Cause: failsignal.Restarted, Process: 1}}}
	evicted = []Eviction{{0xb1, "b", false}, {0xb1, "b", true}}
)

func member(name string, log, boot uint64, starts uint32) Member {
	return Member{Name: name, Log: log, Boot: boot, Starts: starts}
}

func sampleMessages() []Message {
	list := []Message{
		{Kind: Prepare, Payloads: [][]byte{[]byte("payload"), nil}, Trace: []byte("trace")},
		{Kind: Vote, Verdict: yes},
		{Kind: Vote, Verdict: no},
		{Kind: Consensus, QC: qc.Message[Outcome]{Kind: qc.Solicit, Ballot: 0x101}},
		{Kind: Consensus, QC: qc.Message[Outcome]{Kind: qc.Promise, Ballot: 0x101, Acceptance: commit0}},
		{Kind: Consensus, QC: qc.Message[Outcome]{Kind: qc.Maybe, Ballot: 0x101}},
		{Kind: Consensus, QC: qc.Message[Outcome]{Kind: qc.Accept, Ballot: 0x101, Acceptance: quit}},
		{Kind: Consensus, QC: qc.Message[Outcome]{Kind: qc.Accepted, Acceptance: commit0}},
		{Kind: Consensus, QC: qc.Message[Outcome]{Kind: qc.Reject, Ballot: 0x202}},
		{Kind: Ask},
		{Kind: Want},
		{Kind: Decided, Verdict: no},
		{Kind: Applied},
		{Kind: Done},
		{Kind: Finished},
		{Kind: Floor, Runs: Runs{{First: 1, Last: 200}, {First: 202, Last: 299}}, Rare: new(Rare)},
		{Kind: Query, Rare: &Rare{Request: 9}},
		{Kind: Answer, Verdict: Verdict{Outcome: Pending}, Desc: sampleDesc, QC: qc.Message[Outcome]{Acceptance: quit}, Rare: &Rare{Request: 9, Marks: []Mark{VotedYes, HasApplied | IsDone, 0}}},
		{Kind: Answer, Rare: &Rare{Request: 9, Others: sampleDesc.Members}},
		{Kind: Evictions, Rare: &Rare{Count: 2, Evicted: evicted}},
		{Kind: EvictionsAck, Rare: &Rare{Count: 2}},
	}
	for i := range list {
		list[i].Tx = sampleID
		if list[i].Kind.carriesDescriptor() {
			list[i].Desc = sampleDesc
		}
	}
	return list
}

func sampleRecords() []Record {
	list := []Record{
		{Kind: PeerRecord, Peer: &samplePeer},
		{Kind: VoteRecord, Desc: sampleDesc, Verdict: yes, Payloads: [][]byte{[]byte("payload")}, Trace: []byte("trace")},
		{Kind: StateRecord, State: qc.State[Outcome]{Promised: 0x202, Accepted: quit}},
		{Kind: DecisionRecord, Verdict: no},
		{Kind: AppliedRecord},
		{Kind: FloorRecord, Runs: Runs{{First: 1, Last: 200}, {First: 202, Last: 299}}},
		{Kind: OutcomeRecord, Verdict: no},
		{Kind: PageRecord, Cells: []byte{0x11}, Age: time.Hour},
		{Kind: KeptRecord, Verdict: yes, Peer: &Peer{Member: Member{Log: 0xb1}}},
		{Kind: LeftRecord, Peer: &samplePeer},
		{Kind: EvictionsRecord, Evicted: evicted},
	}
	for i := range list {
		list[i].Tx = sampleID
	}
	return list
}

var (
	replicaDesc = func() *Descriptor {
		d := &Descriptor{
			Members:  []Member{member("orders-5f3a", 0xd1, sampleID.Boot, 0), member("stock-09c2", 0xe1, 0xe2, 0), samplePeer.Member},
			Deciders: 1, Branches: []Seat{{0, "orders"}, {1, "stock"}}, Timeout: 5 * time.Second,
		}
		d, _ = readDescriptor(d.appendTo(nil))
		return d
	}()
	someRuns = Runs{{First: 290, Last: 295}, {First: 300, Last: 300}}
	endings  = []Ending{{Committed, 0, someRuns[:1]}, {Aborted, Deadline, someRuns[1:]}}
)

// sampleMessages2 is what version 2 adds.
func sampleMessages2() []Message {
	list := []Message{
		{Kind: Prepare, Desc: replicaDesc, Payloads: [][]byte{nil}},
		{Kind: Decided, Desc: sampleDesc, Verdict: yes, Patient: true},
		{Kind: Applied, Runs: someRuns},
		{Kind: Done, Runs: someRuns},
		{Kind: Floor, Runs: someRuns, Rare: &Rare{Since: 10, Until: 12, Endings: endings}},
		{Kind: Enlist, Desc: sampleDesc},
		{Kind: Behind, Rare: &Rare{Until: 10}},
		{Kind: Enlisted, Desc: replicaDesc},
		{Kind: Adopt, Verdict: no, Rare: &Rare{Lost: 0xe1, Name: "stock"}},
		{Kind: Adopted, Rare: &Rare{Lost: 0xe1, Name: "stock"}},
		{Kind: Handoff, Rare: &Rare{Chunk: 9, Records: sampleRecords()[7:9]}},
		{Kind: HandoffAck, Rare: &Rare{Chunk: 9}},
		{Kind: Seek, Rare: &Rare{Request: 9, Name: "b"}},
		{Kind: Found, Rare: &Rare{Request: 9, Evicted: evicted}},
		{Kind: RosterQuery},
		{Kind: RosterAnswer, Rare: &Rare{Records: []Record{{Kind: DrainedRecord, Peer: &samplePeer}}}},
		{Kind: UnknownDescriptor},
	}
	for i := range list {
		list[i].Tx = sampleID
	}
	return list
}

func sampleRecords2() []Record {
	return []Record{
		{Kind: FormatRecord, Tx: ID{Seq: 2}},
		{Kind: StateRecord, Tx: ID{Boot: sampleID.Boot, Seq: 301}, Desc: replicaDesc},
		{Kind: EndingsRecord, Tx: ID{Boot: sampleID.Boot}, Endings: endings},
		{Kind: AdoptedRecord, Tx: sampleID, Verdict: yes},
		{Kind: AdoptedPageRecord, Tx: sampleID, Cells: []byte{0x11}, Age: time.Hour},
		{Kind: DrainedRecord, Peer: &samplePeer},
	}
}

var (
	atOnceDesc  = inForm(atOnceForm, *replicaDesc)
	stubDesc    = inForm(stubForm, Descriptor{Members: []Member{replicaDesc.Members[0], samplePeer.Member}, Deciders: 1, Timeout: 5 * time.Second})
	reservedRun = Runs{{First: 257, Last: 8448}}
)

func inForm(form descriptorForm, draft Descriptor) *Descriptor {
	draft.form = form
	d, _ := readDescriptor(draft.appendTo(nil))
	return d
}

// sampleMessages3 is what version 3 adds.
func sampleMessages3() []Message {
	return []Message{
		{Kind: Reserve, Tx: ID{Boot: sampleID.Boot}, Desc: stubDesc, Runs: reservedRun},
		{Kind: Reserved, Tx: ID{Boot: sampleID.Boot, Seq: 257}},
		{Kind: Unclaimed, Tx: sampleID},
		{Kind: Consensus, Tx: sampleID, Desc: stubDesc, QC: qc.Message[Outcome]{Kind: qc.Solicit, Ballot: 0x100}},
		{Kind: Answer, Tx: sampleID, Desc: stubDesc, Rare: &Rare{Request: 9, Marks: []Mark{0, 0}}},
		{Kind: Prepare, Tx: sampleID, Desc: atOnceDesc, Payloads: [][]byte{nil}},
	}
}

func sampleRecords3() []Record {
	id := ID{Boot: sampleID.Boot, Seq: 302}
	return []Record{
		{Kind: FormatRecord, Tx: ID{Seq: 3}},
		{Kind: ReservationRecord, Tx: ID{Boot: sampleID.Boot}, Desc: stubDesc, Runs: reservedRun},
		{Kind: StateRecord, Tx: id, Desc: stubDesc, State: qc.State[Outcome]{Promised: 0x100}},
		{Kind: DecisionRecord, Tx: id, Desc: atOnceDesc, Verdict: no},
		keptRecord(id, no, archive.ForGood),
	}
}

func messagesUpTo2() []Message { return append(sampleMessages(), sampleMessages2()...) }
func allMessages() []Message   { return append(messagesUpTo2(), sampleMessages3()...) }
func allRecords() []Record     { return slices.Concat(sampleRecords(), sampleRecords2(), sampleRecords3()) }
