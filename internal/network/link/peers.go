package link

import (
	"cmp"
	"slices"

	"github.com/nbac/nbac/internal/liveness"
)

// update changes the view and then tells the handler.
func (n *Node) update(change func()) {
	n.order.Lock()
	n.mu.Lock()
	change()
	fresh := n.view.news
	n.view.news = news{}
	if fresh.returned {
		n.connector.finder.Renew()
	}
	n.mu.Unlock()
	for _, p := range fresh.changes {
		if !n.closed() {
			n.handler.PeerChanged(p)
		}
	}
	n.order.Unlock()
	for _, id := range fresh.beats {
		if !n.closed() {
			n.handler.Heartbeat(id)
		}
	}
}

// Hear takes what gossip now says of a name. It has to be called at each change in the standing of one of its boots.
func (n *Node) Hear(r Rumor) {
	if !n.enter() {
		return
	}
	defer n.running.Done()
	n.update(func() { n.view.hear(r, n.clock.now()) })
	n.connector.wake()
}

// HearPosition takes how far a member's log has synced, from its answer to one
// of gossip's probes. So somebody knows that also of a member with no link.
func (n *Node) HearPosition(r Rumor, synced uint64) {
	n.mu.Lock()
	defer n.mu.Unlock()
	id := r.card().Identity
	p := n.view.logs[id.Log]
	if p != nil && p.Identity == id {
		p.synced = max(p.synced, synced)
	}
}

// Peers returns the holder of each name, sorted by name. One that is known only
// from the roster is Suspected, and the handler has not heard of it.
func (n *Node) Peers() []Peer {
	n.mu.RLock()
	defer n.mu.RUnlock()
	peers := make([]Peer, 0, len(n.view.members))
	for _, m := range n.view.members {
		if m.holder != nil {
			peers = append(peers, m.public())
		}
	}
	slices.SortFunc(peers, func(a, b Peer) int { return cmp.Compare(a.Name, b.Name) })
	return peers
}

// Boots returns the latest boots of those logs that are known.
func (n *Node) Boots(logs []uint64) (boots []liveness.Boot) {
	n.mu.RLock()
	defer n.mu.RUnlock()
	for _, log := range logs {
		p := n.view.logs[log]
		if p != nil {
			boots = append(boots, p.boot())
		}
	}
	return boots
}

// Refuse drops a log from the view for good, and returns the name that it held.
// If it is running, its handler's Fatal is given the reason.
func (n *Node) Refuse(log uint64, reason string) (name string) {
	n.mu.Lock()
	defer n.mu.Unlock()
	n.view.refused[log] = reason
	n.connector.backlogs.release(log, nil)
	for c := range n.conns {
		if c.peer.Log == log {
			c.close(ErrRefused)
		}
	}
	m := n.view.held(log)
	if m != nil {
		name = m.name
		n.view.dismiss(m)
		n.connector.wake()
	}
	delete(n.view.logs, log)
	return name
}

// Forget drops a suspected log from the view, stops redialling it, and returns
// the name that it held. It is a member again if it proves to be alive.
func (n *Node) Forget(log uint64) (name string) {
	n.mu.Lock()
	defer n.mu.Unlock()
	m := n.view.held(log)
	if m != nil && !m.suspected() {
		return ""
	}
	n.connector.backlogs.release(log, nil)
	if m == nil {
		return ""
	}
	n.view.dismiss(m)
	n.connector.wake()
	return m.name
}

// Outdated reports whether this node is stateless, and the named member speaks
// only version 1. Such a member is no peer.
func (n *Node) Outdated(name string) bool {
	n.mu.RLock()
	defer n.mu.RUnlock()
	m := n.view.members[name]
	return m != nil && m.claim.bar == outdated
}
