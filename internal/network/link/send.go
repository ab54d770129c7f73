package link

// Send copies msg into the queue for the peer with the given log, and never
// blocks. If there is no link, msg waits for one to be made. It is dropped if
// the peer is suspected or the queue is full.
func (n *Node) Send(to uint64, msg []byte) {
	if len(msg) > MaxMessage || !n.enqueue(to, msg) {
		n.dropped.Add(1)
	}
}

func (n *Node) enqueue(to uint64, msg []byte) bool {
	if c := n.linkTo(to); c != nil && c.send(msg, 1) {
		return true
	}
	n.mu.Lock()
	defer n.mu.Unlock()
	p, m := n.view.logs[to], n.want(to)
	if p != nil && p.conn != nil {
		return p.conn.send(msg, 1)
	}
	// A peer not yet seen may be about to appear.
	_, isRefused := n.view.refused[to]
	if p != nil && p.seen && (m == nil || m.suspected()) || isRefused || to == n.cfg.Self.Log || n.closed() {
		return false
	}
	return n.backlogs.hold(to, kindData, msg, n.clock.now()+backlogTicks)
}

// Watch is a Send with no message: it keeps or makes a link to the peer, and
// has its silence counted.
func (n *Node) Watch(log uint64) {
	if c := n.linkTo(log); c != nil {
		c.use()
		return
	}
	n.mu.Lock()
	defer n.mu.Unlock()
	n.want(log)
}

func (n *Node) linkTo(log uint64) *conn {
	n.mu.RLock()
	defer n.mu.RUnlock()
	if p := n.view.logs[log]; p != nil {
		return p.conn
	}
	return nil
}

// want notes that there is a message for log, and returns its member if it has one.
func (n *Node) want(log uint64) *member {
	m, now := n.view.held(log), n.clock.now()
	if m == nil {
		return nil
	}
	if m.holder.conn != nil {
		m.holder.conn.use()
	} else if m.cold() && m.waitingSince == 0 || !m.wanted(now) {
		n.view.open[m] = true
		n.wakeTender()
	}
	m.wantedUntil = now + wantTicks
	return m
}
