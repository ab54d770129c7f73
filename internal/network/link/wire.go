package link

import (
	"bufio"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"slices"
)

// After the greeting, all is frames: a kind, a 32-bit length, and a body.
// Integers are big-endian, a string follows its length in one byte, and a list
// follows its length in two.
type kind byte

const (
	kindHello kind = 1 + iota
	kindVerdict
	kindHeartbeat
	kindData
	kindGoodbye
	kindRoute
	kindCall
	kindAnswer
	kindLeft // since version 2: the goodbye of a node that has drained
	kindRest // since version 2: the last frame on a link that was idle
)

const (
	headerSize    = 5
	maxHandshake  = 2 << 10 // the longest body of a hello, a route or a verdict
	maxSearch     = 2 << 20 // the longest body of calls or answers
	heartbeatSize = 19
)

var errMalformed = errors.New("malformed frame")

// limit is the longest body that a kind of frame may have on a link that is up.
func (k kind) limit() (size uint32, allowed bool) {
	switch k {
	case kindData:
		return MaxMessage, true
	case kindCall, kindAnswer:
		return maxSearch, true
	case kindHeartbeat:
		return heartbeatSize, true
	case kindGoodbye, kindLeft, kindRest:
		return 0, true
	}
	return 0, false
}

// startFrame appends a header, whose length endFrame fills in.
func startFrame(b []byte, k kind) []byte { return append(b, byte(k), 0, 0, 0, 0) }

func endFrame(frame []byte) []byte {
	binary.BigEndian.PutUint32(frame[1:], uint32(len(frame)-headerSize))
	return frame
}

// readHandshake reads one frame of a wanted kind, and not a byte more.
func readHandshake(r io.Reader, want ...kind) (kind, []byte, error) {
	var header [headerSize]byte
	if _, err := io.ReadFull(r, header[:]); err != nil {
		return 0, nil, err
	}
	k, size := kind(header[0]), binary.BigEndian.Uint32(header[1:])
	if !slices.Contains(want, k) || size > maxHandshake {
		return 0, nil, fmt.Errorf("%w in the handshake: kind %d, %d bytes", errMalformed, k, size)
	}
	body := make([]byte, size)
	_, err := io.ReadFull(r, body)
	return k, body, err
}

func readHeader(r *bufio.Reader) (kind, int, error) {
	header, err := readBody(r, headerSize)
	if err != nil {
		return 0, 0, err
	}
	k, size := kind(header[0]), binary.BigEndian.Uint32(header[1:])
	switch limit, allowed := k.limit(); {
	case !allowed:
		return 0, 0, fmt.Errorf("%w: unexpected kind %d", errMalformed, k)
	case size > limit:
		return 0, 0, fmt.Errorf("%w: oversized, %d bytes where the limit is %d", errMalformed, size, limit)
	}
	return k, int(size), nil
}

// readBody returns size bytes, valid until the next read. It allocates in
// proportion to the bytes that have come, not to those that were promised.
func readBody(r *bufio.Reader, size int) ([]byte, error) {
	if size <= r.Size() {
		body, err := r.Peek(size)
		if err == nil {
			_, err = r.Discard(size)
		}
		return body, err
	}
	var body []byte
	for have := 0; have < size; have = len(body) {
		more := min(size-have, max(3*have, 4*r.Size()))
		body = slices.Grow(body, more)[:have+more]
		if _, err := io.ReadFull(r, body[have:]); err != nil {
			return nil, err
		}
	}
	return body, nil
}

// hello is how a node introduces itself.
type hello struct {
	Identity
	addr             string
	openedAt, synced uint64
	leaving          bool
	wire             uint8 // of the connection; the rest is sent from version 2 on
	stateless        bool
	offers           string
}

func (h hello) frame() []byte {
	b := appendString(startFrame(nil, kindHello), h.Name)
	b = binary.BigEndian.AppendUint64(b, h.Log)
	b = binary.BigEndian.AppendUint64(b, h.Boot)
	b = binary.BigEndian.AppendUint32(b, h.Starts)
	b = appendString(b, h.addr)
	b = binary.BigEndian.AppendUint64(b, h.openedAt)
	b = binary.BigEndian.AppendUint64(b, h.synced)
	b = appendBool(b, h.leaving)
	if h.wire > 1 {
		b = append(appendBool(b, h.stateless), h.offers...)
	}
	return endFrame(b)
}

func decodeHello(body []byte, wire uint8) (hello, error) {
	d := decoder{rest: body}
	h := hello{
		Identity: Identity{Name: d.string(), Log: d.uint64(), Boot: d.uint64(), Starts: d.uint32()},
		addr:     d.string(), openedAt: d.uint64(), synced: d.uint64(), leaving: d.bool(), wire: wire,
	}
	if wire > 1 {
		h.stateless, h.offers = d.bool(), string(d.take(min(len(d.rest), MaxOffers)))
	}
	return h, d.finish()
}

// verdict answers a hello.
type verdict struct {
	ruling ruling
	reason string
}

type ruling byte

const (
	welcome       ruling = iota
	alreadyLinked        // another connection joins the same two boots
	duplicateName
	restored
	refused
	tooManyPeers
)

func (v verdict) frame() []byte {
	b := append(startFrame(nil, kindVerdict), byte(v.ruling))
	return endFrame(append(b, v.reason[:min(len(v.reason), maxHandshake-1)]...))
}

func decodeVerdict(body []byte) (verdict, error) {
	if len(body) == 0 || ruling(body[0]) > tooManyPeers {
		return verdict{}, errMalformed
	}
	return verdict{ruling(body[0]), string(body[1:])}, nil
}

type heartbeat struct {
	counter, synced uint64
	leaving         bool
	busy            bool  // the sender is counting silence, and wants a heartbeat in return
	wire            uint8 // of the connection; the rest is sent from version 2 on
	idle            bool  // the sender could do without the link
}

func (h heartbeat) frame(b []byte) []byte {
	b = startFrame(b[:0], kindHeartbeat)
	b = binary.BigEndian.AppendUint64(b, h.counter)
	b = binary.BigEndian.AppendUint64(b, h.synced)
	b = appendBool(appendBool(b, h.leaving), h.busy)
	if h.wire > 1 {
		b = appendBool(b, h.idle)
	}
	return endFrame(b)
}

func decodeHeartbeat(body []byte, wire uint8) (heartbeat, error) {
	d := decoder{rest: body}
	h := heartbeat{counter: d.uint64(), synced: d.uint64(), leaving: d.bool(), busy: d.bool(), wire: wire}
	h.idle = wire > 1 && d.bool()
	return h, d.finish()
}
