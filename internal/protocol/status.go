package protocol

import (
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
	Adopted []int // participants for which an adopter has reported
	Missed  bool  // it is finished, and this node has missed its outcome
}

// ResourceStatus describes a resource.
type ResourceStatus struct {
	Recovered       bool
	Branches, Bytes int
	Orphans         []Key // that the last sweep could not resolve
}

// Counters returns the counts of events.
func (n Status) Counters() Counters { return n.counts }

// Open returns how many records the node holds, how many of them are
// undecided, and the age of the oldest of those. Like Transactions, it leaves out
// the finished transactions whose outcomes the node has missed.
func (n Status) Open() (records, undecided int, oldest time.Duration) {
	if t := n.txs.oldestUndecided(); t != nil {
		oldest = n.now - t.born
	}
	return n.txs.len() - n.txs.missed, n.txs.undecided, oldest
}

// OpenIDs yields the transactions that the node holds a record of.
func (n Status) OpenIDs(yield func(ID) bool) {
	for t := range n.txs.all {
		if !yield(t.id) {
			return
		}
	}
}

// Known returns the decision if this node has learned it, and otherwise Unknown.
func (n Status) Known(id ID) Outcome {
	if t := n.txs.find(id); t != nil && t.decided() {
		return t.verdict.Outcome
	}
	return n.archive.Verdict(id).Outcome
}

// Transactions describes up to limit records, the oldest first.
func (n Status) Transactions(limit int) (list []TxStatus) {
	for t := range n.txs.all {
		if len(list) == limit {
			break
		}
		if !t.missed() {
			list = append(list, n.status(t))
		}
	}
	return list
}

// Transaction describes one, if the node holds its record.
func (n Status) Transaction(id ID) (TxStatus, bool) {
	if t := n.txs.find(id); t != nil {
		return n.status(t), true
	}
	return TxStatus{}, false
}

func (n *Node) status(t *tx) TxStatus {
	s := TxStatus{t.id, t.desc, n.now - t.born, t.verdict, t.sharedMarks(), t.fs.Failure(), t.voting(), n.waitsFor(t), nil, t.missed()}
	if t.votedYes() {
		s.Marks[t.self] |= VotedYes
	}
	for i := range t.marks {
		if t.has(i, adopted) {
			s.Adopted = append(s.Adopted, i)
		}
	}
	return s
}

// Detectors returns copies of a transaction's FS and Ψ, if the node holds its record.
func (n Status) Detectors(id ID) (failsignal.Signal, psi.Detector, bool) {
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
			waits = t.desc.Rank(i) >= 0 && i != t.self && (!t.fs.Red() || !n.roster.Trusted(m))
		}
		if waits {
			members = append(members, i)
		}
	}
	return members
}

// Resource describes one of the configured resources.
func (n Status) Resource(name string) ResourceStatus {
	r := n.resources[name]
	status := ResourceStatus{Recovered: r.recovered, Branches: r.branches, Bytes: r.bytes}
	if s := n.sweeper(name); s != nil {
		status.Orphans = s.reported()
	}
	return status
}

// Tolerates returns how many more deciders a new transaction could lose and
// still end. It is negative if there is no majority even now.
func (n Status) Tolerates() int {
	seats, known, live := n.seats()
	if seats > known {
		return -1
	}
	return min(live, seats) - (seats/2 + 1)
}

// Peers returns the roster, by name.
func (n Status) Peers() []Peer { return n.roster.Listed() }

// Evictions returns every eviction, the names of the live members that are
// not known to have them all on disk, and how many outcomes are kept.
func (n Status) Evictions() (list []Eviction, behind []string, kept int) {
	for p := range n.roster.Durable {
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

// Status answers questions about a Node, and changes nothing.
type Status struct{ *Node }

// Status returns the means to ask about the node.
func (n *Node) Status() Status { return Status{n} }
