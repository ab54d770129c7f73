package gossip

import (
	"time"

	"github.com/hashicorp/memberlist"
)

// probeWatch knows whether memberlist may be waiting for the answer to a probe.
// Shutdown neither interrupts that goroutine nor waits for it, so Close does.
// It is under Node.mu.
type probeWatch struct {
	idleUntil  time.Time // no probe starts before this
	aloneSince time.Time // when gossip last lost a member
}

// AckPayload and NotifyPingComplete make delegate a memberlist.PingDelegate.
func (delegate) AckPayload() []byte { return nil }

func (d delegate) NotifyPingComplete(_ *memberlist.Node, rtt time.Duration, _ []byte) {
	d.n.noteProbe(time.Now().Add(-rtt))
}

// noteProbe records that the probe begun at start is over.
func (n *Node) noteProbe(start time.Time) {
	n.mu.Lock()
	defer n.mu.Unlock()
	n.probes.idleUntil = start.Add(n.scale * probeInterval * 19 / 20)
}

// probeEnds returns a time by which any probe begun before now is over.
func (n *Node) probeEnds() time.Time {
	n.mu.Lock()
	defer n.mu.Unlock()
	now, longest := time.Now(), n.scale*probeInterval*21/20
	switch {
	case now.Before(n.probes.idleUntil):
		return now
	case len(n.boots) <= 1:
		return n.probes.aloneSince.Add(longest)
	}
	return now.Add(longest)
}
