// Package membership keeps a view of which nodes of a cluster are alive. It is
// hashicorp/memberlist with the sharp edges taken off:
//
//   - A crash is noticed in about a second.
//   - A restart is always noticed, however quick, also at a new address.
//   - A partition heals by itself.
//   - Peers may be host names, and need not be up yet.
//   - One secret encrypts and authenticates everything, and can be rotated.
//   - A wrong secret, a duplicate name or an incompatible version is logged in
//     those words on both sides. Otherwise the log is quiet.
//
// The view is a suspicion, not a fact: a stalled node is held dead until it
// speaks again, and two nodes may disagree. Rest nothing on it but liveness.
package membership

import (
	"net"

	"github.com/hashicorp/go-hclog"

	"github.com/nbac/nbac/internal/network/gossip"
)

// Config describes the local node. Only Name and Listen are required.
type Config struct {
	// Name is unique in the cluster, and at most 255 bytes.
	Name string
	// Listen is the host and port to bind, for both TCP and UDP. Port 0 picks one.
	Listen string
	// Advertise is the host, with a port if it differs, at which peers reach
	// this node. It defaults to Listen, or to an address of this machine if
	// Listen names every interface. A host name need not resolve yet.
	Advertise string
	// Peers are the host and port of any members. They may be down or include
	// this node. A host name stands for all its addresses, and is resolved anew
	// for as long as the node runs.
	Peers []string
	// Secrets have at least 16 bytes each. The first is used to speak, and all
	// are accepted. One is required off loopback, unless Insecure is set.
	Secrets  [][]byte
	Insecure bool
	// WAN makes detection five times as patient.
	WAN bool
	// Logger defaults to none.
	Logger hclog.Logger

	// OnChange is called, from one goroutine, when another member appears,
	// dies, returns or restarts. Changes that come while it runs are merged.
	// It must not call Close.
	OnChange func(Member)
	// Share, if set, is given each TCP connection that does not start with the
	// byte 0xB1, so that another protocol can use the port. It should return
	// once it has authenticated the peer: until then the connection may be
	// closed to make room for newer ones.
	Share func(net.Conn)
	// Cut is for tests: what is sent to a member vanishes while it returns true.
	Cut func(name string) bool
}

// Member is a node of the cluster.
type Member struct {
	Name  string
	Addr  string // as it advertises it
	Boot  uint64 // random, and new at each start
	Alive bool
}

func memberOf(m gossip.Member) Member { return Member{m.Name, m.Addr, m.Boot, m.Alive} }

// Node is the local member. It is safe for concurrent use.
type Node struct{ gossip *gossip.Node }

// New checks cfg and binds the port. The node is silent until Start.
func New(cfg Config) (*Node, error) {
	inner := gossip.Config{
		Name: cfg.Name, Listen: cfg.Listen, Advertise: cfg.Advertise, Peers: cfg.Peers,
		Secrets: cfg.Secrets, Insecure: cfg.Insecure, WAN: cfg.WAN, Logger: cfg.Logger, Share: cfg.Share, Cut: cfg.Cut,
	}
	if cfg.OnChange != nil {
		inner.OnChange = func(m gossip.Member) { cfg.OnChange(memberOf(m)) }
	}
	g, err := gossip.New(inner)
	if err != nil {
		return nil, err
	}
	return &Node{g}, nil
}

// Start begins to gossip and to join the peers, and does not wait for them.
func (n *Node) Start() error { return n.gossip.Start() }

// Addr returns the host and port that this node advertises.
func (n *Node) Addr() string { return n.gossip.Addr() }

// Members returns the view, sorted by name: this node, and every other that it
// has seen and not forgotten, dead or alive.
func (n *Node) Members() (members []Member) {
	for _, m := range n.gossip.Members() {
		members = append(members, memberOf(m))
	}
	return members
}

// Remember adds the address of a member known from elsewhere, such as an
// earlier run. Like any member's, it is rejoined whenever that member is not
// alive, until Forget.
func (n *Node) Remember(name, addr string) { n.gossip.Remember(name, addr) }

// Forget stops rejoining a member, and drops it from the view unless it is
// alive. It may come back by itself.
func (n *Node) Forget(name string) { n.gossip.Forget(name) }

// SetSecrets replaces the secrets. To rotate one with no gap, go round the
// cluster three times: add the new secret last, move it first, drop the old.
func (n *Node) SetSecrets(secrets [][]byte) error { return n.gossip.SetSecrets(secrets) }

// Close frees the port, and waits for the node's goroutines, and so for the
// last call of OnChange and Share. That can take one probe interval if a member
// has just died. To its peers the node has crashed.
func (n *Node) Close() error { return n.gossip.Close() }
