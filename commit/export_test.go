package commit

// Resend sends an encoded protocol message, as a network that had kept it might.
func (n *Node) Resend(to uint64, message []byte) { n.loop.mesh.Send(to, message) }

// Tracked counts what the node holds for callers and for calls under way.
func (n *Node) Tracked() int {
	n.loop.mu.Lock()
	defer n.loop.mu.Unlock()
	return len(n.loop.submits.all()) + len(n.loop.reports) + len(n.loop.searches) + len(n.loop.preparing) + len(n.loop.inFlight) + len(n.loop.queries)
}

// AppendUnforced adds a record that waits for another write to carry it.
func (n *Node) AppendUnforced(size int) {
	n.loop.step(func() { n.loop.log.Append(make([]byte, size)) })
}

// HangFor counts seconds against the write under way, as the node's chores do.
func (n *Node) HangFor(seconds int) {
	for range seconds {
		n.loop.watchDisk()
	}
}
