package link

import (
	"context"
	"errors"
	"fmt"
	"net"
	"sync"

	"github.com/hashicorp/go-hclog"

	"github.com/nbac/nbac/internal/network/greet"
	"github.com/nbac/nbac/internal/network/throttle"
)

// Node is one end of all its links. It joins parts that each own their state,
// runs their goroutines, and tells the handler. It is safe for concurrent use.
type Node struct {
	cfg     Config
	clock   *clock
	term    uint64 // ticks for which a link is kept after data
	log     hclog.Logger
	warn    *throttle.Logger
	handler Handler // set by Start

	ctx     context.Context // ends at Close
	cancel  context.CancelFunc
	running sync.WaitGroup

	own     standing
	porter  porter
	relay   relay
	traffic traffic

	// order is held while the view changes and the handler hears of it. No method
	// that the handler may call takes it, so whoever holds a lock that the handler
	// is waiting for may call them too.
	order sync.Mutex

	mu        sync.RWMutex
	conns     map[*conn]bool
	view      view
	grapevine grapevine
	tender    tender
}

// New checks cfg and returns a Node that does nothing until Start.
func New(cfg Config) (*Node, error) {
	if len(cfg.Offers) > MaxOffers {
		return nil, fmt.Errorf("a node's offers may have %d bytes, not %d", MaxOffers, len(cfg.Offers))
	}
	var needs byte
	if cfg.Stateless {
		needs = 2
	}
	greeter, err := greet.New(greet.Config{
		Service: greet.Link, Name: cfg.Self.Name, Secrets: cfg.Secrets, TLS: cfg.TLS, Needs: needs, Cut: cfg.Cut,
	})
	if err != nil {
		return nil, err
	}
	for _, addr := range append([]string{cfg.Addr}, cfg.Seeds...) {
		if err := greet.CheckAddr(addr); err != nil {
			return nil, err
		}
	}
	if cfg.Logger == nil {
		cfg.Logger = hclog.NewNullLogger()
	}
	if cfg.Synced == nil {
		cfg.Synced = func() uint64 { return cfg.OpenedAt }
	}
	n := &Node{
		cfg: cfg, clock: newClock(cfg.WAN), term: restTicks, log: cfg.Logger, warn: throttle.New(cfg.Logger),
		own: standing{first: cfg.card(), synced: cfg.Synced}, conns: map[*conn]bool{},
		view: newView(cfg.card(), cfg.Roster), grapevine: grapevine{gossip: cfg.Gossip},
	}
	if cfg.Idle > 0 {
		n.term = uint64(cfg.Idle / n.clock.period)
	}
	n.porter = porter{greeter, n.clock, &n.own}
	n.relay = relay{porter: &n.porter, running: &n.running}
	n.tender = tender{
		view: &n.view, clock: n.clock, grapevine: &n.grapevine, dialer: newDialer(cfg), search: newSearch(cfg.Self),
		backlogs: backlogs{byLog: map[uint64]*backlog{}, dropped: &n.traffic.dropped}, due: make(chan struct{}, 1),
	}
	n.ctx, n.cancel = context.WithCancel(context.Background())
	return n, nil
}

// Start begins to dial, and lets Accept take connections.
func (n *Node) Start(h Handler) error {
	n.mu.Lock()
	defer n.mu.Unlock()
	switch {
	case h == nil:
		return errors.New("a handler is required")
	case n.closed():
		return net.ErrClosed
	case n.handler != nil:
		return errors.New("already started")
	}
	n.handler = h
	n.clock.rouse(redialTicks)
	n.tender.wake()
	n.running.Go(func() { n.clock.run(n.ctx.Done(), &n.mu, n.tick) })
	n.running.Go(n.keepTending)
	return nil
}

// tick returns how many ticks may pass before the next call. It never waits for
// the handler or the network, so heartbeats go on whatever those do.
func (n *Node) tick(w waking) uint64 {
	n.grapevine.pass(w.now)
	fast := false
	for c := range n.conns {
		m := n.view.linkedBy(c)
		watched := m != nil && n.grapevine.watches(m, w.now)
		if m != nil && w.idleBeat {
			n.restIfIdle(c, watched, w.now)
		}
		if fast = c.tick(w, watched) || fast; m != nil && c.failing() {
			n.view.open[m] = true
		}
	}
	switch tending := n.tender.pass(w); {
	case fast:
		return 1
	case tending || len(n.conns) > 0:
		return dozeTicks
	}
	return idleBeatTicks
}

func (n *Node) restIfIdle(c *conn, gossipWatches bool, now uint64) {
	if c.wire == 1 {
		n.grapevine.mimic(now)
	}
	if !gossipWatches { // it would have to take over
		c.keep(now, forgiveTicks)
	}
	if c.over(now, c.wire > 1 && !c.silent()) {
		n.tender.rest(c)
	}
}

// enter makes Close wait for the caller, unless the node is not running.
func (n *Node) enter() bool {
	n.mu.RLock()
	defer n.mu.RUnlock()
	if n.handler == nil || n.closed() {
		return false
	}
	n.running.Add(1)
	return true
}

func (n *Node) closed() bool { return n.ctx.Err() != nil }

// Stats returns the totals so far.
func (n *Node) Stats() Stats {
	n.mu.RLock()
	defer n.mu.RUnlock()
	return Stats{
		Messages: n.traffic.messages.Load(), Bytes: n.traffic.bytes.Load(), Dropped: n.traffic.dropped.Load(),
		Links: len(n.conns), Dials: n.tender.dialer.begun, Searches: n.tender.searches, Relaying: int(n.relay.splices.Load()),
	}
}

// SetSecrets replaces the secrets. Links that are up stay up.
func (n *Node) SetSecrets(secrets [][]byte) error { return n.porter.greeter.SetSecrets(secrets) }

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

// fail tells the handler, once, that this node must stop. It makes no new link
// from then on.
func (n *Node) fail(kind error, peer, reason string) {
	n.order.Lock()
	defer n.order.Unlock()
	n.mu.Lock()
	first := !n.tender.retired
	n.tender.retired = true
	n.mu.Unlock()
	if first && !n.closed() {
		n.cfg.Gossip.Retire()
		n.handler.Fatal(fmt.Errorf("%w: %q says: %s", kind, peer, reason))
	}
}

// Close tries briefly to deliver what is queued, and returns once every
// goroutine and every call of the handler has ended.
func (n *Node) Close() {
	n.mu.Lock()
	n.cancel()
	conns := make([]*conn, 0, len(n.conns))
	for c := range n.conns {
		conns = append(conns, c)
	}
	n.mu.Unlock()

	// Each writer now empties its queue and says goodbye, and the peer hangs up.
	patience, cancel := context.WithTimeout(context.Background(), n.clock.ticks(flushTicks))
	defer cancel()
	for _, c := range conns {
		select {
		case <-c.done:
		case <-patience.Done():
			c.close(net.ErrClosed)
		}
	}
	n.running.Wait()
}
