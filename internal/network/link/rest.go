package link

import "errors"

// A link that neither end has a use for is put to rest, with no message lost
// and no suspicion raised. Each end says in its heartbeats whether it could do
// without the link. Once both can, either stops sending on it and writes a last
// frame, the other does the same, and each hangs up when it has both.

var errRested = errors.New("the link was idle")

// keep holds off the link's rest for at least so many ticks.
func (c *conn) keep(ticks uint64) {
	if until := c.node.clock.now() + ticks; until > c.keptUntil.Load() {
		c.keptUntil.Store(until)
	}
}

// restIfIdle is called under Node.mu, before each idle heartbeat.
func (n *Node) restIfIdle(c *conn, now uint64) {
	m := n.view.held(c.peer.Log)
	if m == nil || m.holder.conn != c {
		return
	}
	if c.wire == 1 {
		n.mimic(now + mimicTicks)
	}
	// Gossip has to take over the watch, and cannot if its probes go unanswered.
	if !m.vouched() || n.probedAt == 0 || n.deaf(now) {
		c.keep(forgiveTicks)
	}
	idle := c.wire > 1 && now >= c.keptUntil.Load()
	if c.idle.Store(idle); idle && c.peerIdle.Load() {
		n.rest(c)
	}
}

// rest takes c out of use, under Node.mu.
func (n *Node) rest(c *conn) {
	if m := n.view.held(c.peer.Log); m != nil && m.holder.conn == c {
		m.holder.conn, m.wantedUntil = nil, max(m.wantedUntil, c.wantedUntil.Load())
		n.view.open[m] = true
		n.wakeTender()
	}
	c.windUp(kindRest, n.clock.now())
}

func (n *Node) hearRest(c *conn) error {
	n.mu.Lock()
	n.rest(c)
	n.mu.Unlock()
	select {
	case <-c.written:
	case <-c.done:
	}
	return errRested
}

// mimic has gossip speak so that version 1 understands, until the given tick.
func (n *Node) mimic(until uint64) {
	if (until == 0) != (n.mimicUntil == 0) {
		n.cfg.Gossip.Mimic(until != 0)
	}
	n.mimicUntil = until
}
