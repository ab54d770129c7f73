package link

// Send copies msg into the queue for the peer with the given log, and never
// blocks. If there is no link, msg waits for one to be made. It is dropped if
// the peer is suspected or the queue is full.
func (n *Node) Send(to uint64, msg []byte) {
	if len(msg) > MaxMessage || !n.enqueue(to, msg) {
		n.traffic.dropped.Add(1)
	}
}

func (n *Node) enqueue(to uint64, msg []byte) bool {
	c := n.linkTo(to)
	if c != nil && c.send(msg, 1) {
		return true
	}
	n.mu.Lock()
	defer n.mu.Unlock()
	p := n.view.logs[to]
	m := n.connector.want(to, busyTicks)
	if p.linked() {
		return !p.conn.silent() && p.conn.send(msg, 1)
	}
	// A peer that has not been seen is not down yet, and may be about to appear.
	down := p != nil && p.seen && (m == nil || m.suspected())
	_, refused := n.view.refused[to]
	pointless := down || refused || to == n.cfg.Self.Log
	if pointless || n.closed() {
		return false
	}
	return n.connector.backlogs.hold(to, kindData, msg, n.clock.now()+backlogTicks)
}

// Watch is a Send with no message: it keeps or makes a link to the peer, and
// has its silence counted for a while.
func (n *Node) Watch(log uint64) {
	c := n.linkTo(log)
	if c != nil {
		c.use(watchTicks)
		return
	}
	n.mu.Lock()
	defer n.mu.Unlock()
	n.connector.want(log, watchTicks)
}

func (n *Node) linkTo(log uint64) *conn {
	n.mu.RLock()
	defer n.mu.RUnlock()
	p := n.view.logs[log]
	if !p.linked() || p.conn.silent() {
		return nil
	}
	return p.conn
}
