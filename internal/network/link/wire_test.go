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
			if lines[fields[0]], err = hex.DecodeString(strings.Join(fields[1:], "")); err != nil {
				t.Fatal(err)
			}
		}
	}
	return lines
}

func frameOf(k kind, body []byte) []byte { return endFrame(append(startFrame(nil, k), body...)) }

// recode decodes a body and encodes it again, as a whole frame.
func recode(k kind, body []byte, wire uint8) ([]byte, error) {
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
	case kindRoute:
		route, err := decodeRoute(body)
		return routeFrame(route), err
	case kindCall:
		err = decodeEach(body, (*decoder).call, func(c call) { again = appendCall(again, c) })
	case kindAnswer:
		err = decodeEach(body, (*decoder).answer, func(a answer) { again = appendAnswer(again, a) })
	default:
		again = body
	}
	return frameOf(k, again), err
}

func TestVersion1Frames(t *testing.T) {
	c := call{callID{"a", 8}, 9, []string{"b"}, []string{"a", "c"}}
	var q queue
	q.push(kindData, []byte("one"), 1)
	q.push(kindData, []byte("two"), 1)
	data, _ := q.pop(nil)
	want := golden(t)
	for name, got := range map[string][]byte{
		"hello":     hello{Identity{"a", 1, 2, 3}, "a-somewhere", 4, 5, true, 1, false, ""}.frame(),
		"welcome":   verdict{ruling: welcome}.frame(),
		"refusal":   verdict{refused, "evicted"}.frame(),
		"heartbeat": heartbeat{counter: 6, synced: 7, busy: true}.frame(nil),
		"data":      endFrame(data.frame),
		"goodbye":   frameOf(kindGoodbye, nil),
		"route":     routeFrame([]string{"c", "b"}),
		"call":      frameOf(kindCall, appendCall(nil, c)),
		"answer":    frameOf(kindAnswer, appendAnswer(nil, answer{Count: 10, Path: []process{{"b", 11}, {"c", 12}}})),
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
		"hello":     hello{Identity{"a", 1, 2, 3}, "a-somewhere", 4, 5, false, 2, true, "abc"}.frame(),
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

// FuzzFrame requires that whatever decodes has exactly one encoding.
func FuzzFrame(f *testing.F) {
	for _, frame := range golden(f) {
		f.Add(frame)
	}
	for _, frame := range pinned(f, "version2.txt") {
		f.Add(frame)
	}
	f.Fuzz(func(t *testing.T, input []byte) {
		k, body, err := readHandshake(bytes.NewReader(input), kindHello, kindVerdict, kindRoute)
		if err != nil {
			r := bufio.NewReaderSize(bytes.NewReader(input), 16)
			var size int
			if k, size, err = readHeader(r); err != nil {
				return
			}
			if body, err = readBody(r, size); err != nil {
				return
			}
		}
		for _, wire := range []uint8{1, 2} {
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
