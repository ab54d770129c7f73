package link

import (
	"bufio"
	"cmp"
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

// conn is a connection past its handshake, with one reader and one writer.
type conn struct {
	node *Node
	peer Identity
	leg
	born  uint64 // a tick
	queue queue
	wake  chan struct{} // the writer has work

	beatDue                           atomic.Bool
	last                              atomic.Uint32 // the kind of frame with which the writer is to end, once it has emptied the queue
	written                           chan struct{} // closed when it has
	expires                           uint64        // the tick at which a conn that is out of use is closed; under Node.mu
	busyUntil, wantedUntil, keptUntil atomic.Uint64 // ticks
	idle                              atomic.Bool   // this end could do without the link
	peerBusy, peerIdle                atomic.Bool   // what its last heartbeat said
	occupied                          atomic.Bool   // the reader is in the middle of a frame, or has not begun
	quietTicks                        uint64        // belongs to the clock

	closing sync.Once
	done    chan struct{}
	cause   error // why done was closed
}

func (n *Node) newConn(peer Identity, l leg) *conn {
	c := &conn{node: n, peer: peer, leg: l, wake: make(chan struct{}, 1), written: make(chan struct{}), done: make(chan struct{})}
	c.occupied.Store(true)
	return c
}

// close takes no lock of the node's. The reader notices, and tells the view.
func (c *conn) close(cause error) {
	c.closing.Do(func() {
		c.cause = cause
		_ = c.raw.Close()
		for _, b := range c.queue.close() {
			c.node.dropped.Add(uint64(b.messages))
		}
		close(c.done)
	})
}

func (c *conn) send(payload []byte, count int) bool {
	c.use()
	return c.push(kindData, payload, count)
}

func (c *conn) push(k kind, payload []byte, count int) bool {
	defer c.wakeWriter()
	return c.queue.push(k, payload, count)
}

// use says that there is a message for the peer.
func (c *conn) use() {
	c.hurry()
	c.keep(c.node.idle)
	c.wantedUntil.Store(c.node.clock.now() + wantTicks)
}

func (c *conn) wanted(now uint64) bool { return now < c.wantedUntil.Load() }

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

func (c *conn) writeLoop() {
	defer close(c.written)
	var scratch []byte
	for last := kind(0); last == 0; {
		select {
		case <-c.wake:
			runtime.Gosched() // those who are ready to run may have more for this write
			last = kind(c.last.Load())
		case <-c.node.ctx.Done():
			if last = kindGoodbye; c.wire > 1 && c.node.left.Load() {
				last = kindLeft
			}
		case <-c.done:
			return
		}
		if last != 0 {
			c.queue.seal()
		}
		err := c.flush(&scratch)
		if err == nil && last != 0 {
			err = c.write(endFrame(startFrame(nil, last)))
		}
		if err != nil {
			c.close(err)
			return
		}
	}
}

func (c *conn) flush(scratch *[]byte) error {
	var written []byte
	for {
		if c.beatDue.Swap(false) {
			*scratch = c.node.heartbeatFor(c).frame(*scratch)
			if err := c.write(*scratch); err != nil {
				return err
			}
		}
		b, ok := c.queue.pop(written)
		if !ok {
			return nil
		}
		if b.messages > 0 {
			c.node.messages.Add(uint64(b.messages))
			c.node.bytes.Add(uint64(len(b.payload())))
		}
		written = endFrame(b.frame)
		if err := c.write(written); err != nil {
			return err
		}
	}
}

func (c *conn) write(frame []byte) error {
	if c.node.greeter.IsCut(cmp.Or(c.via, c.name)) {
		return nil
	}
	_, err := c.stream.Write(frame)
	return err
}

func (c *conn) readLoop() {
	r := bufio.NewReaderSize(c.stream, batchSize)
	var err error
	for err == nil {
		err = c.readFrame(r)
	}
	c.close(err)
	c.node.lose(c)
}

func (c *conn) readFrame(r *bufio.Reader) error {
	c.occupied.Store(false)
	k, size, err := readHeader(r)
	if err != nil {
		return err
	}
	c.occupied.Store(true)
	if k == kindData {
		c.hurry()
		c.keep(c.node.idle)
	}
	body, err := readBody(r, size)
	if err != nil {
		return err
	}
	select {
	case <-c.done: // frames that were buffered when the peer was refused or replaced
		return net.ErrClosed
	default:
	}
	switch {
	case k == kindGoodbye:
		return errGoodbye
	case k == kindLeft:
		return errLeft
	case k == kindRest:
		return c.node.hearRest(c)
	case c.node.closed(): // only waiting for the peer to hang up
		return nil
	case k == kindHeartbeat:
		return c.node.hearHeartbeat(c, body)
	case k == kindCall:
		return c.node.hearCalls(c, body)
	case k == kindAnswer:
		return c.node.hearAnswers(body)
	}
	if err := c.node.handler.Receive(c.peer, body); err != nil {
		return fmt.Errorf("%w: %w", errRejected, err)
	}
	return nil
}
