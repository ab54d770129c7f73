// Package gossip runs hashicorp/memberlist on a port that links can share.
// Package membership is its public face, and says what it promises.
package gossip

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"net"
	"slices"
	"sync"
	"time"

	"github.com/hashicorp/go-hclog"
	"github.com/hashicorp/memberlist"

	"github.com/nbac/nbac/internal/network/greet"
	"github.com/nbac/nbac/internal/network/throttle"
)

// Config describes the local node. See membership.Config.
type Config struct {
	Name, Listen, Advertise string
	Peers                   []string
	Secrets                 [][]byte
	Insecure, WAN           bool
	Ephemeral               bool // see Member
	Logger                  hclog.Logger
	OnChange                func(Member)
	Share                   func(net.Conn)
	Cut                     func(name string) bool
}

// Member is a node of the cluster.
type Member struct {
	Name  string
	Addr  string // as it advertises it
	Boot  uint64 // random, and new at each start
	Alive bool
	// An Ephemeral member never restarts, so it is forgotten when it dies.
	Ephemeral bool
}

// Node is the local member. It is safe for concurrent use.
type Node struct {
	cfg       Config
	self      Member
	scale     time.Duration // stretches every interval
	log       hclog.Logger
	warn      *throttle.Logger
	keyring   *memberlist.Keyring // nil without secrets
	transport *transport
	list      *memberlist.Memberlist // set by Start

	ctx     context.Context // ends at Close
	cancel  context.CancelFunc
	running sync.WaitGroup
	control sync.Mutex    // serializes Start, SetSecrets and Close
	changed chan struct{} // boots has news for the view

	mu      sync.Mutex
	boots   map[string]boot      // those that gossip holds alive, by gossip name
	members map[string]Member    // the view, by name
	known   map[string]string    // addresses to rejoin, by name
	checks  map[string]time.Time // when each contested name is next looked into
	probes  probeWatch
}

// New checks cfg and binds the port. The node is silent until Start.
func New(cfg Config) (*Node, error) {
	greeter, err := greet.New(greet.Config{Service: greet.Gossip, Name: cfg.Name, Secrets: cfg.Secrets, Cut: cfg.Cut})
	if err != nil {
		return nil, err
	}
	for _, addr := range cfg.Peers {
		if err := greet.CheckAddr(addr); err != nil {
			return nil, fmt.Errorf("the peer %q must be one host:port: %w", addr, err)
		}
	}
	cfg.Peers = slices.Clone(cfg.Peers)
	if cfg.Logger == nil {
		cfg.Logger = hclog.NewNullLogger()
	}
	n := &Node{
		cfg: cfg, scale: 1, log: cfg.Logger, warn: throttle.New(cfg.Logger), changed: make(chan struct{}, 1),
		boots: map[string]boot{}, members: map[string]Member{}, known: map[string]string{}, checks: map[string]time.Time{},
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
	n.self = Member{Name: cfg.Name, Addr: port.advertised, Boot: rand.Uint64(), Alive: true, Ephemeral: cfg.Ephemeral}
	n.members[cfg.Name] = n.self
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
	case n.list != nil:
		return errors.New("already started")
	}
	n.noteProbe(time.Now()) // the first comes a whole interval from now, or later
	list, err := memberlist.Create(n.gossipConfig())
	if err != nil {
		return fmt.Errorf("start gossip: %w", err)
	}
	n.list = list
	n.running.Go(n.transport.readPackets)
	n.running.Go(func() { greet.Serve(n.ctx, n.transport.tcp, n.transport.accept) })
	n.running.Go(n.keepView)
	n.running.Go(n.keepJoined)
	return nil
}

// Addr returns the host and port that this node advertises.
func (n *Node) Addr() string { return n.self.Addr }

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
// last call of OnChange and Share. That can take one probe interval if a member
// has just died. To its peers the node has crashed.
func (n *Node) Close() error {
	n.control.Lock()
	open := n.ctx.Err() == nil
	n.cancel()
	var err error
	if open && n.list != nil {
		err = n.list.Shutdown()
		ends := n.probeEnds()
		n.running.Go(func() { time.Sleep(time.Until(ends)) })
	}
	n.transport.close()
	n.control.Unlock()
	n.running.Wait()
	return err
}
