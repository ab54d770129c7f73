package link

import (
	"cmp"
	"errors"
	"fmt"
	"slices"
)

// maxPeers is the most logs that a node remembers.
const maxPeers = 4096

// peer is what is remembered of one log.
type peer struct {
	hello        // from its latest boot
	seen    bool // it was reached at some time in this node's boot
	left    bool
	conn    *conn  // nil while there is no link
	counter uint64 // its heartbeat counter
	beatAt  uint64 // the tick of the last Handler.Heartbeat
	told    Peer   // the last Handler.PeerChanged, less Synced
}

func (p *peer) reachable() bool { return p.conn != nil }

func (p *peer) direct() bool { return p.conn != nil && p.conn.via == "" }

func (p *peer) public() Peer {
	public := Peer{
		Identity: p.Identity, Addr: p.addr, Synced: p.synced, Suspected: !p.reachable(), Leaving: p.leaving || p.left,
		Left: p.left, Wire: p.wire, Stateless: p.stateless, Offers: p.offers,
	}
	if p.conn != nil {
		public.Via = p.conn.via
	}
	return public
}

// view is the node's table of peers, under Node.mu.
type view struct {
	// logs also holds those that were forgotten or lost their name, so that a
	// restored copy of one is still caught.
	logs     map[uint64]*peer
	names    map[string]*peer  // the members: the log that holds each name
	refused  map[uint64]string // why, by log
	outdated map[string]bool   // by name
	news     news
}

// news is what the handler has yet to hear of an update.
type news struct {
	changes []Peer
	beats   []Identity
}

func newView(self Identity, roster []Peer) view {
	v := view{logs: map[uint64]*peer{}, names: map[string]*peer{}, refused: map[uint64]string{}, outdated: map[string]bool{}}
	for _, r := range roster {
		if r.Log == self.Log {
			continue
		}
		p := &peer{hello: hello{Identity: r.Identity, addr: r.Addr, synced: r.Synced, leaving: r.Leaving}}
		v.logs[p.Log] = p
		if p.Name != self.Name {
			v.names[p.Name] = p
		}
	}
	return v
}

func (v *view) isMember(p *peer) bool { return v.names[p.Name] == p }

func (v *view) dismiss(p *peer) {
	if v.isMember(p) {
		delete(v.names, p.Name)
	}
	p.told = Peer{}
}

// linked reports whether a direct link leads to the holder of name.
func (v *view) linked(name string) bool {
	p := v.names[name]
	return p != nil && p.direct()
}

// publish queues a PeerChanged if p differs from what the handler last heard.
func (v *view) publish(p *peer) {
	now := p.public()
	now.Synced = 0
	if v.isMember(p) && now != p.told {
		p.told = now
		v.news.changes = append(v.news.changes, p.public())
	}
}

