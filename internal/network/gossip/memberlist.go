package gossip

import (
	"bytes"
	"log"
	"net/netip"
	"slices"
	"time"

	"github.com/hashicorp/memberlist"

	"github.com/nbac/nbac/internal/liveness"
	"github.com/nbac/nbac/internal/network/greet"
)

// Intervals on a LAN.
const (
	probeInterval    = 200 * time.Millisecond
	cardInterval     = 500 * time.Millisecond // in its place, among members with cards
	exchangeInterval = 10 * time.Second
	dialTimeout      = 3 * time.Second
	streamTimeout    = 10 * time.Second // long, or an overloaded seed would finish no join
	gossipToDead     = 10 * time.Second // for which the dead still take their share of gossip
)

func (n *Node) probeInterval() time.Duration {
	switch {
	case n.cfg.Ephemeral: // they are the many, and the rest probe them too
		return n.scale * 2 * cardInterval
	case n.cfg.Card != "":
		return n.scale * cardInterval
	}
	return n.scale * probeInterval
}

func (n *Node) gossipConfig() *memberlist.Config {
	c := memberlist.DefaultLANConfig()
	self := n.profile().Member
	d := delegate{n, self.Boot}
	c.Name = gossipName(self)
	c.Transport = n.transport
	c.Keyring = n.keyring
	c.Delegate = d
	c.Events = d
	c.Ping = d
	c.Alive = d
	c.Logger = log.New(d, "", 0)
	label(&c.MetricLabels)
	c.EnableCompression = false // costs more than it saves on packets this small

	c.ProbeInterval = n.probeInterval()
	c.ProbeTimeout = c.ProbeInterval / 2
	c.GossipInterval = c.ProbeInterval
	// News rides on a fixed number of packets, whomever they go to. Pings to a
	// boot in doubt can use up the default four, and leave a restart untold.
	c.RetransmitMult = 8
	c.PushPullInterval = n.scale * exchangeInterval
	c.TCPTimeout = n.scale * streamTimeout
	// Three probe intervals to refute a suspicion, however many nodes crash at
	// once and leave nobody to confirm it.
	c.SuspicionMult = 3
	c.SuspicionMaxTimeoutMult = 1
	c.AwarenessMaxMultiplier = 1
	// A late probe would cost both ends a TLS handshake, just when they are
	// overloaded, and so make more probes late.
	c.DisableTcpPings = true
	if n.cfg.Card != "" {
		// Members with cards may be hundreds, and have notices for what is urgent.
		// So they repeat news less, wait longer on a suspicion that nobody confirms,
		// and probe more slowly while their own probes fail. Even at full tilt their
		// gossip must leave CPU to spare, or late probes would keep it at full tilt.
		c.RetransmitMult = 3
		c.SuspicionMaxTimeoutMult = 4
		c.AwarenessMaxMultiplier = 3
		c.GossipInterval = 2 * c.ProbeInterval
		c.GossipNodes = 2
		c.IndirectChecks = 2
		c.GossipToTheDeadTime = n.scale * gossipToDead
	}
	return c
}

// label marks the series that memberlist writes to the process's global
// go-metrics sink, which cannot be turned off, so that a host can tell them from
// those of a memberlist of its own. The package of L depends on the version.
func label[L ~struct{ Name, Value string }](labels *[]L) {
	*labels = []L{{Name: "library", Value: "nbac"}}
}

// installKeys makes the keyring hold the keys of these secrets and no others.
func installKeys(ring *memberlist.Keyring, secrets [][]byte) error {
	keys, err := greet.Keys(secrets, "gossip")
	if err != nil {
		return err
	}
	// RemoveKey shifts a slice that is read without a lock, unless the key is
	// the last. So the wanted keys go to the front, and the rest leave from the back.
	for _, key := range slices.Backward(keys) {
		if err := ring.AddKey(key); err != nil {
			return err
		}
		if err := ring.UseKey(key); err != nil {
			return err
		}
	}
	for _, old := range slices.Backward(ring.GetKeys()) {
		if !slices.ContainsFunc(keys, func(key []byte) bool { return bytes.Equal(key, old) }) {
			if err := ring.RemoveKey(old); err != nil {
				return err
			}
		}
	}
	return nil
}

// delegate takes memberlist's calls. Those about nodes hold its lock, so they
// only take a note.
type delegate struct {
	n    *Node
	boot uint64
}

func (d delegate) NotifyJoin(node *memberlist.Node)   { d.note(node, liveness.Listed) }
func (d delegate) NotifyUpdate(node *memberlist.Node) { d.note(node, liveness.Listed) }
func (d delegate) NotifyLeave(node *memberlist.Node)  { d.note(node, liveness.Unlisted) }

func (d delegate) note(node *memberlist.Node, evidence liveness.Evidence) {
	p, ok := profileOf(node)
	if !ok {
		return
	}
	d.n.note(func(dir *directory, now time.Duration) {
		if d.boot != d.n.self.Boot { // a timer of the memberlist before a move
			return
		}
		dir.report(p, evidence, now)
		if evidence == liveness.Unlisted {
			d.n.probes.aloneSince = time.Now()
		}
	})
}

// NotifyAlive keeps the members of another cluster out of memberlist. Their
// gossip comes to any address that one of them has had.
func (d delegate) NotifyAlive(node *memberlist.Node) error {
	p, ok := profileOf(node)
	if ok && d.n.foreign(p) {
		return greet.ErrCluster
	}
	return nil
}

func (n *Node) foreign(p profile) bool {
	if n.cfg.Card == "" || p.Card == "" {
		return false
	}
	_, ours := n.cfg.ReadCard(p.Card)
	return !ours
}

func profileOf(node *memberlist.Node) (profile, bool) {
	ip, isIP := netip.AddrFromSlice(node.Addr)
	p, ok := parseProfile(node.Name, netip.AddrPortFrom(ip.Unmap(), node.Port), node.Meta)
	return p, ok && isIP
}

func (d delegate) NodeMeta(int) []byte {
	d.n.mu.Lock()
	defer d.n.mu.Unlock()
	self := d.n.self
	if d.n.outbox.mimic {
		self.Card = ""
	}
	return self.meta()
}

func (delegate) GetBroadcasts(_, _ int) [][]byte { return nil }
func (delegate) LocalState(bool) []byte          { return nil }
func (delegate) MergeRemoteState([]byte, bool)   {}

// Write takes memberlist's log, in which even an error is routine. Its timers
// may still fire after Close.
func (d delegate) Write(line []byte) (int, error) {
	if d.n.log.IsDebug() && d.n.ctx.Err() == nil {
		d.n.log.Debug("gossip", "line", string(bytes.TrimSpace(line)))
	}
	return len(line), nil
}
