package gossip

import (
	"encoding/binary"
	"time"

	"github.com/hashicorp/memberlist"

	"github.com/nbac/nbac/internal/liveness"
)

// probeWatch knows whether memberlist may be waiting for the answer to a probe.
// Shutdown neither interrupts that goroutine nor waits for it, so Close does.
// It is under Node.mu.
type probeWatch struct {
	idleUntil  time.Time // no probe starts before this
	aloneSince time.Time // when gossip last lost a member
}

// AckPayload and NotifyPingComplete make delegate a memberlist.PingDelegate.
func (d delegate) AckPayload() []byte {
	if d.n.cfg.Pulse == nil {
		return nil
	}
	return binary.BigEndian.AppendUint64(nil, d.n.cfg.Pulse())
}

func (d delegate) NotifyPingComplete(node *memberlist.Node, rtt time.Duration, payload []byte) {
	d.n.noteProbe(time.Now().Add(-rtt))
	d.n.answers.Add(1)
	d.note(node, liveness.Spoke)
	if len(payload) != 8 || d.n.cfg.OnPulse == nil {
		return
	}
	name, id, _ := parseGossipName(node.Name)
	d.n.mu.Lock()
	m := d.n.directory.members[name]
	d.n.mu.Unlock()
	if m.Boot == id {
		d.n.cfg.OnPulse(m, binary.BigEndian.Uint64(payload))
	}
}

// noteProbe records that the probe begun at start is over.
func (n *Node) noteProbe(start time.Time) {
	n.mu.Lock()
	defer n.mu.Unlock()
	n.probes.idleUntil = start.Add(n.probeInterval() * 19 / 20)
}

// probeEnds returns a time by which any probe begun before now is over.
func (n *Node) probeEnds() time.Time {
	list := n.list.Load()
	stretch := time.Duration(1 + list.GetHealthScore())
	alone := list.NumMembers() <= 1
	n.mu.Lock()
	defer n.mu.Unlock()
	now := time.Now()
	longest := stretch * n.probeInterval() * 21 / 20
	switch {
	case now.Before(n.probes.idleUntil):
		return now
	case alone:
		return n.probes.aloneSince.Add(longest)
	}
	return now.Add(longest)
}
