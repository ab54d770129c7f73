// Package mesh joins gossip (package gossip) and links (package link) on one
// port, into one view of the cluster.
//
// Gossip says who the members are. Links are made to those that there is
// something to send to. Both report to one table (package liveness), which says
// who is alive.
package mesh

import (
	"crypto/tls"
	"net"
	"sync"
	"time"

	"github.com/hashicorp/go-hclog"

	"github.com/nbac/nbac/internal/liveness"
	"github.com/nbac/nbac/internal/network/gossip"
	"github.com/nbac/nbac/internal/network/link"
)

type (
	// Identity names one run of one node.
	Identity = link.Identity
	// Peer is what a node knows of another.
	Peer = link.Peer
	// Build describes the program that a peer runs.
	Build = link.Build
	// Handler hears what a Mesh learns. It may call any method but Close.
	Handler = link.Handler
	// Stats describes the traffic.
	Stats = link.Stats
)

// MaxMessage is the longest message, in bytes.
const MaxMessage = link.MaxMessage

// The causes of Handler.Fatal.
var (
	ErrRestored = link.ErrRestored
	ErrRefused  = link.ErrRefused
)

// ErrUnchecked is what Dialable returns until a peer has tried.
var ErrUnchecked = link.ErrUnchecked

// Config describes a Mesh. Only Self and Listen are required.
type Config struct {
	Self              Identity
	Cluster           string   // if set, members that name another are refused
	Listen, Advertise string   // port 0 picks one; host names are allowed
	Peers             []string // seeds, which may be down or include this node
	Secrets           [][]byte // the first is used to speak, all are accepted
	TLS               *tls.Config
	Insecure          bool // allows listening off loopback with no secret
	WAN               bool
	// Stateless says that Self.Log is random and never used again. Such a member
	// is no peer of a node of wire version 1.
	Stateless bool
	Offers    string // opaque, at most 256 bytes; peers see it as Peer.Offers
	// Roster holds the peers of earlier boots. They are rejoined, and held to
	// their Starts and Synced. Of two with one name, the later holds it.
	Roster   []Peer
	OpenedAt uint64        // the log's position as this boot found it
	Synced   func() uint64 // the log's position now; must not block
	Logger   hclog.Logger
	// Cut is for tests: what is sent to a peer vanishes while it returns true.
	Cut func(peerName string) bool
	// Idle is for tests: how long an unused link is kept.
	Idle time.Duration
}

// Mesh is safe for concurrent use.
type Mesh struct {
	gossip  *gossip.Node
	links   *link.Node
	secrets sync.Mutex // keeps both on the same secrets
}

// New checks cfg and binds the port. Nothing else happens until Start.
func New(cfg Config) (*Mesh, error) {
	links := link.Config{
		Self: cfg.Self, Cluster: cfg.Cluster, Roster: cfg.Roster, Secrets: cfg.Secrets, TLS: cfg.TLS, WAN: cfg.WAN,
		Stateless: cfg.Stateless, Offers: cfg.Offers, OpenedAt: cfg.OpenedAt, Synced: cfg.Synced,
		Logger: cfg.Logger, Cut: cfg.Cut, Idle: cfg.Idle,
	}
	if links.Synced == nil {
		links.Synced = func() uint64 { return cfg.OpenedAt }
	}
	m := &Mesh{}
	var err error
	m.gossip, err = gossip.New(gossip.Config{
		Name: cfg.Self.Name, Listen: cfg.Listen, Advertise: cfg.Advertise, Peers: cfg.Peers,
		Secrets: cfg.Secrets, Insecure: cfg.Insecure, WAN: cfg.WAN, Logger: cfg.Logger, Cut: cfg.Cut,
		Cluster: cfg.Cluster, Card: links.Card(), ReadCard: links.ReadCard, Ephemeral: cfg.Stateless, Pulse: links.Synced,
		OnNews:  func(from gossip.Member, b liveness.Boot) { m.links.Hear(rumor(from, b)) },
		OnPulse: func(from gossip.Member, synced uint64) { m.links.HearPosition(rumor(from, liveness.Boot{}), synced) },
		Share:   func(conn net.Conn) { m.links.Accept(conn) },
	})
	if err != nil {
		return nil, err
	}
	links.Addr = m.gossip.Addr()
	links.Seeds = m.gossip.Seeds()
	links.Gossip = m.gossip
	m.links, err = link.New(links)
	if err != nil {
		_ = m.gossip.Close()
		return nil, err
	}
	for _, p := range m.links.Peers() {
		m.gossip.Remember(p.Name, p.Addr)
	}
	return m, nil
}

