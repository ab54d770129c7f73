package protocol

import (
	"bytes"
	"reflect"
	"strings"
	"testing"
	"time"

	"github.com/nbac/nbac/internal/protocol/txn"
)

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
		n.Advance(n.clock.now + time.Duration(step)*time.Second)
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
		n.Synced(n.log.appended)
	}
	n.Status().Transactions(8)
}

// FuzzMessages feeds a batch to the decoder, and whatever decodes to a node.
func FuzzMessages(f *testing.F) {
	var batch []byte
	for _, m := range allMessages() {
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
			b, err = d.Message(b, &m)
			if err != nil {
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
	for _, r := range allRecords() {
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
