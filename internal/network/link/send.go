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
	if c := n.linkTo(to); c != nil && c.send(msg, 1) {
		return true
	}
	n.mu.Lock()
	defer n.mu.Unlock()
	p, m := n.view.logs[to], n.tender.want(to, busyTicks)
	if p != nil && p.conn != nil {
		return !p.conn.silent() && p.conn.send(msg, 1)
	}
	// A peer not yet seen may be about to appear.
	_, isRefused := n.view.refused[to]
	if p != nil && p.seen && (m == nil || m.suspected()) || isRefused || to == n.cfg.Self.Log || n.closed() {
		return false
	}
	return n.tender.backlogs.hold(to, kindData, msg, n.clock.now()+backlogTicks)
}

// Watch is a Send with no message: it keeps or makes a link to the peer, and
// has its silence counted for a while.
func (n *Node) Watch(log uint64) {
	if c := n.linkTo(log); c != nil {
		c.use(watchTicks)
		return
	}
	n.mu.Lock()
	defer n.mu.Unlock()
	n.tender.want(log, watchTicks)
}

func (n *Node) linkTo(log uint64) *conn {
	n.mu.RLock()
	defer n.mu.RUnlock()
	if p := n.view.logs[log]; p != nil && p.conn != nil && !p.conn.silent() {
		return p.conn
	}
	return nil
}
