package link

import (
	"errors"
	"os"
	"syscall"
	"time"

	"github.com/nbac/nbac/internal/liveness"
	"github.com/nbac/nbac/internal/network/greet"
	"github.com/nbac/nbac/internal/network/relay"
)

// connector decides whom to dial and whom to seek (seek.go), and holds what
// waits for them. It opens no socket: it returns dials, and is told how each
// ended. It is under Node.mu.
type connector struct {
	view     *view
	clock    *clock
	dialer   dialer
	finder   *relay.Finder
	backlogs backlogs

	due           chan struct{} // It says that advance is to be called.
	beatDue       bool          // Peers that send no heartbeats are owed some.
	datagramsWork bool          // Gossip last said so.
	slowDial      bool          // The last advance found a message that has waited for a dial for over a tick.
	retired       bool          // The node makes no more links.
	searches      uint64        // It counts the calls and answers that have been sent.
	dials         []dial        // They are for advance to return.
}

// dial is a connection to be made.
type dial struct {
	*flight
	addr   string
	route  []string // It is set for a relayed link, and starts with the member at addr.
	socket *watchedConn
	// done is told who answered, if anyone did.
	done func(found Identity, err error)
}

func (k *connector) wake() { signal(k.due) }

// pass lets time pass, and reports whether there is a member to look at.
func (k *connector) pass(w waking) bool {
	k.backlogs.expire(w.now)
	if w.idleBeat {
		k.beatDue = true
		k.datagramsWork = k.view.gossip.Check()
		k.finder.Expire()
	}
	busy := len(k.view.pending)+len(k.dialer.line) > 0
	if busy || w.idleBeat {
		k.wake()
	}
	return busy
}

// advance sees to the members that need it, and returns the dials to begin.
func (k *connector) advance(wall time.Time) []dial {
	now := k.clock.now()
	if k.beatDue {
		k.view.beat()
	}
	if k.beatDue && !k.datagramsWork {
		for _, m := range k.view.members {
			k.view.pending[m] = true
		}
	}
	k.beatDue = false
	k.slowDial = false
	for m := range k.view.pending {
		k.advanceMember(m, now, wall)
	}
	for {
		addr, f := k.dialer.next(now, wall)
		if f == nil {
			break
		}
		k.dials = append(k.dials, dial{f, addr, nil, new(watchedConn), func(Identity, error) { k.dialer.tried(addr) }})
	}
	dials := k.dials
	k.dials = nil
	return dials
}

func (k *connector) advanceMember(m *member, now uint64, wall time.Time) {
	k.view.review(m, now)
	p := m.holder
	if p != nil && p.seen && m.suspected() {
		k.backlogs.release(p.Log, nil)
	}
	if m.cold() && !m.wanted(now) && k.backlogs.hasMessages(p.Log) {
		m.wantedUntil = now + wantTicks // They were sent before it was a member.
	}
	if m.wait.ticks > 1 {
		k.slowDial = true
	}
	dialling := k.reach(m, now, wall)
	seeking := k.seek(m, now, wall)
	if dialling || seeking {
		return
	}
	delete(k.view.pending, m)
	if p == nil && !m.claim.open() && k.view.members[m.name] == m {
		delete(k.view.members, m.name)
	}
}

// awaitsLinks reports whether messages wait for a link that is being made to a trusted member.
func (k *connector) awaitsLinks() bool {
	if k.retired {
		return false
	}
	for log := range k.backlogs.byLog {
		m := k.view.held(log)
		if m != nil && m.cold() && k.backlogs.hasMessages(log) {
			return true
		}
	}
	return false
}

// ended takes the end of a dial.
func (k *connector) ended(d dial, found Identity, err error) {
	k.dialer.end(d.flight)
	d.done(found, err)
	k.wake()
}

// reach dials m if that is due, and reports whether m still needs a direct link.
func (k *connector) reach(m *member, now uint64, wall time.Time) bool {
	if k.retired {
		return false
	}
	addr, l := m.need(now, k.datagramsWork)
	if addr == "" {
		return m.socket != nil
	}
	inLine := k.dialer.untried[addr] && l != messages
	if m.socket == nil && now >= m.due && !inLine {
		k.dial(m, addr, k.dialer.begin(l, now, wall))
	}
	if l == messages {
		k.clock.rouse(busyTicks)
		if !m.wait.begun() && (m.socket != nil || m.pause > 0) {
			m.wait.lookedAt = now
		}
	}
	return true
}

