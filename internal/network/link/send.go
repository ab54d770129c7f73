package link

// maxBacklogs is the most peers not yet seen for which messages are held. All
// together they get the room of one queue.
const maxBacklogs = 256

// backlog holds messages for a peer that has not been seen since this node
// started, in the hope that a link is being set up. It is under Node.mu.
type backlog struct {
	queue
	expires uint64
}

// Send copies msg into the queue for the peer with the given log, and never
// blocks. It drops msg if the peer is suspected or the queue is full.
func (n *Node) Send(to uint64, msg []byte) {
	if len(msg) > MaxMessage || !n.enqueue(to, msg) {
		n.dropped.Add(1)
	}
}

// Watch counts the silence of a peer, as if there were something to send to it.
func (n *Node) Watch(log uint64) {
	n.mu.RLock()
	defer n.mu.RUnlock()
	if p := n.logs[log]; p != nil && p.conn != nil {
		p.conn.hurry()
	}
}

func (n *Node) enqueue(to uint64, msg []byte) bool {
	n.mu.RLock()
	if p := n.logs[to]; p != nil && p.seen {
		c := p.conn
		n.mu.RUnlock()
		return c != nil && c.send(msg, 1)
	}
	n.mu.RUnlock()

	n.mu.Lock()
	defer n.mu.Unlock()
	if p := n.logs[to]; p != nil && p.seen {
		return p.conn != nil && p.conn.send(msg, 1)
	}
	size := len(msg)
	for _, b := range n.waiting {
		size += b.size
	}
	if size > queueSize {
		return false
	}
	b := n.waiting[to]
	if b == nil {
		_, isRefused := n.refused[to]
		if isRefused || to == n.cfg.Self.Log || len(n.waiting) >= maxBacklogs || n.closed() {
			return false
		}
		b = &backlog{expires: n.now.Load() + backlogTicks}
		n.waiting[to] = b
	}
	return b.push(kindData, msg, 1)
}

// releaseBacklog sends what waited for log to c, or drops it if c is nil.
func (n *Node) releaseBacklog(log uint64, c *conn) {
	b := n.waiting[log]
	if b == nil {
		return
	}
	delete(n.waiting, log)
	for _, batch := range b.close() {
		if c == nil || !c.send(batch.payload(), batch.messages) {
			n.dropped.Add(uint64(batch.messages))
		}
	}
}

func (n *Node) expireBacklogs(now uint64) {
	for log, b := range n.waiting {
		if now >= b.expires {
			n.releaseBacklog(log, nil)
		}
	}
}
