package protocol

import (
	"fmt"
	"math/rand/v2"
	"reflect"
	"testing"
	"time"
)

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

func TestBatchesWithACache(t *testing.T) {
	for version, samples := range map[int]func() []Message{2: messagesUpTo2, 3: sampleMessages3} {
		b := Batch{DescriptorCache: NewDescriptorCache(new(uint64))}
		var batches [][]byte
		for range 2 { // The first defines, and the second refers.
			b = Batch{DescriptorCache: b.DescriptorCache}
			for _, m := range samples() {
				b.Add(&m)
			}
			batches = append(batches, b.Bytes)
		}
		var d Decoder
		cache := NewDescriptorCache(new(uint64))
		for i, pinned := range golden(t, fmt.Sprintf("testdata/batch.v%d.hex", version), batches) {
			var got []Message
			missedDefinition, err := d.BatchFrom(cache, pinned, func(m *Message) { got = append(got, *m) })
			if missedDefinition || err != nil || !reflect.DeepEqual(got, samples()) {
				t.Errorf("batch %d of version %d decodes to %+v, %t, %v", i, version, got, missedDefinition, err)
			}
		}
	}
}

// Batches are lost, repeated and reordered, among more shapes than a cache holds.
func TestACacheNeverGivesTheWrongDescriptor(t *testing.T) {
	var shapes []*Descriptor
	for i := range 3 * notedDescriptors {
		d := *sampleDesc
		d.Timeout = time.Duration(i)
		shape, _ := readDescriptor(d.appendTo(nil))
		shapes = append(shapes, shape)
	}
	for seed := range uint64(50) {
		rng := rand.New(rand.NewPCG(seed, 0))
		sender, receiver, used := NewDescriptorCache(new(uint64)), NewDescriptorCache(new(uint64)), 2+rng.IntN(len(shapes)-1)
		send := func() []byte {
			b := Batch{DescriptorCache: sender}
			for range 4 {
				i := rng.IntN(used)
				b.Add(&Message{Kind: Ask, Tx: ID{Seq: uint64(i)}, Desc: shapes[i]})
			}
			return b.Bytes
		}
		var d Decoder
		receive := func(batch []byte) (missedDefinition bool) {
			lacking := false
			missedDefinition, err := d.BatchFrom(receiver, batch, func(m *Message) {
				lacking = lacking || m.Desc == nil
				if m.Desc != nil && m.Desc.Timeout != time.Duration(m.Tx.Seq) {
					t.Fatalf("seed %d: shape %d came as %d", seed, m.Tx.Seq, m.Desc.Timeout)
				}
			})
			if err != nil || missedDefinition != lacking {
				t.Fatalf("seed %d: missedDefinition is %t, and a descriptor lacking %t: %v", seed, missedDefinition, lacking, err)
			}
			return missedDefinition
		}
		var sent [][]byte
		for range 200 {
			sent = append(sent, send())
			if receive(sent[max(len(sent)-1-rng.IntN(3), 0)]) && rng.IntN(2) == 0 {
				sender.Resend()
			}
		}
		sender.Resend()
		for range 200 {
			if receive(send()) {
				t.Fatalf("seed %d: it is missedDefinition though nothing is lost any more", seed)
			}
		}
	}
}