// dial queues a direct dial, unless the dialer had no room for it.
func (k *connector) dial(m *member, addr string, f *flight) {
	if f == nil {
		return
	}
	var sought Identity
	if m.holder != nil && m.holder.addr == addr {
		sought = m.holder.Identity
	}
	m.socket = new(watchedConn)
	m.begun = f.begun
	k.dials = append(k.dials, dial{f, addr, nil, m.socket, func(found Identity, err error) { k.dialled(m, sought, found, err) }})
}

// want notes that there is a message for log, and returns its member if it has
// one. A link to it is made busy for so many ticks.
func (k *connector) want(log, ticks uint64) *member {
	m := k.view.held(log)
	if m == nil {
		return nil
	}
	now := k.clock.now()
	if m.holder.linked() {
		m.holder.conn.use(ticks)
	} else if m.cold() && !m.wait.begun() || !m.wanted(now) {
		k.view.pending[m] = true
		k.wake()
	}
	m.wantedUntil = now + wantTicks
	return m
}

// errand has a link made to a trusted member. If none can be, that raises no
// suspicion, unless the dial shows that the member is gone.
func (k *connector) errand(m *member) {
	m.errandUntil = k.clock.now() + silenceTicks
	k.view.pending[m] = true
	k.wake()
}

// attach makes c the link to the sender of h.
//
// The link that it replaces may still work. The arbiter attaches first, so it is
// the other end that winds the old one up, and neither sees a gap.
func (k *connector) attach(c *conn, h hello) {
	m := k.view.admit(h)
	p := m.holder
	c.born = k.clock.now()
	if p.linked() {
		old := p.conn
		old.expires = c.born + handshakeTicks
		if k.view.self.Log > h.Log {
			old.windUp(kindGoodbye, c.born)
		}
		c.keptUntil.Store(old.keptUntil.Load())
		m.unlink()
	}
	p.conn = c
	p.relayed = c.via != ""
	c.keep(c.born, lingerTicks)
	if m.wanted(c.born) {
		c.hurry(busyTicks)
		c.renew(c.born)
		c.wantedUntil.Store(m.wantedUntil)
	}
	k.backlogs.release(p.Log, c)
	k.view.report(m, liveness.LinkHeard)
	p.beatAt = c.born
	k.view.news.beats = append(k.view.news.beats, p.Identity)
	k.clock.rouse(busyTicks)
}

// rest takes c out of use.
func (k *connector) rest(c *conn) {
	m := k.view.linkedBy(c)
	if m != nil {
		m.unlink()
		k.view.report(m, liveness.LinkIdle)
		k.wake()
	}
	c.windUp(kindRest, k.clock.now())
}

// dialled takes the end of a direct dial.
func (k *connector) dialled(m *member, sought, found Identity, err error) {
	connected := m.socket != nil && m.socket.connected.Load()
	m.socket = nil
	if err == nil && m.holder.direct() && m.holder.Identity == found {
		return
	}
	switch {
	case isRefusal(err):
		m.last = dialRefused
	case connected && errors.Is(err, os.ErrDeadlineExceeded):
		m.last = dialSlow
	default:
		m.last = dialFailed
	}
	m.pause = min(max(1, 2*m.pause), redialTicks)
	m.due = k.clock.now() + m.pause
	m.claim.noteBar(found, err)
	if m.holder != nil && m.holder.Identity == sought && !m.holder.linked() {
		k.blame(m, found, err)
	}
}

// blame reports a failed dial if it shows that the boot is gone. Any other
// failure may be the network's, and then a relay can still be in time.
func (k *connector) blame(m *member, found Identity, err error) {
	p := m.holder
	refused := m.last == dialRefused && !p.relayed
	replaced := found != p.Identity && found != (Identity{})
	gone := refused || replaced || isBar(err)
	stillNeeded := p.standing.State == liveness.Unreachable && m.wanted(k.clock.now())
	if gone && p.standing.Trusted() || stillNeeded {
		k.view.report(m, liveness.LinkFailed)
	}
	if refused && p.standing.State == liveness.Unreachable {
		k.view.gossip.TellDeath(p.boot())
	}
}

// noteBar notes a handshake that has told a stranger why it is no member.
func (c *claim) noteBar(found Identity, err error) {
	switch {
	case !c.wire.HasCards() && errors.Is(err, greet.ErrOutdated):
		c.bar = outdated
	case found == c.Identity && isBar(err):
		c.bar = barred
	}
}

func isBar(err error) bool { return errors.Is(err, errBarred) || errors.Is(err, greet.ErrCluster) }

// isRefusal reports whether a host has answered that nothing listens on a port.
func isRefusal(err error) bool {
	const onWindows = syscall.Errno(10061)
	return errors.Is(err, syscall.ECONNREFUSED) || errors.Is(err, onWindows)
}
