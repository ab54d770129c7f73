package link

import (
	"errors"
	"net"
	"os"
	"sync/atomic"
	"time"
)

var errSilent = errors.New("the link fell silent")

// watchedConn fails a Read when the peer has been silent for too long.
//
// The clock only pokes it. The reader itself counts each poke that finds it
// waiting on an empty socket, so no time counts in which it was starved of CPU
// or inside the handler. It lies beneath TLS, so any byte of a slow frame ends
// the silence.
type watchedConn struct {
	net.Conn
	heard   atomic.Bool  // a byte came since the clock last looked
	pokes   atomic.Int32 // how many the Read under way has counted
	grace   atomic.Int32 // how many more than silenceTicks it may count
	watched bool         // the handshake is over, so a timeout is a poke
}

func (w *watchedConn) poke() { _ = w.SetReadDeadline(time.Unix(1, 0)) }

func (w *watchedConn) Read(b []byte) (int, error) {
	for ; w.pokes.Load() < silenceTicks+w.grace.Load(); w.pokes.Add(1) {
		n, err := w.Conn.Read(b)
		if n > 0 {
			w.heard.Store(true)
			w.pokes.Store(0)
			w.grace.Store(0)
		}
		if !w.watched || !errors.Is(err, os.ErrDeadlineExceeded) {
			return n, err
		}
		if err := w.SetReadDeadline(time.Time{}); err != nil || n > 0 {
			return n, err
		}
	}
	return 0, errSilent
}

// hurry makes the link busy: both ends beat every tick, and silence is counted.
func (c *conn) hurry() { c.busyUntil.Store(c.node.clock.rouse()) }

func (c *conn) busy() bool { return c.node.clock.now() < c.busyUntil.Load() }

// failing reports whether the link has been silent for long enough to seek a
// relay, which can then take over before the peer is suspected.
func (c *conn) failing() bool { return c.raw.pokes.Load() >= failingTicks }

// spare gives a relay more time to take over from a failing link, since the
// peer has been heard from by another way. A dead peer never earns this.
func (c *conn) spare() {
	if c.failing() {
		c.raw.grace.Store(silenceTicks)
	}
}

// tick reports whether the link beats every tick.
func (c *conn) tick(now, step uint64, idleBeat bool) bool {
	if c.expires != 0 && now >= c.expires {
		c.close(errReplaced)
	}
	if c.raw.heard.Swap(false) {
		c.quietTicks = 0
	} else if c.quietTicks += step; c.quietTicks > overdueTicks {
		c.hurry()
	}
	if c.failing() {
		c.hurry() // so that the count runs to its end
	}
	busy := c.busy()
	if busy && c.quietTicks > 0 {
		c.raw.poke()
	}
	// While the reader is occupied it cannot see that the peer wants fast
	// heartbeats, so the peer gets them anyway.
	fast := busy || c.occupied.Load() || c.peerBusy.Load()
	if fast || idleBeat {
		c.beat()
	}
	return fast
}