// update changes the view and then tells the handler.
func (n *Node) update(change func()) {
	n.order.Lock()
	n.mu.Lock()
	change()
	fresh := n.news
	n.news = news{}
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

// judge rules on whether the sender of h may be a member.
func (n *Node) judge(h hello) verdict {
	if reason, ok := n.refused[h.Log]; ok {
		return verdict{refused, reason}
	}
	if h.Name == n.cfg.Self.Name || h.Log == n.cfg.Self.Log {
		return duplicate(h, n.cfg.Addr)
	}
	// Rule 7: a log that has lost what it synced has forgotten its promises.
	p := n.logs[h.Log]
	if p != nil && p.Boot != h.Boot && (h.Starts <= p.Starts || h.openedAt < p.synced) {
		return verdict{restored, fmt.Sprintf("the log of %q was at position %d in start %d, but start %d found it at %d",
			h.Name, p.synced, p.Starts, h.Starts, h.openedAt)}
	}
	if rival := n.rival(h); rival != nil {
		return duplicate(h, rival.addr)
	}
	if p == nil && len(n.names) >= maxPeers {
		return verdict{tooManyPeers, fmt.Sprintf("%q already has %d peers", n.cfg.Self.Name, maxPeers)}
	}
	return verdict{ruling: welcome}
}

func duplicate(h hello, holder string) verdict {
	return verdict{duplicateName, fmt.Sprintf("%q at %s has the name or the log of the running node at %s", h.Name, h.addr, holder)}
}

// rival returns another boot, still reachable, with the name or the log in h.
func (v *view) rival(h hello) *peer {
	for _, p := range []*peer{v.names[h.Name], v.logs[h.Log]} {
		if p != nil && p.Identity != h.Identity && p.reachable() {
			return p
		}
	}
	return nil
}

// admit makes the sender of h, which judge has welcomed, the holder of its name.
func (n *Node) admit(h hello) *peer {
	p := n.logs[h.Log]
	if p == nil {
		n.makeRoom()
		p = &peer{}
		n.logs[h.Log] = p
	}
	if old := n.names[h.Name]; old != nil && old != p {
		n.publish(old) // as suspected, if it is known only from the roster
		n.dismiss(old)
		if old.stateless {
			delete(n.logs, old.Log)
		}
	}
	if p.Identity != h.Identity {
		n.dismiss(p)
		p.counter = 0
	}
	h.synced = max(h.synced, p.synced)
	p.hello, p.seen, p.left = h, true, false
	delete(n.outdated, h.Name)
	n.names[h.Name] = p
	return p
}

// announce tells the handler of a new way to p, and sends what waited for one.
func (n *Node) announce(p *peer) {
	n.releaseBacklog(p.Log, p.conn)
	n.publish(p)
	p.beatAt = n.now.Load()
	n.news.beats = append(n.news.beats, p.Identity)
	n.rouse()
	for _, m := range n.missing { // the new link may lead to them
		n.recall(m)
	}
}

func (v *view) makeRoom() {
	for log, p := range v.logs {
		if len(v.logs) < maxPeers {
			return
		}
		if !v.isMember(p) && !p.reachable() {
			delete(v.logs, log)
		}
	}
}

// lose takes a closed connection out of the view. Its peer is suspected at
// once, unless another connection has taken over.
func (n *Node) lose(c *conn) {
	lost := false
	n.update(func() {
		delete(n.conns, c)
		if p := n.logs[c.peer.Log]; p != nil && p.conn == c {
			p.conn = nil
			p.left = errors.Is(c.cause, errLeft) || c.wire == 1 && p.leaving && errors.Is(c.cause, errGoodbye)
			n.rouse() // to redial, and to search
			lost = n.isMember(p) && !p.leaving
			n.publish(p)
		}
	})
	switch {
	case n.closed():
	case errors.Is(c.cause, errMalformed), errors.Is(c.cause, errRejected):
		n.warn.Warn("dropped a link that carried bad data", c.peer.Name, c.cause)
	case lost && !errors.Is(c.cause, errGoodbye):
		n.warn.Warn("lost the link to a peer", c.peer.Name, c.cause)
	default:
		n.log.Debug("link closed", "peer", c.peer.Name, "cause", c.cause)
	}
}

// Peers returns the holder of each name, sorted by name. One that is known only
// from the roster is Suspected, and the handler has not heard of it.
func (n *Node) Peers() []Peer {
	n.mu.RLock()
	defer n.mu.RUnlock()
	peers := make([]Peer, 0, len(n.names))
	for _, p := range n.names {
		peers = append(peers, p.public())
	}
	slices.SortFunc(peers, func(a, b Peer) int { return cmp.Compare(a.Name, b.Name) })
	return peers
}

// Refuse drops a log from the view for good. When it next dials, which it does
// on losing its link, its handler's Fatal is given the reason.
func (n *Node) Refuse(log uint64, reason string) {
	n.mu.Lock()
	defer n.mu.Unlock()
	n.refused[log] = reason
	n.releaseBacklog(log, nil)
	for c := range n.conns {
		if c.peer.Log == log {
			c.close(ErrRefused)
		}
	}
	if p := n.logs[log]; p != nil {
		n.dismiss(p)
		delete(n.logs, log)
	}
}

// Forget drops a log from the view and stops redialling it, until it makes a
// new link. If it already has, nothing happens, and Forget reports false.
func (n *Node) Forget(log uint64) bool {
	n.mu.Lock()
	defer n.mu.Unlock()
	p := n.logs[log]
	if p != nil && p.reachable() {
		return false
	}
	n.releaseBacklog(log, nil)
	if p != nil && n.isMember(p) {
		n.dismiss(p)
		delete(n.expected, p.Name)
	}
	if p != nil && p.stateless { // it has no directory to restore
		delete(n.logs, log)
	}
	return true
}

func (n *Node) noteOutdated(name string) {
	n.mu.Lock()
	defer n.mu.Unlock()
	if len(n.outdated) < maxPeers {
		n.outdated[name] = true
	}
}

// Outdated reports whether this node is stateless, and the named member speaks
// only version 1. Such a member is no peer.
func (n *Node) Outdated(name string) bool {
	n.mu.RLock()
	defer n.mu.RUnlock()
	return n.outdated[name]
}
