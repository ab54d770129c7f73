package link

import (
	"bufio"
	"bytes"
	"encoding/hex"
	"errors"
	"io"
	"os"
	"runtime"
	"strings"
	"testing"

	"github.com/nbac/nbac/internal/network/codec"
	"github.com/nbac/nbac/internal/network/greet"
	"github.com/nbac/nbac/internal/network/relay"
)

func golden(t testing.TB) map[string][]byte { return pinned(t, "version1.txt") }

func pinned(t testing.TB, file string) map[string][]byte {
	text, err := os.ReadFile("testdata/" + file)
	if err != nil {
		t.Fatal(err)
	}
	lines := map[string][]byte{}
	for line := range strings.Lines(string(text)) {
		if fields := strings.Fields(line); fields[0] != "#" {
			lines[fields[0]], err = hex.DecodeString(strings.Join(fields[1:], ""))
			if err != nil {
				t.Fatal(err)
			}
		}
	}
	return lines
}

func frameOf(k kind, body []byte) []byte { return endFrame(append(startFrame(nil, k), body...)) }

// recode decodes a body and encodes it again, as a whole frame.
func recode(k kind, body []byte, wire greet.Version) ([]byte, error) {
	var again []byte
	var err error
	switch k {
	case kindHello:
		h, err := decodeHello(body, wire)
		return h.frame(), err
	case kindVerdict:
		v, err := decodeVerdict(body)
		return v.frame(), err
	case kindHeartbeat:
		h, err := decodeHeartbeat(body, wire)
		return h.frame(nil), err
	case kindOffers:
		revision, full, err := decodeOffers(body)
		return frameOf(k, appendOffers(nil, revision, full)), err
	case kindRoute:
		route, err := decodeRoute(body)
		return routeFrame(route), err
	case kindCall:
		err = codec.Each(body, relay.ReadCall, func(c relay.Call) { again = relay.AppendCall(again, c) })
	case kindAnswer:
		err = codec.Each(body, relay.ReadAnswer, func(a relay.Answer) { again = relay.AppendAnswer(again, a) })
	default:
		again = body
	}
	return frameOf(k, again), err
}

func TestVersion1Frames(t *testing.T) {
	c := relay.Call{Sender: "a", Seq: 8, Hops: 9, To: []string{"b"}, Got: []string{"a", "c"}}
	var q queue
	q.push(kindData, []byte("one"), 1)
	q.push(kindData, []byte("two"), 1)
	data, _ := q.pop(nil)
	want := golden(t)
	for name, got := range map[string][]byte{
		"hello":     hello{Identity{"a", 1, 2, 3}, "a-somewhere", 4, 5, true, 1, false, "", 0, Build{}}.frame(),
		"welcome":   verdict{ruling: welcome}.frame(),
		"refusal":   verdict{refused, "evicted"}.frame(),
		"heartbeat": heartbeat{counter: 6, synced: 7, busy: true}.frame(nil),
		"data":      endFrame(data.frame),
		"goodbye":   frameOf(kindGoodbye, nil),
		"route":     routeFrame([]string{"c", "b"}),
		"call":      frameOf(kindCall, relay.AppendCall(nil, c)),
		"answer":    frameOf(kindAnswer, relay.AppendAnswer(nil, relay.Answer{Count: 10, Path: []relay.Process{{Name: "b", Boot: 11}, {Name: "c", Boot: 12}}})),
	} {
		if !bytes.Equal(got, want[name]) {
			t.Errorf("%s is written as %x, want %x", name, got, want[name])
		}
		if again, err := recode(kind(want[name][0]), want[name][headerSize:], 1); err != nil || !bytes.Equal(again, want[name]) {
			t.Errorf("%s is read as %x, %v", name, again, err)
		}
	}
}

func TestVersion2Frames(t *testing.T) {
	want := pinned(t, "version2.txt")
	for name, got := range map[string][]byte{
		"hello":     hello{Identity{"a", 1, 2, 3}, "a-somewhere", 4, 5, false, 2, true, "abc", 0, Build{}}.frame(),
		"heartbeat": heartbeat{counter: 6, synced: 7, busy: true, wire: 2}.frame(nil),
		"idle":      heartbeat{counter: 6, synced: 7, wire: 2, idle: true}.frame(nil),
		"left":      frameOf(kindLeft, nil),
		"rest":      frameOf(kindRest, nil),
	} {
		if !bytes.Equal(got, want[name]) {
			t.Errorf("%s is written as %x, want %x", name, got, want[name])
		}
		if again, err := recode(kind(want[name][0]), want[name][headerSize:], 2); err != nil || !bytes.Equal(again, want[name]) {
			t.Errorf("%s is read as %x, %v", name, again, err)
		}
	}
}

