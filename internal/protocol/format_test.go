package protocol

import (
	"encoding/hex"
	"flag"
	"fmt"
	"os"
	"reflect"
	"slices"
	"strings"
	"testing"
)

var pin = flag.Bool("pin", false, "write the golden files of a format that has none yet")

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

func TestWire(t *testing.T) {
	for version, samples := range map[uint8]func() []Message{1: sampleMessages, 2: sampleMessages2, 3: sampleMessages3} {
		var encoded [][]byte
		for _, m := range samples() {
			encoded = append(encoded, m.AppendTo(nil))
			if m.Version() != version {
				t.Errorf("%+v is of version %d, want %d", m, m.Version(), version)
			}
		}
		for i, b := range golden(t, fmt.Sprintf("testdata/messages.v%d.hex", version), encoded) {
			var d Decoder
			var got Message
			if rest, err := d.Message(b, &got); err != nil || len(rest) > 0 || !reflect.DeepEqual(got, samples()[i]) {
				t.Errorf("message %d of version %d decodes to %+v, %v", i, version, got, err)
			}
			for cut := range b {
				if _, err := d.Message(b[:cut], &got); err == nil {
					t.Errorf("message %d of version %d decodes from its first %d bytes", i, version, cut)
				}
			}
		}
	}
}

func TestRecords(t *testing.T) {
	for version, samples := range map[uint8]func() []Record{1: sampleRecords, 2: sampleRecords2, 3: sampleRecords3} {
		var encoded [][]byte
		for _, r := range samples() {
			encoded = append(encoded, r.AppendTo(nil))
		}
		for i, b := range golden(t, fmt.Sprintf("testdata/records.v%d.hex", version), encoded) {
			var d Decoder
			if got, err := d.Record(b); err != nil || !reflect.DeepEqual(got, samples()[i]) {
				t.Errorf("record %d of version %d decodes to %+v, %v", i, version, got, err)
			}
			if _, err := d.Record(append(b, 0)); err == nil {
				t.Errorf("record %d of version %d decodes with a byte after it", i, version)
			}
		}
	}
}

func TestEveryKindHasASample(t *testing.T) {
	for k := Kind(1); k <= lastKind; k++ {
		if !slices.ContainsFunc(allMessages(), func(m Message) bool { return m.Kind == k }) {
			t.Errorf("no message %v is pinned", k)
		}
	}
	for k := RecordKind(1); k <= lastRecord; k++ {
		if !slices.ContainsFunc(allRecords(), func(r Record) bool { return r.Kind == k }) {
			t.Errorf("no record %v is pinned", k)
		}
	}
}

func TestLaterRecordsAreRefused(t *testing.T) {
	later := Record{Kind: FormatRecord, Tx: ID{Seq: LogVersion + 1}}
	if _, err := new(Decoder).Record(later.AppendTo(nil)); err == nil || !strings.Contains(err.Error(), "version 4") {
		t.Errorf("got %v", err)
	}
}
