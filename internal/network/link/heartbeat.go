package link

func (n *Node) heartbeatFor(c *conn) heartbeat {
	return heartbeat{counter: n.now.Load(), synced: n.cfg.Synced(), leaving: n.leaving.Load(), busy: c.busy()}
}

func (n *Node) hearHeartbeat(c *conn, body []byte) error {
	h, err := decodeHeartbeat(body)
	if err != nil {
		return err
	}
	if c.peerBusy.Store(h.busy); h.busy {
		n.rouse()
	}
	n.update(func() {
		if p := n.logs[c.peer.Log]; p != nil && p.conn == c {
			p.synced, p.leaving = max(p.synced, h.synced), h.leaving
			n.publish(p)
			n.count(p, h.counter)
		}
	})
	return nil
}

// count notes a peer's heartbeat counter, and tells the handler if it rose.
// Heartbeats that piled up during a stall count as one.
func (n *Node) count(p *peer, counter uint64) {
	if counter <= p.counter {
		return
	}
	p.counter = counter
	if now := n.now.Load(); p.beatAt != now {
		p.beatAt = now
		n.news.beats = append(n.news.beats, p.Identity)
	}
}