func TestVersion2Cards(t *testing.T) {
	want := pinned(t, "version2.txt")
	plain := hello{Identity: Identity{"a", 1, 2, 3}, openedAt: 4, synced: 4, wire: 2}
	stateless, leaving := plain, plain
	stateless.stateless, stateless.offers, leaving.leaving = true, "abc", true
	for name, c := range map[string]card{
		"card": {hello: stateless}, "leaving": {hello: leaving}, "drained": {hello: leaving, left: true}, "certified": {hello: plain, certified: true},
	} {
		if got := c.encode(); got != string(want[name]) {
			t.Errorf("%s is written as %x, want %x", name, got, want[name])
		}
		if got := (Rumor{Name: "a", Card: string(want[name]) + "of a later version"}).card(); got != c {
			t.Errorf("%s is read as %+v", name, got)
		}
	}
}

func TestVersion3Frames(t *testing.T) {
	want := pinned(t, "version3.txt")
	h := hello{Identity{"a", 1, 2, 3}, "a-somewhere", 4, 5, false, 3, true, "abc", 6, Build{"v1.2.3", 3, 2}}
	for name, got := range map[string][]byte{
		"hello":    h.frame(),
		"offers":   frameOf(kindOffers, appendOffers(nil, 7, "abcd")),
		"dialback": frameOf(kindDialBack, nil),
		"dialled":  frameOf(kindDialled, []byte("no")),
		"card":     []byte(card{hello: h, cluster: "shop"}.encode()),
	} {
		if !bytes.Equal(got, want[name]) {
			t.Errorf("%s is written as %x, want %x", name, got, want[name])
		}
	}
}

func TestVersion3DescribesItsBuildAndCluster(t *testing.T) {
	cfg := Config{Self: Identity{"a", 1, 2, 3}, Cluster: "shop", Offers: "abc"}
	c := Rumor{Name: "a", Card: cfg.Card() + "of a later version"}.card()
	if c != cfg.card() || c.build.Wire != 3 || c.build.Version == "" {
		t.Errorf("the card is read as %+v", c)
	}
	got, err := decodeHello(c.frame()[headerSize:], 3)
	if err != nil || got != c.hello {
		t.Errorf("the hello is read as %+v, %v", got, err)
	}
	for cluster, want := range map[string]bool{"shop": true, "": true, "bank": false} {
		if boot, ours := (Config{Cluster: cluster}).ReadCard(cfg.Card()); boot != 2 || ours != want {
			t.Errorf("in the cluster %q it is boot %d, and ours: %t", cluster, boot, ours)
		}
	}
}

// FuzzFrame requires that whatever decodes has exactly one encoding.
func FuzzFrame(f *testing.F) {
	for _, frame := range golden(f) {
		f.Add(frame)
	}
	for _, file := range []string{"version2.txt", "version3.txt"} {
		for _, frame := range pinned(f, file) {
			f.Add(frame)
		}
	}
	f.Fuzz(func(t *testing.T, input []byte) {
		k, body, err := readHandshake(bytes.NewReader(input), kindHello, kindVerdict, kindRoute)
		if err != nil {
			r := bufio.NewReaderSize(bytes.NewReader(input), 16)
			var size int
			k, size, err = readHeader(r)
			if err != nil {
				return
			}
			body, err = readBody(r, size)
			if err != nil {
				return
			}
		}
		for _, wire := range []greet.Version{1, 2, 3} {
			if again, err := recode(k, body, wire); err == nil && !bytes.HasPrefix(input, again) {
				t.Errorf("%x is read as %x in version %d", input, again, wire)
			}
		}
	})
}

func TestAPromisedBodyIsNotAllocated(t *testing.T) {
	r := bufio.NewReaderSize(strings.NewReader("only this"), batchSize)
	var before, after runtime.MemStats
	runtime.ReadMemStats(&before)
	_, err := readBody(r, MaxMessage)
	runtime.ReadMemStats(&after)
	if spent := after.TotalAlloc - before.TotalAlloc; !errors.Is(err, io.ErrUnexpectedEOF) || spent > MaxMessage/16 {
		t.Errorf("got %v, after allocating %d bytes", err, spent)
	}
}

func TestASteadyQueueAllocatesNothing(t *testing.T) {
	var q queue
	var written []byte
	msg := make([]byte, 100)
	allocations := testing.AllocsPerRun(100, func() {
		q.push(kindData, msg, 1)
		q.push(kindData, msg, 1)
		for b, ok := q.pop(nil); ok; b, ok = q.pop(written) {
			written = b.frame
		}
	})
	if allocations != 0 {
		t.Errorf("%v allocations for each batch", allocations)
	}
}
