package gossip

import (
	"bytes"
	"fmt"
	"log"
	"net/netip"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/hashicorp/memberlist"

	"github.com/nbac/nbac/internal/network/greet"
)

// Intervals on a LAN.
const (
	probeInterval    = 200 * time.Millisecond
	exchangeInterval = 10 * time.Second
	streamTimeout    = 3 * time.Second
)

func (n *Node) gossipConfig() *memberlist.Config {
	c := memberlist.DefaultLANConfig()
	c.Name = gossipName(n.self)
	c.Transport = n.transport
	c.Keyring = n.keyring
	c.Delegate, c.Events, c.Ping = delegate{n}, delegate{n}, delegate{n}
	c.Logger = log.New(delegate{n}, "", 0)
	c.EnableCompression = false // costs more than it saves on packets this small

	c.ProbeInterval = n.scale * probeInterval
	c.ProbeTimeout = c.ProbeInterval / 2
	c.GossipInterval = c.ProbeInterval
	// News rides on a fixed number of packets, whomever they go to. The pings of
	// settle can use up the default four, and leave a restart untold. An exchange
	// of state makes up for whatever is still missed.
	c.RetransmitMult = 8
	c.PushPullInterval = n.scale * exchangeInterval
	c.TCPTimeout = n.scale * streamTimeout
	// Three probe intervals to refute a suspicion, however many nodes crash at
	// once and leave nobody to confirm it.
	c.SuspicionMult, c.SuspicionMaxTimeoutMult = 3, 1
	c.AwarenessMaxMultiplier = 1
	// A late probe would cost both ends a TLS handshake, just when they are
	// overloaded, and so make more probes late.
	c.DisableTcpPings = true
	return c
}

// gossipName makes each boot a node of its own in memberlist's eyes. So every
// restart is an event, and a new address is never a conflict.
func gossipName(m Member) string { return fmt.Sprintf("%s#%016x", m.Name, m.Boot) }

func parseGossipName(s string) (name string, boot uint64, ok bool) {
	i := strings.LastIndexByte(s, '#')
	if i < 1 || i > greet.MaxName {
		return "", 0, false
	}
	boot, err := strconv.ParseUint(s[i+1:], 16, 64)
	return s[:i], boot, err == nil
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
type delegate struct{ n *Node }

func (d delegate) NotifyJoin(node *memberlist.Node)   { d.note(node, true) }
func (d delegate) NotifyUpdate(node *memberlist.Node) { d.note(node, true) }
func (d delegate) NotifyLeave(node *memberlist.Node)  { d.note(node, false) }

func (d delegate) note(node *memberlist.Node, alive bool) {
	name, id, ok := parseGossipName(node.Name)
	ip, isIP := netip.AddrFromSlice(node.Addr)
	addr, ephemeral := strings.CutSuffix(string(node.Meta), ":")
	if !ok || !isIP || greet.CheckAddr(addr) != nil {
		return
	}
	d.n.noteBoot(boot{
		Member: Member{Name: name, Addr: addr, Boot: id, Alive: alive, Ephemeral: ephemeral},
		at:     netip.AddrPortFrom(ip.Unmap(), node.Port),
	})
}

// NodeMeta is the advertised address, which unlike memberlist's may be a host name.
// Version 1 overlooks a member whose metadata is not an address.
func (d delegate) NodeMeta(int) []byte {
	if d.n.self.Ephemeral {
		return []byte(d.n.self.Addr + ":")
	}
	return []byte(d.n.self.Addr)
}

func (delegate) NotifyMsg([]byte)                {}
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
