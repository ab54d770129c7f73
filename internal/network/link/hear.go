package link

import (
	"errors"
	"fmt"
	"time"
)

// hearFrame takes a frame from a link that is up. An error ends the link.
func (n *Node) hearFrame(c *conn, k kind, body []byte) error {
	switch {
	case k == kindGoodbye:
		return errGoodbye
	case k == kindLeft:
		return errLeft
	case k == kindRest:
		return n.hearRest(c)
	case n.closed(): // only waiting for the peer to hang up
		return nil
	case k == kindHeartbeat:
		return n.hearHeartbeat(c, body)
	case k == kindCall:
		return decodeEach(body, (*decoder).call, func(heard call) {
			n.mu.Lock()
			defer n.mu.Unlock()
			n.tender.hearCall(c, heard, time.Now())
		})
	case k == kindAnswer:
		return decodeEach(body, (*decoder).answer, func(a answer) {
			n.mu.Lock()
			defer n.mu.Unlock()
			n.tender.hearAnswer(a)
		})
	}
	if err := n.handler.Receive(c.peer, body); err != nil {
		return fmt.Errorf("%w: %w", errRejected, err)
	}
	return nil
}

func (n *Node) hearHeartbeat(c *conn, body []byte) error {
	h, err := decodeHeartbeat(body, c.wire)
	if err != nil {
		return err
	}
	c.peerIdle.Store(h.idle)
	if h.busy {
		c.beat()
	}
	n.update(func() { n.view.hearHeartbeat(c, h, n.clock.now()) })
	return nil
}

func (n *Node) hearRest(c *conn) error {
	n.mu.Lock()
	n.tender.rest(c)
	n.mu.Unlock()
	select {
	case <-c.written:
	case <-c.done:
	}
	return errRested
}

// hearSilence suspects c's peer, or trusts it again. The connection is kept for
// a while, so that a peer which was only slow is spared a handshake: that would
// make it slower. But a link that nobody needs is simply left to gossip.
func (n *Node) hearSilence(c *conn, silent bool) {
	suspected := false
	n.update(func() {
		m, now := n.view.linkedBy(c), n.clock.now()
		if silent && (m == nil || !m.wanted(now) && m.vouched()) {
			c.close(errSilent)
			return
		}
		c.setSilent(silent, now)
		suspected = silent
		if m != nil {
			n.view.publish(m)
		}
	})
	if suspected && !n.closed() {
		n.warn.Warn("lost the link to a peer", c.peer.Name, errSilent)
	}
}

// lose takes a closed connection out of the view. A peer that is needed is
// suspected at once, unless another connection has taken over.
func (n *Node) lose(c *conn) {
	lost := false
	n.update(func() {
		delete(n.conns, c)
		m, now := n.view.linkedBy(c), n.clock.now()
		if m == nil {
			return
		}
		p, goodbye := m.holder, errors.Is(c.cause, errGoodbye)
		m.unlink()
		m.due = max(m.due, c.born+failingTicks) // a link that breaks at once is not remade at once
		p.left = p.left || errors.Is(c.cause, errLeft) || c.wire == 1 && p.leaving && goodbye
		if goodbye || m.wanted(now) || !m.vouched() {
			m.fail(now)
			n.clock.rouse(redialTicks) // the first redials come quickly
			lost = !p.leaving && !goodbye && !c.silent()
		} else {
			m.check = !errors.Is(c.cause, errSilent) && c.via == ""
		}
		n.view.review(n.view.member(m.name), now)
	})
	n.tender.wake()
	switch {
	case n.closed():
	case errors.Is(c.cause, errMalformed), errors.Is(c.cause, errRejected):
		n.warn.Warn("dropped a link that carried bad data", c.peer.Name, c.cause)
	case lost:
		n.warn.Warn("lost the link to a peer", c.peer.Name, c.cause)
	default:
		n.log.Debug("link closed", "peer", c.peer.Name, "cause", c.cause)
	}
}
