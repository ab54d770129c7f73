// Package link carries messages between members, and says which it suspects.
//
// Gossip tells it who the members are (view.go, member.go, admit.go). A link, one
// authenticated TCP connection, is made when there is something to send
// (connector.go, hello.go, handshake.go), and closed when it has long been idle
// (lease.go). While it is in use, its silence is a sharper detector than gossip
// (silence.go). The package only reports such evidence: package liveness gives
// the verdict. Where a direct link fails, package relay finds a route through
// other peers (seek.go), until the link can be direct again.
//
// A message may be lost: queues are bounded, and are emptied when a connection
// breaks. The sender resends from its own state when Handler.Heartbeat says
// that the peer is alive, so a dead peer draws no traffic.
package link

import (
	"crypto/tls"
	"errors"
	"time"

	"github.com/hashicorp/go-hclog"
)

// MaxMessage is the longest message, in bytes.
const MaxMessage = 64 << 20

// The longest offers, in bytes: those that a card carries, and those that only a link does.
const (
	MaxOffers     = 256
	MaxFullOffers = 128 << 10
)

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
	Build     Build // zero before version 3
	Stateless bool
	Offers    string
}

// Build describes the program that a peer runs.
type Build struct {
	Version   string
	Wire, Log uint8 // The newest versions of each that it knows.
}

// Handler hears what a Node learns. Calls may be concurrent and may block
// briefly. They may call any method of the Node but Close.
type Handler interface {
	// Receive is given whole messages, concatenated, and valid only during the
	// call. An error drops the connection.
	Receive(from Identity, batch []byte) error
	// PeerChanged tells, in order, of a new peer, boot, log or address, or a
	// change of Leaving, Left, Suspected, Via or Offers. It precedes a boot's first message.
	PeerChanged(Peer)
	// Heartbeat says that a peer's heartbeat counter rose. It comes at each new
	// link and at the end of a suspicion, and otherwise at most once a tick. For a
	// trusted peer with no link in use it comes in turn, for a few of them each second.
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

// Config describes a Node. Only Self, Addr and Gossip are required.
type Config struct {
	Self      Identity
	Cluster   string   // if set, peers that name another are refused
	Addr      string   // where peers can dial this node
	Seeds     []string // dialled once, for Settled
	Gossip    Gossip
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
	// Idle is for tests: how long an unused link is kept.
	Idle time.Duration
}

// Stats describes a Node's traffic.
type Stats struct {
	// Of what was passed to Send: the messages and their bytes that were written
	// to a connection, and the messages that were dropped instead.
	Messages, Bytes, Dropped uint64

	Links    int    // that are up now
	Dials    uint64 // begun, for any node
	Searches uint64 // calls and answers sent to find routes, for any node
	Relaying int    // links between other nodes that now pass through this one
}
