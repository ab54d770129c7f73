package link

func (n *Node) heartbeatFor(c *conn) heartbeat {
	return heartbeat{
		counter: n.clock.now(), synced: n.cfg.Synced(), leaving: n.leaving.Load(), busy: c.busy(),
		wire: c.wire, idle: c.idle.Load(),
	}
}

func (n *Node) hearHeartbeat(c *conn, body []byte) error {
	h, err := decodeHeartbeat(body, c.wire)
	if err != nil {
		return err
	}
	c.peerIdle.Store(h.idle)
	if c.peerBusy.Store(h.busy); h.busy {
		n.clock.rouse()
	}
	n.update(func() {
		if m := n.view.held(c.peer.Log); m != nil && m.holder.conn == c {
			p := m.holder
			p.synced, p.leaving = max(p.synced, h.synced), h.leaving
			n.view.publish(m)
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
	if now := n.clock.now(); p.beatAt != now {
		p.beatAt = now
		n.view.news.beats = append(n.view.news.beats, p.Identity)
	}
}
