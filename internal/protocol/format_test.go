package protocol

import (
	"bytes"
	"encoding/hex"
	"flag"
	"fmt"
	"os"
	"reflect"
	"strings"
	"testing"
	"time"

	"github.com/nbac/nbac/failsignal"
	"github.com/nbac/nbac/internal/protocol/txn"
	"github.com/nbac/nbac/qc"
)

var pin = flag.Bool("pin", false, "write the golden files of a format that has none yet")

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
		{Kind: Query, Token: 9},
		{Kind: Answer, Token: 9, Verdict: Verdict{Outcome: Pending}, Desc: sampleDesc, QC: qc.Message[Outcome]{Acceptance: quit}, Rare: &Rare{Marks: []Mark{VotedYes, HasApplied | IsDone, 0}}},
		{Kind: Answer, Token: 9, Rare: &Rare{Others: sampleDesc.Members}},
		{Kind: Evictions, Token: 2, Rare: &Rare{Evicted: evicted}},
		{Kind: Noted, Token: 2},
	}
	for i := range list {
		if list[i].Tx = sampleID; list[i].Kind.carriesDescriptor() {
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

// golden returns the pinned bytes, one value a line. A released file never changes.
func golden(t *testing.T, path string, encoded [][]byte) (pinned [][]byte) {
	text, err := os.ReadFile(path)
	if os.IsNotExist(err) && *pin {
		for _, b := range encoded {
			text = fmt.Appendf(text, "%x\n", b)
		}
		err = os.WriteFile(path, text, 0o600)
	}
	if err != nil {
		t.Fatal(err)
	}
	for line := range strings.FieldsSeq(string(text)) {
		b, err := hex.DecodeString(line)
		if err != nil {
			t.Fatal(err)
		}
		pinned = append(pinned, b)
	}
	if !reflect.DeepEqual(pinned, encoded) {
		t.Fatalf("the encoding has changed:\n got %x\nwant %x", encoded, pinned)
	}
	return pinned
}

func TestWireVersion1(t *testing.T) {
	var encoded [][]byte
	for _, m := range sampleMessages() {
		encoded = append(encoded, m.AppendTo(nil))
	}
	for i, b := range golden(t, "testdata/messages.v1.hex", encoded) {
		var d Decoder
		var got Message
		if rest, err := d.Message(b, &got); err != nil || len(rest) > 0 || !reflect.DeepEqual(got, sampleMessages()[i]) {
			t.Errorf("message %d decodes to %+v, %v", i, got, err)
		}
		for cut := range b {
			if _, err := d.Message(b[:cut], &got); err == nil {
				t.Errorf("message %d decodes from its first %d bytes", i, cut)
			}
		}
	}
}

func TestRecordsVersion1(t *testing.T) {
	var encoded [][]byte
	for _, r := range sampleRecords() {
		encoded = append(encoded, r.AppendTo(nil))
	}
	for i, b := range golden(t, "testdata/records.v1.hex", encoded) {
		var d Decoder
		if got, err := d.Record(b); err != nil || !reflect.DeepEqual(got, sampleRecords()[i]) {
			t.Errorf("record %d decodes to %+v, %v", i, got, err)
		}
		if _, err := d.Record(append(b, 0)); err == nil {
			t.Errorf("record %d decodes with a byte after it", i)
		}
	}
}

func sampleConfig() Config {
	return Config{
		Self: sampleDesc.Members[1], Resources: []Resource{{"stock", true, true, true}}, SweepInterval: time.Hour, Faults: 1, VoteTimeout: time.Second,
		Patience: time.Millisecond, Retry: time.Second, Linger: time.Millisecond, Retention: time.Hour,
		MaxBacklog: 8, MaxBacklogBytes: 1 << 10,
	}
}

// drive gives a node time and a disk, and requires all it writes and sends to be readable.
func drive(t *testing.T, n *Node) {
	var w Work
	var d Decoder
	for step := range 4 {
		n.Advance(n.now + time.Duration(step)*time.Second)
		n.Collect(&w)
		for _, r := range w.Records {
			if _, err := d.Record(r.AppendTo(nil)); err != nil {
				t.Fatalf("it wrote %+v: %v", r, err)
			}
		}
		for _, e := range w.Messages {
			if _, err := d.Message(e.AppendTo(nil), new(Message)); err != nil {
				t.Fatalf("it sent %+v: %v", e, err)
			}
		}
		for _, c := range w.Calls {
			if c.Op == OpList {
				n.Listed(c.Resource, nil)
			} else if c.Op != OpCancel && c.Op != OpForget && c.Op != OpDisown {
				n.Returned(&c, nil)
			}
		}
		n.Synced(n.appended)
	}
	n.Transactions(8)
}

// FuzzMessages feeds a batch to the decoder, and whatever decodes to a node.
func FuzzMessages(f *testing.F) {
	var batch []byte
	for _, m := range sampleMessages() {
		f.Add(m.AppendTo(nil))
		batch = m.AppendTo(batch)
	}
	f.Add(batch)
	f.Fuzz(func(t *testing.T, b []byte) {
		n, _ := Start(sampleConfig(), nil)
		n.SetPeer(Peer{Member: sampleDesc.Members[0]})
		var d Decoder
		for ; len(b) > 0; drive(t, n) {
			var m, again Message
			var err error
			if b, err = d.Message(b, &m); err != nil {
				return
			}
			if _, err := d.Message(m.AppendTo(nil), &again); err != nil || !reflect.DeepEqual(m, again) {
				t.Fatalf("%+v comes back as %+v, %v", m, again, err)
			}
			n.Receive(sampleDesc.Members[0], &m)
		}
	})
}

// FuzzRecords starts a node from whatever records decode.
func FuzzRecords(f *testing.F) {
	const separator = "\xfe\xfe"
	var log []byte
	for _, r := range sampleRecords() {
		f.Add(r.AppendTo(nil))
		log = append(r.AppendTo(log), separator...)
		f.Add(bytes.Clone(log))
	}
	f.Fuzz(func(t *testing.T, b []byte) {
		var d Decoder
		var records []Record
		for encoded := range bytes.SplitSeq(b, []byte(separator)) {
			r, err := d.Record(encoded)
			if err != nil {
				continue
			}
			if again, err := d.Record(r.AppendTo(nil)); err != nil || !reflect.DeepEqual(r, again) {
				t.Fatalf("%+v comes back as %+v, %v", r, again, err)
			}
			records = append(records, r)
		}
		if n, err := Start(sampleConfig(), records); err == nil {
			drive(t, n)
		}
	})
}

func FuzzParseKey(f *testing.F) {
	longest := Key{Log: 1<<64 - 1, Tx: ID{Boot: 1<<64 - 1, Seq: txn.MaxSeq}, Branch: MaxBranches - 1}
	if k, ok := ParseKey(longest.String()); !ok || k != longest || len(k.String()) > 59 {
		f.Fatalf("%v comes back as %v, %t", longest, k, ok)
	}
	for _, s := range []string{longest.String(), "nbac-1-2-3", "nbac-01-2-3-4", "1-2-3-4", "nbac-1-2-3-1000", ""} {
		f.Add(s)
	}
	f.Fuzz(func(t *testing.T, s string) {
		if k, ok := ParseKey(s); ok && (k.String() != s || strings.Trim(s, "abcdefn0123456789-") != "") {
			t.Fatalf("%q is taken for %v", s, k)
		}
	})
}

func TestBatchVersion1(t *testing.T) {
	var b Batch
	alone := 0
	for _, m := range sampleMessages() {
		b.Add(&m)
		alone += len(m.AppendTo(nil))
	}
	if len(b.Bytes) > alone/2 {
		t.Errorf("a batch takes %d bytes, and its messages alone %d", len(b.Bytes), alone)
	}
	pinned := golden(t, "testdata/batch.v1.hex", [][]byte{b.Bytes})[0]
	var d Decoder
	var got []Message
	keep := func(m *Message) { got = append(got, *m) }
	if err := d.Batch(append(pinned, pinned...), keep); err != nil || !reflect.DeepEqual(got, append(sampleMessages(), sampleMessages()...)) {
		t.Errorf("two batches decode to %+v, %v", got, err)
	}
	// A descriptor from an earlier frame may be another peer's.
	if err := d.Batch(pinned[len(sampleMessages()[0].AppendTo(nil)):], keep); err == nil {
		t.Error("a batch that starts with a ditto decodes")
	}
}
