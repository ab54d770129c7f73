package protocol

import (
	"slices"

	"github.com/nbac/nbac/internal/protocol/txn"
)

// These are the host's ways to the side concerns.

// Query asks the cluster about a transaction, and returns the token of the Report to come.
func (n *Node) Query(id ID, why Purpose) uint64 {
	return n.inquiries.ask(inquiry{purpose: why, Report: Report{Tx: id}})
}

// Seek asks the cluster for the logs of a name that are not thought to be up,
// and returns the token of the Search to come.
func (n *Node) Seek(name string) uint64 {
	return n.inquiries.ask(inquiry{purpose: forEviction, name: txn.Clip(name, MaxName)})
}

// Cancel drops a Query or a Seek that nobody waits for any more.
func (n *Node) Cancel(token uint64) { n.inquiries.open.Close(token) }

// Evict records evictions and releases, and spreads them to every member. It
// returns the number of the record that makes them durable here.
func (n *Node) Evict(list ...Eviction) uint64 {
	for _, e := range n.evictions.record(list) {
		if e.Log == n.cfg.Self.Log {
			n.halt("%w", ErrEvicted)
		}
		if !e.Released {
			n.work.Roster = append(n.work.Roster, RosterChange{e.Log, e.Name, true})
			n.reconsider(Peer{Member: Member{Name: e.Name}})
		}
	}
	return n.evictions.hold
}

func (n *Node) sweeper(resource string) *sweeper {
	for _, s := range n.sweepers {
		if s.Name == resource {
			return s
		}
	}
	return nil
}

// MissingResources names the resources that the log has open branches in, and that the host has yet to add.
func (n Status) MissingResources() (names []string) {
	for name, r := range n.resources {
		if r.presence == missing {
			names = append(names, name)
		}
	}
	slices.Sort(names)
	return names
}

// Sweep has every resource that keeps prepared state listed as soon as it can be.
func (n *Node) Sweep() {
	for _, s := range n.sweepers {
		s.at = n.now
	}
}

// Listed reports the keys that an OpList has found.
func (n *Node) Listed(resource string, keys []string) { n.sweeper(resource).listed(keys) }

// Abandoned reports whether a transaction can never be submitted, as far as
// this node can tell: it has no record here, and its stateless origin is lost.
func (n Status) Abandoned(id ID) bool {
	p, known := n.roster.ByBoot(id.Boot)
	return known && p.Stateless() && p.Suspected && n.txs.find(id) == nil
}
