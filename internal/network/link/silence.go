package link

import (
	"errors"
	"net"
	"os"
	"sync/atomic"
	"time"
)

var errSilent = errors.New("the link fell silent")

// watchedConn says when the peer has been silent for too long, and when it speaks again.
//
// The clock only pokes it. The reader itself counts each poke that finds it
// waiting on an empty socket, so no time counts in which it was starved of CPU
// or inside the handler. It lies beneath TLS, so any byte of a slow frame ends
// the silence.
type watchedConn struct {
	net.Conn
	connected atomic.Bool  // a dial has got as far as the peer's host
	heard     atomic.Bool  // a byte came since the clock last looked
	pokes     atomic.Int32 // how many the Read under way has counted
	grace     atomic.Int32 // how many more than silenceTicks it may count
	// extension is the deadline from the first byte on. To give up on a peer that
	// is only slow would waste its work, and ask for more.
	extension time.Time
	// report is set once the handshake is over. From then on a timeout is a poke.
	report func(silent bool)
}

func (w *watchedConn) poke() { _ = w.SetReadDeadline(time.Unix(1, 0)) }

func (w *watchedConn) Read(b []byte) (int, error) {
	silent := false
	for {
		n, err := w.Conn.Read(b)
		if n > 0 {
			if !w.extension.IsZero() {
				_ = w.SetDeadline(w.extension)
				w.extension = time.Time{}
			}
			w.heard.Store(true)
			w.pokes.Store(0)
			w.grace.Store(0)
			if silent {
				w.report(false)
			}
		}
		if w.report == nil || !errors.Is(err, os.ErrDeadlineExceeded) {
			return n, err
		}
		if err := w.SetReadDeadline(time.Time{}); err != nil || n > 0 {
			return n, err
		}
		if w.pokes.Add(1) >= silenceTicks+w.grace.Load() && !silent {
			silent = true
			w.report(true)
		}
	}
}

// silence is one link's failure detector, and sets the pace of its heartbeats.
//
// A heartbeat costs as much as a message, and most transactions are over within
// a tick. So the end that has sent data asks for a heartbeat once, and goes on
// asking only while it gets none, or while the peer is watched.
type silence struct {
	clock  *clock
	socket *watchedConn

	busyUntil atomic.Uint64 // a tick
	asking    atomic.Bool   // the next heartbeat is to ask for one in return
	occupied  atomic.Bool   // the reader is in the middle of a frame, or has not begun

	// Under Node.mu.
	quiet       uint64 // ticks since the last byte
	busy        bool   // silence was counted at the last tick
	askedAt     uint64 // a tick
	silentSince uint64 // the tick since which the peer is suspected, or 0
}

// hurry makes the link busy for so many ticks, and then until the peer is heard:
// this end asks for heartbeats, and counts silence.
func (s *silence) hurry(ticks uint64) { raise(&s.busyUntil, s.clock.rouse(ticks)) }

// failing reports whether the link has been silent for long enough to seek a
// relay, which can then take over before the peer is suspected.
func (s *silence) failing() bool { return s.socket.pokes.Load() >= failingTicks }

// silent reports whether the peer is suspected for its silence.
func (s *silence) silent() bool { return s.silentSince != 0 }

// hopeless reports whether the link has been silent for too long to keep.
func (s *silence) hopeless(now uint64) bool { return s.silent() && now >= s.silentSince+silentTicks }

// spare gives a relay more time to take over from a failing link, since the
// peer has been heard from by another way. A dead peer never earns this.
func (s *silence) spare() {
	if s.failing() {
		s.socket.grace.Store(silenceTicks)
	}
}

// pass reports whether a heartbeat is due, and whether the link needs every
// tick. A link whose peer gossip watches says nothing unless it is busy.
func (s *silence) pass(w waking, gossipWatches bool) (due, fast bool) {
	if s.silent() {
		if w.idleBeat {
			s.asking.Store(true)
		}
		return w.idleBeat, false
	}
	s.quiet += w.step
	if s.socket.heard.Swap(false) {
		s.quiet = 0
	}
	overdue := s.quiet > overdueTicks && !gossipWatches
	unanswered := s.busy && s.quiet > 0
	s.busy = w.now < s.busyUntil.Load() || unanswered || overdue
	if s.busy && s.quiet > 0 {
		s.socket.poke()
	}
	if s.busy && w.now >= s.askedAt+askTicks {
		s.askedAt = w.now
		due = true
		s.asking.Store(true)
	}
	// While the reader is occupied it cannot see that the peer is asking, so the
	// peer gets heartbeats anyway.
	occupied := s.occupied.Load()
	return due || occupied || w.idleBeat && !gossipWatches, s.busy || occupied
}
