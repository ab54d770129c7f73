package commit

// Resend sends an encoded protocol message, as a network that had kept it might.
func (n *Node) Resend(to uint64, message []byte) { n.mesh.Send(to, message) }

// Tracked counts what the node holds for callers and for calls under way.
func (n *Node) Tracked() int {
	n.mu.Lock()
	defer n.mu.Unlock()
	return len(n.desk.all()) + len(n.reports) + len(n.searches) + len(n.preparing) + len(n.inFlight) + len(n.queries)
}

// AppendUnforced adds a record that waits for another write to carry it.
func (n *Node) AppendUnforced(size int) { n.step(func() { n.log.Append(make([]byte, size)) }) }

// HangFor counts seconds against the write under way, as the node's chores do.
func (n *Node) HangFor(seconds int) {
	for range seconds {
		n.watchDisk()
	}
}
