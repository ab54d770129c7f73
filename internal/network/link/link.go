// Package link keeps one authenticated TCP connection to every peer, batches
// messages onto it, and says which peers it suspects.
//
// A message may be lost: queues are bounded, and are emptied when a connection
// breaks. The sender resends from its own state when Handler.Heartbeat says
// that the peer is alive, so a dead peer draws no traffic.
//
// Where a direct link fails, the node searches for a route through other peers
// (search.go), and they relay the link (relay.go) until it can be direct again.
package link

import (
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"net"
	"sync"
	"sync/atomic"
	"time"

	"github.com/hashicorp/go-hclog"

	"github.com/nbac/nbac/internal/network/greet"
	"github.com/nbac/nbac/internal/network/throttle"
)

// MaxMessage is the longest message, in bytes.
const MaxMessage = 64 << 20

// MaxOffers is the longest Config.Offers, in bytes.
const MaxOffers = 256

// Identity names one run of one node.
type Identity struct {
	Name   string
	Log    uint64 // random, made with the log file
	Boot   uint64 // random, made at each start
	Starts uint32 // how often the log was opened, which orders its boots
}

// Peer is what a node knows of another.
type Peer struct {
	Identity
	Addr      string
	Via       string // the first relay on the way to it; empty if its link is direct
	Synced    uint64 // how far its log had synced, from its hellos and heartbeats
	Suspected bool
	Leaving   bool
	Left      bool  // it finished draining and is gone; Suspected and Leaving are then set too
	Wire      uint8 // the version spoken with it; 0 if it is known only from the roster
	Stateless bool
	Offers    string
}

// Handler hears what a Node learns. Calls may be concurrent and may block
// briefly. They may call any method of the Node but Close.
type Handler interface {
	// Receive is given whole messages, concatenated, and valid only during the
	// call. An error drops the connection.
	Receive(from Identity, batch []byte) error
	// PeerChanged tells, in order, of a new peer, boot, log or address, or a
	// change of Leaving, Left, Suspected or Via. It precedes a boot's first message.
	PeerChanged(Peer)
	// Heartbeat says that a peer's heartbeat counter rose. It comes at each new
	// connection, and otherwise at most once a tick.
	Heartbeat(from Identity)
	// Fatal says, once, that this node must stop. The error matches ErrRestored
	// or ErrRefused.
	Fatal(error)
}

// The causes of Handler.Fatal.
var (
	ErrRestored = errors.New("the data directory was restored from an older copy")
	ErrRefused  = errors.New("a peer refuses this node's log")
)

// Config describes a Node. Only Self and Addr are required.
type Config struct {
	Self      Identity
	Addr      string   // where peers can dial this node
	Seeds     []string // dialled for as long as no link leads there
	Roster    []Peer   // peers of earlier boots; of two with one name, the later holds it
	Secrets   [][]byte // the first is shown, all are accepted
	TLS       *tls.Config
	WAN       bool
	Stateless bool          // it has no log, and links with no peer of version 1
	Offers    string        // opaque, for Peer.Offers
	OpenedAt  uint64        // the log's position as this boot found it
	Synced    func() uint64 // the log's position now
	Logger    hclog.Logger
	// Cut is for tests: what is sent to a peer vanishes while it returns true.
	Cut func(name string) bool
}

// Stats describes a Node's traffic.
type Stats struct {
	// Of what was passed to Send: the messages and their bytes that were written
	// to a connection, and the messages that were dropped instead.
	Messages, Bytes, Dropped uint64

	Searches uint64 // calls and answers sent to find routes, for any node
	Relaying int    // links between other nodes that now pass through this one
}

// Node is one end of all its links. It is safe for concurrent use.
type Node struct {
	cfg     Config
	period  time.Duration // of a tick
	greeter *greet.Greeter
	log     hclog.Logger
	warn    *throttle.Logger
	handler Handler // set by Start

	ctx     context.Context // ends at Close
	cancel  context.CancelFunc
	running sync.WaitGroup
	settled chan struct{}

	now                      atomic.Uint64 // ticks so far, which is also the heartbeat counter
	awakeUntil               atomic.Uint64 // the tick before which the clock does not doze
	dozing                   atomic.Bool
	roused                   chan struct{}
	leaving, left, failed    atomic.Bool
	messages, bytes, dropped atomic.Uint64
	searches                 atomic.Uint64
	splices                  atomic.Int64

	// order is held while the view changes and the handler hears of it. No
	// exported method takes it, so the handler may call them, and so may
	// whoever holds a lock that the handler is waiting for.
	order sync.Mutex

	mu      sync.RWMutex
	conns   map[*conn]bool
	waiting map[uint64]*backlog // by log
	view
	dialer
	search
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
		cfg: cfg, period: lanTick, greeter: greeter, log: cfg.Logger, warn: throttle.New(cfg.Logger),
		settled: make(chan struct{}), roused: make(chan struct{}, 1), conns: map[*conn]bool{}, waiting: map[uint64]*backlog{},
		view: newView(cfg.Self, cfg.Roster), dialer: newDialer(cfg), search: newSearch(cfg.Self),
	}
	if cfg.WAN {
		n.period = wanTick
	}
	n.now.Store(1)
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
	if len(n.untried) == 0 {
		close(n.settled)
	}
	n.rouse()
	n.redial()
	n.running.Go(n.keepTime)
	return nil
}

// Accept takes over a connection that a peer dialled, and returns when its
// handshake has ended.
func (n *Node) Accept(raw net.Conn) {
	if !n.enter() {
		_ = raw.Close()
		return
	}
	defer n.running.Done()
	n.handshake(raw, raw.RemoteAddr().String(), n.accept)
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
	return Stats{
		Messages: n.messages.Load(), Bytes: n.bytes.Load(), Dropped: n.dropped.Load(),
		Searches: n.searches.Load(), Relaying: int(n.splices.Load()),
	}
}

// SetSecrets replaces the secrets. Links that are up stay up.
func (n *Node) SetSecrets(secrets [][]byte) error { return n.greeter.SetSecrets(secrets) }

// SetLeaving sets what peers see as Peer.Leaving.
func (n *Node) SetLeaving(leaving bool) {
	n.leaving.Store(leaving)
	n.mu.RLock()
	defer n.mu.RUnlock()
	for c := range n.conns {
		c.beat()
	}
}

// SetLeft makes Close tell the peers that this node has left for good.
func (n *Node) SetLeft() { n.left.Store(true) }

// fail tells the handler, once, that this node must stop. It makes no new link
// from then on.
func (n *Node) fail(kind error, peer, reason string) {
	n.order.Lock()
	defer n.order.Unlock()
	if !n.closed() && !n.failed.Swap(true) {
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
	patience, cancel := context.WithTimeout(context.Background(), n.ticks(flushTicks))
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
