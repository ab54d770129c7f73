package protocol

import (
	"cmp"
	"maps"
	"slices"
	"time"

	"github.com/nbac/nbac/failsignal"
	"github.com/nbac/nbac/psi"
)

// TxStatus describes a record that a node holds.
type TxStatus struct {
	Tx      ID
	Desc    *Descriptor
	Age     time.Duration // since this boot first heard of it
	Verdict Verdict
	Marks   []Mark
	FS      failsignal.Failure
	Voting  bool  // it is a decider, and lacks a vote
	Awaited []int // members whose vote, acceptance or Done is missing
}

// ResourceStatus describes a resource.
type ResourceStatus struct {
	Recovered       bool
	Branches, Bytes int
	Orphans         []Key // that the last sweep could not resolve
}

// Counters returns the counts of events.
func (n *Node) Counters() Counters { return n.counts }

// Open returns how many records the node holds, how many of them are
// undecided, and the age of the oldest of those.
func (n *Node) Open() (records, undecided int, oldest time.Duration) {
	for _, t := range n.txs.timers {
		if !t.decided() {
			undecided++
			oldest = max(oldest, n.now-t.born)
		}
	}
	return len(n.txs.timers), undecided, oldest
}

// Transactions describes up to limit records, the oldest first.
func (n *Node) Transactions(limit int) []TxStatus {
	list := slices.Clone(n.txs.timers)
	slices.SortFunc(list, func(a, b *tx) int { return cmp.Or(cmp.Compare(a.born, b.born), a.id.Compare(b.id)) })
	status := make([]TxStatus, min(limit, len(list)))
	for i := range status {
		t := list[i]
		status[i] = TxStatus{
			t.id, t.desc, n.now - t.born, t.verdict, slices.Clone(t.marks),
			t.fs.Failure(), t.voting(), n.waitsFor(t),
		}
		if t.votedYes() {
			status[i].Marks[t.self] |= VotedYes
		}
	}
	return status
}

// Detectors returns copies of a transaction's FS and Ψ, if the node holds its record.
func (n *Node) Detectors(id ID) (failsignal.Signal, psi.Detector, bool) {
	if t := n.txs.find(id); t != nil {
		return t.fs, t.qc.Psi(), true
	}
	return failsignal.Signal{}, psi.Detector{}, false
}

func (t *tx) voting() bool { return t.decider() && !t.fs.Red() && t.lacking(VotedYes) >= 0 }

func (n *Node) waitsFor(t *tx) (members []int) {
	voting := t.voting()
	for i, m := range t.desc.Members {
		var waits bool
		switch {
		case t.decided():
			waits = t.desc.Participates(i) && n.awaited(t, i)
		case voting:
			waits = t.desc.Participates(i) && !t.has(i, VotedYes)
		default:
			waits = i < t.desc.Deciders && i != t.self && (!t.fs.Red() || !n.roster.Trusted(m))
		}
		if waits {
			members = append(members, i)
		}
	}
	return members
}

// Resource describes one of the configured resources.
func (n *Node) Resource(name string) ResourceStatus {
	r := n.resources[name]
	s := ResourceStatus{Recovered: r.recovered, Branches: r.branches, Bytes: r.bytes}
	for _, k := range slices.SortedFunc(maps.Keys(r.orphans), func(a, b Key) int { return cmp.Or(a.Tx.Compare(b.Tx), a.Branch-b.Branch) }) {
		if r.orphans[k] == reported {
			s.Orphans = append(s.Orphans, k)
		}
	}
	return s
}

// Tolerates returns how many more deciders a new transaction could lose and
// still end. It is negative if there is no majority even now.
func (n *Node) Tolerates() int {
	live, seats := 1, n.seats()
	for p := range n.roster.All() {
		if !p.Suspected {
			live++
		}
	}
	if seats > 1+n.roster.Len() {
		return -1
	}
	return min(live, seats) - (seats/2 + 1)
}

// Peers returns the roster, by name.
func (n *Node) Peers() []Peer { return slices.Collect(n.roster.All()) }

// Evictions returns every eviction, the names of the live members that are
// not known to have them all on disk, and how many outcomes are kept.
func (n *Node) Evictions() (list []Eviction, behind []string, kept int) {
	for p := range n.roster.All() {
		if !p.Suspected && n.evictions.Lacks(p.Log) {
			behind = append(behind, p.Name)
		}
	}
	for _, e := range n.evictions.Table() {
		if !e.Released {
			e.Released = n.evictions.Holds(Eviction{e.Log, e.Name, true})
			list = append(list, e)
		}
	}
	return list, behind, n.archive.KeptCount()
}
