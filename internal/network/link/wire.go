package link

import (
	"bufio"
	"encoding/binary"
	"fmt"
	"io"
	"slices"

	"github.com/nbac/nbac/internal/network/codec"
	"github.com/nbac/nbac/internal/network/greet"
	"github.com/nbac/nbac/internal/network/relay"
)

// kind starts a frame. After the greeting all is frames: a kind, a 32-bit length, and a body.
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
	kindLeft     // since version 2: the goodbye of a node that has drained
	kindRest     // since version 2: the last frame on a link that was idle
	kindOffers   // since version 3: a revision of the sender's offers, in full
	kindDialBack // since version 3: a request to dial the sender
	kindDialled  // since version 3: why that failed, or nothing
)

// shares reports whether several payloads of a kind may share a frame.
func (k kind) shares() bool { return k == kindData || k == kindCall || k == kindAnswer }

const (
	headerSize    = 5
	maxHandshake  = 2 << 10 // the longest body of a hello, a route or a verdict
	maxSearch     = 2 << 20 // the longest body of calls or answers
	heartbeatSize = 19
)

// limit is the longest body that a kind of frame may have on a link that is up.
func (k kind) limit() (size uint32, allowed bool) {
	switch k {
	case kindData:
		return MaxMessage, true
	case kindCall, kindAnswer:
		return maxSearch, true
	case kindHeartbeat:
		return heartbeatSize, true
	case kindOffers:
		return 4 + MaxFullOffers, true
	case kindDialled:
		return maxHandshake, true
	case kindGoodbye, kindLeft, kindRest, kindDialBack:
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
	k := kind(header[0])
	size := binary.BigEndian.Uint32(header[1:])
	if !slices.Contains(want, k) || size > maxHandshake {
		return 0, nil, fmt.Errorf("%w in the handshake: kind %d, %d bytes", codec.ErrMalformed, k, size)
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
	k := kind(header[0])
	size := binary.BigEndian.Uint32(header[1:])
	limit, allowed := k.limit()
	switch {
	case !allowed:
		return 0, 0, fmt.Errorf("%w: unexpected kind %d", codec.ErrMalformed, k)
	case size > limit:
		return 0, 0, fmt.Errorf("%w: oversized, %d bytes where the limit is %d", codec.ErrMalformed, size, limit)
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
	wire             greet.Version // It is that of the connection, and says which of the rest is sent.
	stateless        bool
	offers           string
	revision         uint32 // It rises with each change of offers.
	build            Build
}

// appendDescription appends what version 3 adds to a hello and to a card.
func (h *hello) appendDescription(b []byte) []byte {
	b = binary.BigEndian.AppendUint32(b, h.revision)
	return codec.AppendString(append(b, h.build.Wire, h.build.Log), h.build.Version)
}

func (h *hello) readDescription(d *codec.Decoder) {
	h.revision = d.Uint32()
	h.build = Build{Wire: d.Byte(), Log: d.Byte(), Version: d.Text()}
}

func (h hello) frame() []byte {
	b := codec.AppendString(startFrame(nil, kindHello), h.Name)
	b = binary.BigEndian.AppendUint64(b, h.Log)
	b = binary.BigEndian.AppendUint64(b, h.Boot)
	b = binary.BigEndian.AppendUint32(b, h.Starts)
	b = codec.AppendString(b, h.addr)
	b = binary.BigEndian.AppendUint64(b, h.openedAt)
	b = binary.BigEndian.AppendUint64(b, h.synced)
	b = codec.AppendBool(b, h.leaving)
	if h.wire.DescribesBuild() {
		b = h.appendDescription(b)
	}
	if h.wire.HasCards() {
		b = append(codec.AppendBool(b, h.stateless), h.offers...)
	}
	return endFrame(b)
}

func decodeHello(body []byte, wire greet.Version) (hello, error) {
	d := codec.Decoder{Rest: body}
	h := hello{
		Identity: Identity{Name: d.Text(), Log: d.Uint64(), Boot: d.Uint64(), Starts: d.Uint32()},
		addr:     d.Text(), openedAt: d.Uint64(), synced: d.Uint64(), leaving: d.Bool(), wire: wire,
	}
	if wire.DescribesBuild() {
		h.readDescription(&d)
	}
	if wire.HasCards() {
		h.stateless = d.Bool()
		h.offers = string(d.Take(min(len(d.Rest), MaxOffers)))
	}
	return h, d.Finish()
}

// routeFrame stands in for the hello of a connection that is part of a chain.
func routeFrame(route []string) []byte {
	return endFrame(codec.AppendStrings(startFrame(nil, kindRoute), route))
}

func decodeRoute(body []byte) ([]string, error) {
	d := codec.Decoder{Rest: body}
	route := d.Texts(relay.MaxRoute - 1)
	return route, d.Finish()
}

func appendOffers(b []byte, revision uint32, full string) []byte {
	return append(binary.BigEndian.AppendUint32(b, revision), full...)
}

func decodeOffers(body []byte) (revision uint32, full string, err error) {
	if len(body) < 4 {
		return 0, "", codec.ErrMalformed
	}
	return binary.BigEndian.Uint32(body), string(body[4:]), nil
}

// verdict answers a hello.
type verdict struct {
	ruling ruling
	reason string
}

// ruling is one end's answer to the other's hello.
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
		return verdict{}, codec.ErrMalformed
	}
	return verdict{ruling(body[0]), string(body[1:])}, nil
}

// heartbeat is the frame by which one end of a link shows that it is alive.
type heartbeat struct {
	counter, synced uint64
	leaving         bool
	busy            bool          // the sender is counting silence, and wants a heartbeat in return
	wire            greet.Version // of the connection; the rest is sent from version 2 on
	idle            bool          // the sender could do without the link
}

func (h heartbeat) frame(b []byte) []byte {
	b = startFrame(b[:0], kindHeartbeat)
	b = binary.BigEndian.AppendUint64(b, h.counter)
	b = binary.BigEndian.AppendUint64(b, h.synced)
	b = codec.AppendBool(codec.AppendBool(b, h.leaving), h.busy)
	if h.wire.ClosesIdleLinks() {
		b = codec.AppendBool(b, h.idle)
	}
	return endFrame(b)
}

func decodeHeartbeat(body []byte, wire greet.Version) (heartbeat, error) {
	d := codec.Decoder{Rest: body}
	h := heartbeat{counter: d.Uint64(), synced: d.Uint64(), leaving: d.Bool(), busy: d.Bool(), wire: wire}
	h.idle = wire.ClosesIdleLinks() && d.Bool()
	return h, d.Finish()
}
