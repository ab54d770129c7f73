package link

import (
	"sync/atomic"

	"github.com/nbac/nbac/internal/network/greet"
)

// localNode is what a node says of itself, in hellos, heartbeats and its card.
// It is safe for concurrent use.
type localNode struct {
	first         card // The card as it was at the start.
	synced        func() uint64
	leaving, left atomic.Bool
	offers        atomic.Pointer[ownOffers]
}

// ownOffers is one revision of what this node offers.
type ownOffers struct {
	revision    uint32
	short, full string
}

func (l *localNode) card() card {
	offers := l.offers.Load()
	c := l.first
	c.leaving = l.leaving.Load()
	c.left = l.left.Load()
	c.offers = offers.short
	c.revision = offers.revision
	return c
}

func (l *localNode) hello(wire greet.Version) hello {
	h := l.card().hello
	h.synced = l.synced()
	h.wire = wire
	return h
}

// farewell is the last frame of a node that closes.
func (l *localNode) farewell(wire greet.Version) kind {
	if wire.TellsOfDrain() && l.left.Load() {
		return kindLeft
	}
	return kindGoodbye
}

// SetLeaving sets what peers see as Peer.Leaving.
func (n *Node) SetLeaving(leaving bool) {
	n.mu.Lock()
	defer n.mu.Unlock()
	n.own.leaving.Store(leaving)
	n.cfg.Gossip.SetCard(n.own.card().encode())
	for c := range n.conns {
		c.beat()
	}
}

// SetLeft tells the peers that this node has finished draining, and is about to close.
func (n *Node) SetLeft() {
	n.mu.Lock()
	defer n.mu.Unlock()
	n.own.left.Store(true)
	n.cfg.Gossip.SetCard(n.own.card().encode())
}

// SetOffers sets what peers see as Peer.Offers: full if they have had a link
// since, and otherwise short. Their limits are MaxFullOffers and MaxOffers.
func (n *Node) SetOffers(short, full string) {
	n.mu.Lock()
	defer n.mu.Unlock()
	n.own.offers.Store(&ownOffers{
		revision: n.own.offers.Load().revision + 1,
		short:    short[:min(len(short), MaxOffers)],
		full:     full[:min(len(full), MaxFullOffers)],
	})
	n.cfg.Gossip.SetCard(n.own.card().encode())
	for c := range n.conns {
		n.own.sendOffers(c)
	}
}

// sendOffers tells a link of offers that have changed since the start. The hello may have been too early, or too short.
func (l *localNode) sendOffers(c *conn) {
	offers := l.offers.Load()
	if offers.revision > 0 && c.wire.RevisesOffers() {
		c.push(kindOffers, appendOffers(nil, offers.revision, offers.full), 0)
	}
}
