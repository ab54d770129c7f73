package link

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"net"
	"slices"
	"sync"
	"sync/atomic"

	"github.com/hashicorp/go-hclog"

	"github.com/nbac/nbac/internal/network/greet"
	"github.com/nbac/nbac/internal/network/relay"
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

	own     localNode
	opener  opener
	traffic traffic
	splices atomic.Int64 // It counts the links of others that pass through this node.

	// order is held while the view changes and the handler hears of it. No method
	// that the handler may call takes it, so whoever holds a lock that the handler
	// is waiting for may call them too.
	order sync.Mutex

	mu         sync.RWMutex
	conns      map[*conn]bool
	view       view
	connector  connector
	dialCheck  dialCheck
	mimicUntil uint64 // Gossip speaks so that version 1 understands until this tick; 0 if it does not.
}

// New checks cfg and returns a Node that does nothing until Start.
func New(cfg Config) (*Node, error) {
	if len(cfg.Offers) > MaxOffers {
		return nil, fmt.Errorf("a node's offers may have %d bytes, not %d", MaxOffers, len(cfg.Offers))
	}
	var needs greet.Version
	if cfg.Stateless {
		needs = greet.WithCards
	}
	greeter, err := greet.New(greet.Config{
		Service: greet.Link, Name: cfg.Self.Name, Cluster: cfg.Cluster, Secrets: cfg.Secrets, TLS: cfg.TLS, Needs: needs, Cut: cfg.Cut,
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
		own: localNode{first: cfg.card(), synced: cfg.Synced}, conns: map[*conn]bool{}, view: newView(cfg),
	}
	if cfg.Idle > 0 {
		n.term = uint64(cfg.Idle / n.clock.period)
	}
	n.own.offers.Store(&ownOffers{short: cfg.Offers, full: cfg.Offers})
	n.opener = opener{greeter, n.clock, &n.own}
	n.connector = connector{
		view: &n.view, clock: n.clock, dialer: newDialer(cfg), due: make(chan struct{}, 1),
		finder:   relay.NewFinder(relay.Process{Name: cfg.Self.Name, Boot: cfg.Self.Boot}, neighbors{&n.connector}),
		backlogs: backlogs{byLog: map[uint64][]heldFrame{}, dropped: &n.traffic.dropped},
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
	n.connector.wake()
	n.running.Go(func() { n.clock.run(n.ctx.Done(), &n.mu, n.tick) })
	n.running.Go(n.keepConnecting)
	return nil
}

// tick returns how many ticks may pass before the next call. It never waits for
// the handler or the network, so heartbeats go on whatever those do.
func (n *Node) tick(w waking) uint64 {
	connecting := n.connector.pass(w)
	everyTick := false
	for c := range n.conns {
		m := n.view.linkedBy(c)
		gossipWatches := m != nil && m.holder.standing.Listed && n.connector.datagramsWork
		if m != nil && w.idleBeat {
			n.restIfIdle(c, gossipWatches, w.now)
		}
		if c.tick(w, gossipWatches) {
			everyTick = true
		}
		if m != nil && c.failing() {
			n.view.pending[m] = true
			n.connector.wake()
		}
	}
	if w.idleBeat {
		n.dialCheck.again(&n.connector)
	}
	if n.mimicUntil != 0 && w.now >= n.mimicUntil {
		n.mimicUntil = 0
		n.cfg.Gossip.Mimic(false)
	}
	switch {
	case everyTick:
		return 1
	case connecting || len(n.conns) > 0:
		return dozeTicks
	}
	return idleBeatTicks
}

func (n *Node) restIfIdle(c *conn, gossipWatches bool, now uint64) {
	n.mimicFor(c)
	if !gossipWatches { // Nothing else would tell of the peer's death.
		c.keep(now, wantTicks)
	}
	if c.over(now, c.wire.ClosesIdleLinks() && !c.silent()) {
		n.connector.rest(c)
	}
}

// mimicFor has gossip leave out this node's card for a while, if c's peer could not read it.
func (n *Node) mimicFor(c *conn) {
	if c.wire.HasCards() {
		return
	}
	if n.mimicUntil == 0 {
		n.cfg.Gossip.Mimic(true)
	}
	n.mimicUntil = n.clock.now() + mimicTicks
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
		Links: len(n.conns), Dials: n.connector.dialer.begun, Searches: n.connector.searches, Relaying: int(n.splices.Load()),
	}
}

// SetSecrets replaces the secrets. Links that are up stay up.
func (n *Node) SetSecrets(secrets [][]byte) error { return n.opener.greeter.SetSecrets(secrets) }

// fail tells the handler, once, that this node must stop. It makes no new link
// from then on.
func (n *Node) fail(kind error, peer, reason string) {
	n.order.Lock()
	defer n.order.Unlock()
	n.mu.Lock()
	first := !n.connector.retired
	n.connector.retired = true
	n.mu.Unlock()
	if first && !n.closed() {
		n.cfg.Gossip.Retire()
		n.handler.Fatal(fmt.Errorf("%w: %q says: %s", kind, peer, reason))
	}
}

// Close tries briefly to deliver what is queued, and returns once every
// goroutine and every call of the handler has ended.
func (n *Node) Close() {
	if n.enter() {
		n.await(flushTicks, func() bool { return !n.connector.awaitsLinks() })
		n.running.Done()
	}
	n.mu.Lock()
	n.cancel()
	conns := slices.Collect(maps.Keys(n.conns))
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
