package link

import (
	"context"
	"errors"
	"fmt"
	"net"
	"sync"
	"sync/atomic"

	"github.com/hashicorp/go-hclog"

	"github.com/nbac/nbac/internal/network/greet"
	"github.com/nbac/nbac/internal/network/throttle"
)

// Node is one end of all its links. It is safe for concurrent use.
type Node struct {
	cfg     Config
	clock   *clock
	idle    uint64 // ticks for which a link is kept after data
	greeter *greet.Greeter
	log     hclog.Logger
	warn    *throttle.Logger
	handler Handler // set by Start

	ctx      context.Context // ends at Close
	cancel   context.CancelFunc
	running  sync.WaitGroup
	untended chan struct{}

	leaving, left, failed    atomic.Bool
	messages, bytes, dropped atomic.Uint64
	splices                  atomic.Int64

	// order is held while the view changes and the handler hears of it. No method
	// that the handler may call takes it, so whoever holds a lock that the handler
	// is waiting for may call them too.
	order sync.Mutex

	mu         sync.RWMutex
	conns      map[*conn]bool
	view       view
	dialer     dialer
	search     search
	backlogs   backlogs
	searches   uint64
	beatDue    bool   // peers with no link are owed heartbeats
	probedAt   uint64 // the tick at which one of gossip's probes was last answered
	mimicUntil uint64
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
		cfg: cfg, clock: newClock(cfg.WAN), idle: restTicks, greeter: greeter, log: cfg.Logger, warn: throttle.New(cfg.Logger),
		untended: make(chan struct{}, 1), conns: map[*conn]bool{},
		view: newView(cfg.card(), cfg.Roster), dialer: newDialer(cfg), search: newSearch(cfg.Self),
	}
	if cfg.Idle > 0 {
		n.idle = uint64(cfg.Idle / n.clock.period)
	}
	n.backlogs = backlogs{byLog: map[uint64]*backlog{}, dropped: &n.dropped}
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
	n.clock.rouse()
	n.wakeTender()
	n.running.Go(func() { n.clock.run(n.ctx.Done(), n.tick) })
	n.running.Go(n.keepTending)
	return nil
}

// tick lets step ticks pass, and reports whether some link wants the very next.
// It never waits for the handler or the network, so heartbeats go on whatever
// those do.
func (n *Node) tick(now, step uint64, idleBeat bool) (wanted bool) {
	n.mu.Lock()
	defer n.mu.Unlock()
	for c := range n.conns {
		if idleBeat {
			n.restIfIdle(c, now)
		}
		if wanted = c.tick(now, step, idleBeat) || wanted; c.failing() && n.view.held(c.peer.Log) != nil {
			n.view.member(c.peer.Name)
		}
	}
	n.backlogs.expire(now)
	if idleBeat {
		n.beatDue = true
		if n.search.expire(now); now >= n.mimicUntil {
			n.mimic(0)
		}
	}
	if idleBeat || len(n.view.open)+len(n.dialer.line) > 0 {
		n.wakeTender()
	}
	return wanted
}

// Accept takes over a connection that a peer dialled, and returns when its
// handshake has ended.
func (n *Node) Accept(raw net.Conn) {
	if !n.enter() {
		_ = raw.Close()
		return
	}
	defer n.running.Done()
	_, _ = n.handshake(&watchedConn{Conn: raw}, raw.RemoteAddr().String(), n.accept) // which logs its failure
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
		Messages: n.messages.Load(), Bytes: n.bytes.Load(), Dropped: n.dropped.Load(),
		Links: len(n.conns), Dials: n.dialer.begun, Searches: n.searches, Relaying: int(n.splices.Load()),
	}
}

// SetSecrets replaces the secrets. Links that are up stay up.
func (n *Node) SetSecrets(secrets [][]byte) error { return n.greeter.SetSecrets(secrets) }

// SetLeaving sets what peers see as Peer.Leaving.
func (n *Node) SetLeaving(leaving bool) {
	n.mu.Lock()
	defer n.mu.Unlock()
	n.leaving.Store(leaving)
	n.reissueCard()
	for c := range n.conns {
		c.beat()
	}
}

// SetLeft tells the peers that this node has finished draining, and is about to close.
func (n *Node) SetLeft() {
	n.mu.Lock()
	defer n.mu.Unlock()
	n.left.Store(true)
	n.reissueCard()
}

func (n *Node) reissueCard() {
	c := n.cfg.card()
	c.leaving, c.left = n.leaving.Load(), n.left.Load()
	n.cfg.Gossip.SetCard(c.encode())
}

// fail tells the handler, once, that this node must stop. It makes no new link
// from then on.
func (n *Node) fail(kind error, peer, reason string) {
	n.order.Lock()
	defer n.order.Unlock()
	if !n.closed() && !n.failed.Swap(true) {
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
