package link

import (
	"bufio"
	"errors"
	"fmt"
	"net"
	"runtime"
	"sync"
	"sync/atomic"
)

var (
	errGoodbye  = errors.New("the peer shut down")
	errLeft     = fmt.Errorf("%w, having drained", errGoodbye)
	errReplaced = errors.New("a newer connection took over")
	errRejected = errors.New("bad message")
)

// traffic counts what was passed to Send.
type traffic struct{ messages, bytes, dropped atomic.Uint64 }

// conn is a connection past its handshake, with one reader and one writer.
type conn struct {
	peer Identity
	leg
	silence
	lease
	traffic *traffic

	born    uint64 // a tick
	expires uint64 // the tick at which a conn that is out of use is closed; under Node.mu

	queue   queue
	wake    chan struct{} // the writer has work
	beatDue atomic.Bool
	last    atomic.Uint32 // the kind of frame with which the writer is to end, once it has emptied the queue
	written chan struct{} // closed when it has

	diallingBack atomic.Bool // This node is dialling the peer, at its request.

	closing sync.Once
	done    chan struct{}
	cause   error // why done was closed
}

func newConn(peer Identity, l leg, clock *clock, term uint64, traffic *traffic) *conn {
	c := &conn{
		peer: peer, leg: l, silence: silence{clock: clock, socket: l.raw}, lease: lease{term: term}, traffic: traffic,
		wake: make(chan struct{}, 1), written: make(chan struct{}), done: make(chan struct{}),
	}
	c.occupied.Store(true)
	return c
}

// close takes no lock of the node's. The reader notices, and tells the view.
func (c *conn) close(cause error) {
	c.closing.Do(func() {
		c.cause = cause
		_ = c.raw.Close()
		for _, b := range c.queue.close() {
			c.traffic.dropped.Add(uint64(b.messages))
		}
		close(c.done)
	})
}

func (c *conn) send(payload []byte, count int) bool {
	c.use(busyTicks)
	return c.push(kindData, payload, count)
}

func (c *conn) push(k kind, payload []byte, count int) bool {
	defer c.wakeWriter()
	return c.queue.push(k, payload, count)
}

// use says that there is a message for the peer, and makes the link busy.
func (c *conn) use(ticks uint64) {
	c.hurry(ticks)
	now := c.clock.now()
	c.renew(now)
	raise(&c.wantedUntil, now+wantTicks)
}

// tick reports whether the link needs every tick. It needs Node.mu.
func (c *conn) tick(w waking, gossipWatches bool) bool {
	if c.expires != 0 && w.now >= c.expires {
		c.close(errReplaced)
	}
	if c.hopeless(w.now) {
		c.close(errSilent)
	}
	// Relays hang up on a quiet link, and it takes heartbeats to agree on a rest.
	mayBeQuiet := c.wire.ClosesIdleLinks() && c.via == "" && !c.idle.Load()
	due, fast := c.pass(w, gossipWatches && mayBeQuiet)
	if due {
		c.beat()
	}
	return fast
}

// windUp has the writer empty the queue and end with a last frame. It needs Node.mu.
func (c *conn) windUp(last kind, now uint64) {
	if c.last.CompareAndSwap(0, uint32(last)) {
		c.expires = now + handshakeTicks
		c.wakeWriter()
	}
}

// beat asks for a heartbeat, which overtakes the queue.
func (c *conn) beat() {
	c.beatDue.Store(true)
	c.wakeWriter()
}

func (c *conn) wakeWriter() { signal(c.wake) }

// writeLoop says farewell at stop.
func (c *conn) writeLoop(own *localNode, stop <-chan struct{}) {
	defer close(c.written)
	var scratch []byte
	for last := kind(0); last == 0; {
		select {
		case <-c.wake:
			runtime.Gosched() // those who are ready to run may have more for this write
			last = kind(c.last.Load())
		case <-stop:
			last = own.farewell(c.wire)
		case <-c.done:
			return
		}
		if last != 0 {
			c.queue.seal()
		}
		err := c.flush(own, &scratch)
		if err == nil && last != 0 {
			err = c.write(endFrame(startFrame(nil, last)))
		}
		if err != nil {
			c.close(err)
			return
		}
	}
}

func (c *conn) flush(own *localNode, scratch *[]byte) error {
	var written []byte
	for {
		if c.beatDue.Swap(false) {
			*scratch = heartbeat{
				counter: c.clock.now(), synced: own.synced(), leaving: own.leaving.Load(), busy: c.asking.Swap(false),
				wire: c.wire, idle: c.idle.Load(),
			}.frame(*scratch)
			if err := c.write(*scratch); err != nil {
				return err
			}
		}
		b, ok := c.queue.pop(written)
		if !ok {
			return nil
		}
		if b.messages > 0 {
			c.traffic.messages.Add(uint64(b.messages))
			c.traffic.bytes.Add(uint64(len(b.payload())))
		}
		written = endFrame(b.frame)
		if err := c.write(written); err != nil {
			return err
		}
	}
}

func (c *conn) write(frame []byte) error {
	if c.cut() {
		return nil
	}
	_, err := c.stream.Write(frame)
	return err
}

// readLoop hands each frame to hear, and returns once c is closed.
func (c *conn) readLoop(hear func(*conn, kind, []byte) error) {
	r := bufio.NewReaderSize(c.stream, batchSize)
	var err error
	for err == nil {
		err = c.readFrame(r, hear)
	}
	c.close(err)
}

func (c *conn) readFrame(r *bufio.Reader, hear func(*conn, kind, []byte) error) error {
	c.occupied.Store(false)
	k, size, err := readHeader(r)
	if err != nil {
		return err
	}
	c.occupied.Store(true)
	if k == kindData {
		c.clock.rouse(busyTicks) // in case the frame or the handler is slow
		c.renew(c.clock.now())
	}
	body, err := readBody(r, size)
	if err != nil {
		return err
	}
	select {
	case <-c.done: // frames that were buffered when the peer was refused or replaced
		return net.ErrClosed
	default:
		return hear(c, k, body)
	}
}
