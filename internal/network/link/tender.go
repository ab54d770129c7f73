package link

import (
	"errors"
	"os"
	"syscall"
	"time"

	"github.com/nbac/nbac/internal/network/greet"
)

// tender decides whom to dial and whom to seek (seek.go), and holds what waits
// for them. It opens no socket: it returns dials, and is told how each ended.
// It is under Node.mu.
type tender struct {
	view      *view
	clock     *clock
	grapevine *grapevine

	dialer   dialer
	search   search
	backlogs backlogs

	due      chan struct{} // tend is to be called
	beatDue  bool          // peers that send no heartbeats are owed some
	retired  bool          // the node makes no more links
	searches uint64
	dials    []dial // that tend has yet to return
}

// dial is a connection to be made.
type dial struct {
	*flight
	addr   string
	route  []string     // for a relayed link: it starts with the member at addr
	socket *watchedConn // nil for a knock, which connects and hangs up, and so costs no handshake
	// done is told who answered, if anyone did.
	done func(found Identity, err error)
}

func (t *tender) wake() { signal(t.due) }

// pass lets time pass, and reports whether there is a member to tend.
func (t *tender) pass(w waking) (busy bool) {
	t.backlogs.expire(w.now)
	if w.idleBeat {
		t.beatDue = true
		t.search.expire(w.now)
	}
	if busy = len(t.view.open)+len(t.dialer.line) > 0; busy || w.idleBeat {
		t.wake()
	}
	return busy
}

// tend sees to the members that need it, and returns the dials to begin.
func (t *tender) tend(wall time.Time) (dials []dial) {
	now := t.clock.now()
	if t.beatDue {
		t.beatDue = false
		t.view.beat()
		if t.grapevine.deaf(now) {
			t.view.reopen()
		}
	}
	for m := range t.view.open {
		t.view.review(m, now)
		if p := m.holder; p != nil && p.seen && m.suspected() {
			t.backlogs.release(p.Log, nil)
		} else if m.cold() && !m.wanted(now) && t.backlogs.hasMessages(p.Log) { // sent before it was a member
			m.wantedUntil = now + wantTicks
		}
		dialling, seeking := t.reach(m, now, wall), t.seek(m, now, wall)
		if dialling || seeking || m.failedAt != 0 && m.alive {
			continue
		}
		if delete(t.view.open, m); m.holder == nil && !m.alive && t.view.members[m.name] == m {
			delete(t.view.members, m.name)
		}
	}
	for addr, f := t.dialer.next(now, wall); f != nil; addr, f = t.dialer.next(now, wall) {
		t.dials = append(t.dials, dial{f, addr, nil, new(watchedConn), func(Identity, error) { t.dialer.tried(addr) }})
	}
	dials, t.dials = t.dials, nil
	return dials
}

// ended takes the end of a dial.
func (t *tender) ended(d dial, found Identity, err error) {
	t.dialer.end(d.flight)
	d.done(found, err)
	t.wake()
}

// reach dials m if that is due, and reports whether m still needs a direct link.
func (t *tender) reach(m *member, now uint64, wall time.Time) bool {
	if t.retired {
		return false
	}
	addr, l := m.need(now, t.grapevine.deaf(now))
	if m.check = m.check && addr == "" && m.cold(); m.check {
		t.knock(m, now, wall)
	}
	if addr == "" {
		return m.socket != nil || m.check
	}
	if m.socket == nil && now >= m.due && (l == messages || !t.dialer.untried[addr]) {
		if f := t.dialer.begin(l, now, wall); f != nil {
			var sought Identity
			if m.holder != nil && m.holder.addr == addr {
				sought = m.holder.Identity
			}
			m.socket = new(watchedConn)
			t.dials = append(t.dials, dial{f, addr, nil, m.socket, func(found Identity, err error) { t.dialled(m, sought, found, err) }})
		}
	}
	if l == messages {
		t.clock.rouse(busyTicks)
		if m.waitingSince == 0 && (m.socket != nil || m.pause > 0) {
			m.waitingSince = now
		}
	}
	return true
}

func (t *tender) knock(m *member, now uint64, wall time.Time) {
	if f := t.dialer.begin(introductions, now, wall); f != nil {
		m.check = false
		sought := m.holder.Identity
		t.dials = append(t.dials, dial{f, m.holder.addr, nil, nil, func(found Identity, err error) { t.blame(m, sought, found, err) }})
	}
}

// want notes that there is a message for log, and returns its member if it has
// one. A link to it is made busy for so many ticks.
func (t *tender) want(log, ticks uint64) *member {
	m, now := t.view.held(log), t.clock.now()
	if m == nil {
		return nil
	}
	if m.holder.conn != nil {
		m.holder.conn.use(ticks)
	} else if m.cold() && m.waitingSince == 0 || !m.wanted(now) {
		t.view.open[m] = true
		t.wake()
	}
	m.wantedUntil = now + wantTicks
	return m
}

// adopt makes c the link to the sender of h.
//
// The link that it replaces may still work. The arbiter adopts first, so it is
// the other end that winds the old one up, and neither sees a gap.
func (t *tender) adopt(c *conn, h hello) {
	m := t.view.admit(h)
	p := m.holder
	c.born = t.clock.now()
	if old := p.conn; old != nil {
		old.expires = c.born + handshakeTicks
		if t.view.self.Log > h.Log {
			old.windUp(kindGoodbye, c.born)
		}
		m.wantedUntil = max(m.wantedUntil, old.wantedUntil.Load())
		c.keptUntil.Store(old.keptUntil.Load())
	}
	p.conn, m.detoured = c, c.via != ""
	m.judged = m.alive && m.rumor.wire > 1 && m.rumor.Identity != h.Identity // gossip lags behind
	if c.keep(c.born, lingerTicks); m.wanted(c.born) {
		c.hurry(busyTicks)
		c.renew(c.born)
		c.wantedUntil.Store(m.wantedUntil)
	}
	if c.wire == 1 {
		t.grapevine.mimic(c.born)
	}
	t.backlogs.release(p.Log, c)
	t.view.publish(m)
	p.beatAt = c.born
	t.view.news.beats = append(t.view.news.beats, p.Identity)
	t.clock.rouse(busyTicks)
}

// rest takes c out of use.
func (t *tender) rest(c *conn) {
	if m := t.view.linkedBy(c); m != nil {
		m.unlink()
		t.view.open[m] = true
		t.wake()
	}
	c.windUp(kindRest, t.clock.now())
}

// dialled takes the end of a direct dial.
func (t *tender) dialled(m *member, sought, found Identity, err error) {
	now := t.clock.now()
	m.socket, m.sluggish = nil, m.socket != nil && m.socket.connected.Load() && errors.Is(err, os.ErrDeadlineExceeded)
	if err == nil && m.holder.direct() && m.holder.Identity == found {
		return
	}
	m.pause = min(max(1, 2*m.pause), redialTicks)
	m.due = now + m.pause
	m.conclude(found, err)
	t.blame(m, sought, found, err)
}

// blame suspects a boot at once if a dial shows that it is gone. Any other
// failure may be the network's, and then a relay can still be in time.
func (t *tender) blame(m *member, sought, found Identity, err error) {
	if p := m.holder; p == nil || p.Identity != sought || p.conn != nil {
		return
	}
	now := t.clock.now()
	t.view.open[m] = true
	refused := isRefusal(err) && !m.detoured
	if refused || found != sought && found != (Identity{}) || errors.Is(err, errBarred) {
		m.fail(now)
	}
	if refused && m.vouched() && now < m.failedAt+redialTicks {
		t.grapevine.gossip.Mourn(m.name)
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
