package protocol

import (
	"slices"

	"github.com/nbac/nbac/failsignal"
	"github.com/nbac/nbac/internal/protocol/txn"
	"github.com/nbac/nbac/psi"
)

// SetPeer reports what the network now says of a member.
func (n *Node) SetPeer(now Peer) {
	if n.evictions.has(now.Log) {
		return
	}
	now.Addr = txn.Clip(now.Addr, maxAddr)
	c := n.roster.Set(now)
	n.evictions.Drop(c.Replaced)
	if c.Lasting {
		n.write(Record{Kind: PeerRecord, Peer: &now}, soon)
	}
	if !c.Matters {
		return
	}
	if !now.Suspected {
		n.evictAt = min(n.evictAt, n.now)
	} else if c.Suspicion {
		n.counts.Suspicions++
	}
	// A member that has left is still needed to fill a seat in a small cluster.
	if now.Suspected && now.Leaving && n.roster.Len() > 2*n.cfg.Faults {
		n.roster.Dismiss(now.Log)
		n.evictions.Drop(now.Log)
		n.write(Record{Kind: LeftRecord, Peer: &now}, soon)
		n.work.Roster = append(n.work.Roster, RosterChange{Log: now.Log, Name: now.Name})
	}
	n.reconsider(now.Name)
}

// Remember notes how far a member's log has synced. The record waits for
// other writes, or two idle nodes would keep each other's disks busy.
func (n *Node) Remember(m Member, synced uint64) {
	if p, news := n.roster.Synced(m, synced); news {
		n.write(peerRecord(p), ride)
	}
}

func peerRecord(p Peer) Record {
	return Record{Kind: PeerRecord, Peer: &Peer{Member: p.Member, Addr: p.Addr, Synced: p.Synced}}
}

// Heartbeat reports that a member's heartbeat counter has risen.
func (n *Node) Heartbeat(m Member) { n.roster.Beat(m) }

// reconsider revisits all that involves a name, after news of it.
func (n *Node) reconsider(name string) {
	n.txs.each(func(t *tx) {
		if slices.ContainsFunc(t.desc.Members, func(m Member) bool { return m.Name == name }) {
			n.watch(t)
			n.hurry(t)
			n.progress(t)
		}
	})
	n.queryAt = min(n.queryAt, n.now)
}

// watch feeds the view of the cluster to t's detectors. FS watches the origin
// and the participants, and Ω the deciders.
func (n *Node) watch(t *tx) {
	var suspected psi.Set
	for i, m := range t.desc.Members {
		if i < t.desc.Deciders && !n.roster.Trusted(m) {
			suspected = suspected.With(i)
		}
		if i == origin || t.desc.Participates(i) {
			cause := n.roster.Failure(m)
			if m.Name != n.cfg.Self.Name && n.evictions.has(m.Log) {
				cause = failsignal.Suspected
			}
			t.fs.Observe(failsignal.Failure{Cause: cause, Process: i})
		}
	}
	t.qc.Suspect(suspected)
}
