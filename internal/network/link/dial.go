package link

import (
	"errors"
	"net"
	"syscall"
	"time"

	"github.com/nbac/nbac/internal/network/greet"
)

// Settled is closed once every seed and roster address has been tried. The
// handler has by then heard what those handshakes had to tell, Fatal included.
func (n *Node) Settled() <-chan struct{} { return n.dialer.settled }

func (n *Node) wakeTender() { signal(n.untended) }

// keepTending does for the clock and for Send what may have to wait for the handler.
func (n *Node) keepTending() {
	for {
		select {
		case <-n.untended:
			n.update(n.tend)
		case <-n.ctx.Done():
			return
		}
	}
}

// tend dials and seeks the members that need it.
func (n *Node) tend() {
	if n.closed() {
		return
	}
	now, wall := n.clock.now(), time.Now()
	if n.beatDue {
		n.beatDue = false
		n.view.beat()
		if n.deaf(now) {
			n.view.reopen()
		}
	}
	for m := range n.view.open {
		n.view.review(m, now)
		if p := m.holder; p != nil && p.seen && m.suspected() {
			n.backlogs.release(p.Log, nil)
		} else if m.cold() && !m.wanted(now) && n.backlogs.hasMessages(p.Log) { // sent before it was a member
			m.wantedUntil = now + wantTicks
		}
		dialling, seeking := n.reach(m, now, wall), n.seek(m, now, wall)
		if dialling || seeking || m.failedAt != 0 && m.alive {
			continue
		}
		if delete(n.view.open, m); m.holder == nil && !m.alive && n.view.members[m.name] == m {
			delete(n.view.members, m.name)
		}
	}
	for addr, f := n.dialer.next(now, wall); f != nil; addr, f = n.dialer.next(now, wall) {
		n.launch(f, addr, nil, new(watchedConn), func(Identity, error) { n.dialer.tried(addr) })
	}
}

// reach dials m if that is due, and reports whether m still needs a direct link.
func (n *Node) reach(m *member, now uint64, wall time.Time) bool {
	addr, l := m.need(now, n.deaf(now))
	if n.failed.Load() {
		return false
	}
	if m.check = m.check && addr == "" && m.cold(); m.check {
		n.knock(m, now, wall)
	}
	if addr == "" {
		return m.socket != nil || m.check
	}
	if m.socket == nil && now >= m.due && (l == messages || !n.dialer.untried[addr]) {
		if f := n.dialer.begin(l, now, wall); f != nil {
			var sought Identity
			if m.holder != nil && m.holder.addr == addr {
				sought = m.holder.Identity
			}
			m.socket = new(watchedConn)
			n.launch(f, addr, nil, m.socket, func(found Identity, err error) { n.dialled(m, sought, found, err) })
		}
	}
	if l == messages {
		n.clock.rouse()
		if m.waitingSince == 0 && (m.socket != nil || m.pause > 0) {
			m.waitingSince = now
		}
	}
	return true
}

// knock connects to m and hangs up, which costs neither end a handshake.
func (n *Node) knock(m *member, now uint64, wall time.Time) {
	f := n.dialer.begin(introductions, now, wall)
	if f == nil {
		return
	}
	m.check = false
	sought, addr := m.holder.Identity, m.holder.addr
	n.running.Go(func() {
		socket, err := n.dialTCP(addr)
		if err == nil {
			_ = socket.Close()
		}
		n.update(func() {
			n.dialer.end(f)
			n.blame(m, sought, Identity{}, err)
			n.tend()
		})
	})
}

// dialled takes the end of a direct dial.
func (n *Node) dialled(m *member, sought, found Identity, err error) {
	now := n.clock.now()
	m.socket = nil
	if err == nil && m.holder.direct() && m.holder.Identity == found {
		return
	}
	m.pause = min(max(1, 2*m.pause), redialTicks)
	m.due = now + m.pause
	m.conclude(found, err)
	n.blame(m, sought, found, err)
}

// blame suspects a boot at once if a dial shows that it is gone. Any other
// failure may be the network's, and then a relay can still be in time.
func (n *Node) blame(m *member, sought, found Identity, err error) {
	if p := m.holder; p == nil || p.Identity != sought || p.conn != nil {
		return
	}
	now := n.clock.now()
	n.view.open[m] = true
	refused := isRefusal(err) && !m.detoured
	if refused || found != sought && found != (Identity{}) || errors.Is(err, errBarred) {
		m.fail(now)
	}
	if refused && m.vouched() && now < m.failedAt+redialTicks {
		n.cfg.Gossip.Mourn(m.name)
	}
}

// conclude notes a handshake that has told a stranger why it is no member.
func (m *member) conclude(found Identity, err error) {
	if m.alive && m.rumor.wire == 1 && errors.Is(err, greet.ErrOutdated) {
		m.judged, m.outdated = true, true
	}
	if found == m.rumor.Identity && errors.Is(err, errBarred) {
		m.judged = true
	}
}

// isRefusal reports whether a host has answered that nothing listens on a port.
func isRefusal(err error) bool {
	const onWindows = syscall.Errno(10061)
	return errors.Is(err, syscall.ECONNREFUSED) || errors.Is(err, onWindows)
}

// launch tries for a link with whoever is at addr or, given a route that starts
// there, with its last node. Under Node.mu, done is told who answered, if anyone did.
func (n *Node) launch(f *flight, addr string, route []string, raw *watchedConn, done func(Identity, error)) {
	n.running.Go(func() {
		var found Identity
		var err error
		if raw.Conn, err = n.dialTCP(addr); err != nil {
			n.reportFailure(addr, err)
		} else {
			found, err = n.handshake(raw, addr, func(raw *watchedConn) (leg, hello, error) { return n.open(raw, route) })
		}
		n.update(func() {
			n.dialer.end(f)
			done(found, err)
			n.tend()
		})
	})
}

func (n *Node) dialTCP(addr string) (net.Conn, error) {
	// Heartbeats do the work of TCP's keep-alive.
	d := net.Dialer{Timeout: n.clock.ticks(handshakeTicks), KeepAlive: -1}
	return d.DialContext(n.ctx, "tcp", addr)
}
