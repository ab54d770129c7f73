// Package gossip runs hashicorp/memberlist on a port that links can share.
// Package membership is its public face, and says what it promises.
//
// It decides nothing about who is alive. It reports what it hears to a
// liveness.Table, which it keeps for the links too, and asks the boots that the
// table wants asked.
package gossip

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"net"
	"net/netip"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/hashicorp/go-hclog"
	"github.com/hashicorp/memberlist"

	"github.com/nbac/nbac/internal/liveness"
	"github.com/nbac/nbac/internal/network/greet"
	"github.com/nbac/nbac/internal/network/throttle"
)

// Config describes the local node. See membership.Config for the first fields.
type Config struct {
	Name, Listen, Advertise string
	Peers                   []string
	Secrets                 [][]byte
	Insecure, WAN           bool
	Logger                  hclog.Logger
	OnChange                func(Member)
	Share                   func(net.Conn)
	Cut                     func(name string) bool

	// Cluster, if set, refuses the streams of members that name another.
	Cluster string
	// Card and Ephemeral are as in Member.
	Card      string
	Ephemeral bool
	// ReadCard is required with a Card. It returns the number by which links know
	// a boot, and whether that boot may be in this node's cluster.
	ReadCard func(card string) (boot uint64, ours bool)
	// OnNews is OnChange for the links. It is called whenever anything is learned
	// of a name, with the boot that has the best claim to it. If gossip knows of
	// none, only Name is set.
	OnNews func(Member, liveness.Boot)
	// Pulse rides on each answer to a probe, and comes to the prober's OnPulse.
	// Neither may block.
	Pulse   func() uint64
	OnPulse func(from Member, pulse uint64)
	// Lookup is for tests, in place of net.Resolver.LookupNetIP.
	Lookup func(ctx context.Context, network, host string) ([]netip.Addr, error)
}

// Member is a node of the cluster.
type Member struct {
	Name  string
	Addr  string // as it advertises it
	Boot  uint64 // random, and new at each start
	Alive bool
	// Card is opaque, and at most MaxCard bytes. Members that have one tell each
	// other at once when they join, change or close.
	Card string
	// An Ephemeral member, which needs a card, is forgotten when it dies.
	Ephemeral bool
}

// Node is the local member. It is safe for concurrent use.
type Node struct {
	cfg       Config
	scale     time.Duration // stretches every interval
	log       hclog.Logger
	warn      *throttle.Logger
	keyring   *memberlist.Keyring // nil without secrets
	transport *transport
	list      atomic.Pointer[memberlist.Memberlist] // set by Start

	ctx     context.Context // ends at Close
	cancel  context.CancelFunc
	running sync.WaitGroup
	control sync.Mutex // serializes Start, SetSecrets, Close and changes to list
	started time.Time  // the origin of the table's clock

	// Each of these wakes one goroutine.
	changed chan struct{} // The directory has news.
	posted  chan struct{} // The outbox has a profile to send.
	deaths  chan struct{} // The outbox has deaths to tell of.
	joined  chan struct{} // A node that was alone has joined.

	// answers counts the datagrams that have come in reply to this node's.
	answers atomic.Uint64

	mu        sync.Mutex
	self      profile
	directory directory
	outbox    outbox
	joins     throttle.Budget
	probes    probeWatch
}

// New checks cfg and binds the port. The node is silent until Start.
func New(cfg Config) (*Node, error) {
	greeter, err := greet.New(greet.Config{Service: greet.Gossip, Name: cfg.Name, Cluster: cfg.Cluster, Secrets: cfg.Secrets, Cut: cfg.Cut})
	if err != nil {
		return nil, err
	}
	cfg.Peers, err = greet.TidyPeers(cfg.Peers)
	if err != nil {
		return nil, err
	}
	if cfg.Logger == nil {
		cfg.Logger = hclog.NewNullLogger()
	}
	n := &Node{
		cfg: cfg, scale: 1, log: cfg.Logger, warn: throttle.New(cfg.Logger),
		changed: make(chan struct{}, 1), posted: make(chan struct{}, 1),
		deaths: make(chan struct{}, 1), joined: make(chan struct{}, 1),
		outbox: outbox{dead: map[liveness.Boot]bool{}}, started: time.Now(),
	}
	if cfg.WAN {
		n.scale = 5
	}
	if len(cfg.Secrets) > 0 {
		n.keyring = &memberlist.Keyring{}
		if err := installKeys(n.keyring, cfg.Secrets); err != nil {
			return nil, err
		}
	}
	port, err := bind(cfg)
	if err != nil {
		return nil, err
	}
	self := Member{Name: cfg.Name, Addr: port.advertised, Boot: rand.Uint64(), Alive: true, Card: cfg.Card, Ephemeral: cfg.Ephemeral}
	n.self = profile{Member: self, at: port.public, serial: 1}
	n.directory = newDirectory(n.self, cfg.ReadCard, n.scale*probeInterval)
	n.ctx, n.cancel = context.WithCancel(context.Background())
	n.transport = newTransport(n, port, greeter)
	return n, nil
}

// Start begins to gossip and to join the peers, and does not wait for them.
func (n *Node) Start() error {
	n.control.Lock()
	defer n.control.Unlock()
	switch {
	case n.ctx.Err() != nil:
		return net.ErrClosed
	case n.list.Load() != nil:
		return errors.New("already started")
	}
	n.noteProbe(time.Now()) // the first comes a whole interval from now, or later
	if err := n.createList(); err != nil {
		return err
	}
	n.running.Go(n.transport.readPackets)
	n.running.Go(func() { greet.Serve(n.ctx, n.transport.tcp, n.transport.accept) })
	n.running.Go(n.keepReviewing)
	n.running.Go(n.keepJoined)
	n.running.Go(n.keepTelling)
	n.running.Go(n.keepTellingDeaths)
	n.running.Go(n.catchUp)
	if _, err := netip.ParseAddrPort(n.Addr()); err != nil {
		n.running.Go(n.followName)
	}
	return nil
}

func (n *Node) createList() error {
	list, err := memberlist.Create(n.gossipConfig())
	if err != nil {
		return fmt.Errorf("start gossip: %w", err)
	}
	n.list.Store(list)
	return nil
}

// Addr returns the host and port that this node advertises.
func (n *Node) Addr() string { return n.transport.advertised }

// Seeds returns Config.Peers, tidied.
func (n *Node) Seeds() []string { return slices.Clone(n.cfg.Peers) }

// SetSecrets replaces the secrets. To rotate one with no gap, go round the
// cluster three times: add the new secret last, move it first, drop the old.
func (n *Node) SetSecrets(secrets [][]byte) error {
	n.control.Lock()
	defer n.control.Unlock()
	if err := n.transport.greeter.SetSecrets(secrets); err != nil {
		return err
	}
	return installKeys(n.keyring, secrets)
}

// Close frees the port, and waits for the node's goroutines, and so for the
// last call of OnChange and Share. That can take a probe interval, or three
// with a card, if a member has just died. A node with no card has, to its
// peers, crashed.
func (n *Node) Close() error {
	n.control.Lock()
	open := n.ctx.Err() == nil && n.list.Load() != nil
	if open && n.cfg.Card != "" {
		n.sayFarewell()
	}
	n.cancel()
	var err error
	if open {
		err = n.list.Load().Shutdown()
		ends := n.probeEnds()
		n.running.Go(func() { time.Sleep(time.Until(ends)) })
	}
	n.transport.close()
	n.control.Unlock()
	n.running.Wait()
	return err
}