func rumor(m gossip.Member, b liveness.Boot) link.Rumor {
	return link.Rumor{Name: m.Name, Addr: m.Addr, Card: m.Card, Boot: b}
}

// Start joins the cluster, and does not wait for it.
func (m *Mesh) Start(h Handler) error {
	if err := m.links.Start(h); err != nil {
		return err
	}
	return m.gossip.Start()
}

// Addr returns the host and port that this node advertises.
func (m *Mesh) Addr() string { return m.gossip.Addr() }

// Seeds returns Config.Peers as it was understood: one bare address in each entry.
func (m *Mesh) Seeds() []string { return m.gossip.Seeds() }

// Send copies msg into the queue for a peer, and never blocks. It drops msg if
// the peer is suspected or the queue is full. Otherwise msg waits for a link to
// be made, and for a few seconds for a peer not yet seen.
func (m *Mesh) Send(toLog uint64, msg []byte) { m.links.Send(toLog, msg) }

// Peers returns the holder of each name, sorted by name. One that is known only
// from the roster is Suspected, and the handler has not heard of it.
func (m *Mesh) Peers() []Peer { return m.links.Peers() }

// Settled is closed once every seed and roster address has been tried. The
// handler has by then heard what those handshakes had to tell, Fatal included.
func (m *Mesh) Settled() <-chan struct{} { return m.links.Settled() }

// Refuse drops a log from the view for good. Its Handler.Fatal gets the reason.
func (m *Mesh) Refuse(log uint64, reason string) { m.gossip.Forget(m.links.Refuse(log, reason)) }

// Forget drops a suspected member from the view, and stops redialling it unless
// it is a seed. It may come back, and stays if it already has.
func (m *Mesh) Forget(log uint64) { m.gossip.Forget(m.links.Forget(log)) }

// SetLeaving sets what peers see as Peer.Leaving.
func (m *Mesh) SetLeaving(leaving bool) { m.links.SetLeaving(leaving) }

// SetLeft tells the peers that this node has finished draining, and is about to
// close. They see it as Peer.Left.
func (m *Mesh) SetLeft() { m.links.SetLeft() }

// Watch keeps or makes a link to a peer, as if there were something to send, so
// that its death is noticed promptly. It never blocks, nor calls the handler.
func (m *Mesh) Watch(log uint64) { m.links.Watch(log) }

// WatchSiblings replaces the members that this node asks now and then whether
// they are alive. That needs no link, and never blocks or calls the handler.
func (m *Mesh) WatchSiblings(logs []uint64) { m.gossip.SetWatched(m.links.Boots(logs)) }

// Alert says that work is stuck at this node, perhaps behind a frozen member.
// Every member then asks the siblings that it watches, at most once a second.
func (m *Mesh) Alert() { m.gossip.Alert() }

// SetOffers sets what peers see as Peer.Offers: full, of up to 128 KiB, if they
// have had a link since, and otherwise short, of up to 256 bytes. It never
// blocks or calls the handler, and may come before Start.
func (m *Mesh) SetOffers(short, full string) { m.links.SetOffers(short, full) }

// Dialable returns nil unless there is reason to doubt that peers can dial this node.
func (m *Mesh) Dialable() error { return m.links.Dialable() }

// UDPBlocked reports whether members that answer over links do not answer datagrams.
func (m *Mesh) UDPBlocked() bool { return m.gossip.Blocked() }

// Outdated reports whether this node is stateless, and the named member speaks
// only wire version 1.
func (m *Mesh) Outdated(name string) bool { return m.links.Outdated(name) }

// SetSecrets replaces the secrets. Links that are up stay up.
func (m *Mesh) SetSecrets(secrets [][]byte) error {
	m.secrets.Lock()
	defer m.secrets.Unlock()
	if err := m.gossip.SetSecrets(secrets); err != nil {
		return err
	}
	return m.links.SetSecrets(secrets)
}

// Stats returns the totals so far.
func (m *Mesh) Stats() Stats { return m.links.Stats() }

// Close tries briefly to deliver what is queued, frees the port, and returns
// after the last call of the handler.
func (m *Mesh) Close() error {
	m.links.Close()
	return m.gossip.Close()
}
