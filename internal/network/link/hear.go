package link

import (
	"errors"
	"fmt"

	"github.com/nbac/nbac/internal/liveness"
	"github.com/nbac/nbac/internal/network/codec"
	"github.com/nbac/nbac/internal/network/relay"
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
	case n.closed(): // It is only waiting for the peer to hang up.
	case k == kindData:
		if err := n.handler.Receive(c.peer, body); err != nil {
			return fmt.Errorf("%w: %w", errRejected, err)
		}
	case k == kindHeartbeat:
		return n.hearHeartbeat(c, body)
	case k == kindOffers:
		return n.hearOffers(c, body)
	case k == kindDialBack:
		n.hearDialBack(c)
	case k == kindDialled:
		n.hearDialled(c, string(body))
	case k == kindCall:
		n.mu.Lock()
		defer n.mu.Unlock()
		return codec.Each(body, relay.ReadCall, func(call relay.Call) { n.connector.hearCall(c, call) })
	case k == kindAnswer:
		n.mu.Lock()
		defer n.mu.Unlock()
		n.connector.wake()
		return codec.Each(body, relay.ReadAnswer, n.connector.finder.HearAnswer)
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

func (n *Node) hearOffers(c *conn, body []byte) error {
	revision, full, err := decodeOffers(body)
	if err != nil {
		return err
	}
	n.update(func() {
		m := n.view.linkedBy(c)
		if m != nil {
			m.holder.takeOffers(revision, full)
			n.view.publish(m)
		}
	})
	return nil
}

func (n *Node) hearRest(c *conn) error {
	n.mu.Lock()
	n.connector.rest(c)
	n.mu.Unlock()
	select {
	case <-c.written:
	case <-c.done:
	}
	return errRested
}

// dispensable reports whether m's link can fail without that saying anything
// of m: nothing needs it, and gossip lists m and has no doubt of it.
func (m *member) dispensable(now uint64) bool {
	return !m.wanted(now) && m.holder.standing == liveness.Standing{State: liveness.Linked, Listed: true}
}

// hearSilence takes the start or the end of a silence. The connection is kept
// for a while, so that a peer which was only slow is spared a handshake: that
// would make it slower.
func (n *Node) hearSilence(c *conn, silent bool) {
	suspected := false
	n.update(func() {
		m := n.view.linkedBy(c)
		now := n.clock.now()
		switch {
		case silent && (m == nil || m.dispensable(now)):
			c.close(errSilent)
		case silent:
			c.silentSince = now
			n.view.report(m, liveness.LinkFailed)
			suspected = true
		case m != nil:
			c.silentSince = 0
			c.quiet = 0
			n.view.report(m, liveness.LinkHeard)
		}
	})
	if suspected && !n.closed() {
		n.warn.Warn("lost the link to a peer", c.peer.Name, errSilent)
	}
}

// lose takes a closed connection out of the view.
func (n *Node) lose(c *conn) {
	unexpected := false
	n.update(func() {
		delete(n.conns, c)
		m := n.view.linkedBy(c)
		if m != nil {
			unexpected = n.connector.lose(m, c)
		}
	})
	n.connector.wake()
	switch {
	case n.closed():
	case errors.Is(c.cause, codec.ErrMalformed), errors.Is(c.cause, errRejected):
		n.warn.Warn("dropped a link that carried bad data", c.peer.Name, c.cause)
	case unexpected:
		n.warn.Warn("lost the link to a peer", c.peer.Name, c.cause)
	default:
		n.log.Debug("link closed", "peer", c.peer.Name, "cause", c.cause)
	}
}

// lose reports the end of m's link, and returns whether an operator should hear of it.
func (k *connector) lose(m *member, c *conn) (unexpected bool) {
	p := m.holder
	goodbye := errors.Is(c.cause, errGoodbye)
	m.unlink()
	m.due = max(m.due, c.born+failingTicks) // A link that breaks at once is not remade at once.
	drained := errors.Is(c.cause, errLeft) || !c.wire.TellsOfDrain() && p.leaving && goodbye
	p.left = p.left || drained
	switch {
	case p.left:
		k.view.report(m, liveness.Closed)
	case goodbye || !m.dispensable(k.clock.now()):
		k.view.report(m, liveness.LinkFailed)
		k.clock.rouse(redialTicks) // The first redials come quickly.
		return !p.leaving && !goodbye && !c.silent()
	default:
		k.view.report(m, liveness.LinkIdle)
		k.view.report(m, liveness.Questioned)
		if !errors.Is(c.cause, errSilent) && !p.relayed {
			k.errand(m) // A refusal would tell of its death sooner than silence does.
		}
	}
	return false
}
