package protocol

import (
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
	Adopted []int // participants for which an adopter has reported
	Missed  bool  // it is finished, and this node has missed its outcome
}

// ResourceStatus describes a resource.
type ResourceStatus struct {
	Recovered       bool
	Branches, Bytes int
	Orphans         []Key // that the last sweep could not resolve
}

// Status answers questions about a Node, and changes nothing that it would act on.
type Status struct{ node *Node }

// Counters returns the counts of events.
func (s Status) Counters() Counters { return *s.node.counts }

// Open returns how many records the node holds, how many of them are
// undecided, and the age of the oldest of those. Like Transactions, it leaves out
// the finished transactions whose outcomes the node has missed.
func (s Status) Open() (records, undecided int, oldest time.Duration) {
	records, undecided = s.node.txs.counts()
	t := s.node.txs.oldestUndecided()
	if t != nil {
		oldest = s.node.clock.now - t.born
	}
	return records, undecided, oldest
}

// OpenIDs yields the transactions that the node holds a record of.
func (s Status) OpenIDs(yield func(ID) bool) {
	for t := range s.node.txs.all {
		if !yield(t.id) {
			return
		}
	}
}

// Needed yields the transactions whose records keep a draining node from leaving.
func (s Status) Needed(yield func(ID) bool) {
	for t := range s.node.txs.all {
		if s.node.drainer.needed(t) && !yield(t.id) {
			return
		}
	}
}

// Known returns the decision if this node has learned it, and otherwise Unknown.
func (s Status) Known(id ID) Outcome {
	t := s.node.txs.find(id)
	if t != nil && t.decided() {
		return t.verdict.Outcome
	}
	return s.node.archive.Verdict(id).Outcome
}

// Abandoned reports whether a transaction can never be submitted, as far as
// this node can tell: it has no record here, and its stateless origin is lost.
func (s Status) Abandoned(id ID) bool {
	p, known := s.node.roster.ByBoot(id.Boot)
	originLost := known && p.Stateless() && p.Suspected
	return originLost && s.node.txs.find(id) == nil
}

// Transactions describes up to limit records, the oldest first.
func (s Status) Transactions(limit int) (list []TxStatus) {
	for t := range s.node.txs.all {
		if len(list) == limit {
			break
		}
		if !t.missed() {
			list = append(list, s.describe(t))
		}
	}
	return list
}

// Transaction describes one, if the node holds its record.
func (s Status) Transaction(id ID) (TxStatus, bool) {
	t := s.node.txs.find(id)
	if t == nil {
		return TxStatus{}, false
	}
	return s.describe(t), true
}

func (s Status) describe(t *tx) TxStatus {
	status := TxStatus{
		Tx: t.id, Desc: t.desc, Age: s.node.clock.now - t.born, Verdict: t.verdict, Marks: t.sharedMarks(),
		FS: t.fs.Failure(), Voting: t.voting(), Missed: t.missed(),
	}
	if t.votedYes() {
		status.Marks[t.self] |= VotedYes
	}
	for member := range t.desc.Members {
		if s.waitsFor(t, member, status.Voting) {
			status.Awaited = append(status.Awaited, member)
		}
		if t.has(member, adopted) {
			status.Adopted = append(status.Adopted, member)
		}
	}
	return status
}

// voting reports whether this node is a decider that still waits for votes.
func (t *tx) voting() bool { return t.isDecider() && !t.fs.Red() && t.lacking(VotedYes) >= 0 }

// waitsFor reports whether t lacks a member's Done, vote or acceptance.
func (s Status) waitsFor(t *tx, member int, voting bool) bool {
	switch {
	case t.decided():
		owesDone := t.desc.Participates(member) && s.node.evictions.awaited(t, member)
		return owesDone || s.node.evictions.awaitsAbortLogged(t, member)
	case voting:
		return t.desc.Participates(member) && !t.has(member, VotedYes)
	case t.desc.Rank(member) < 0 || member == t.self:
		return false
	}
	// Once ballots have begun, those that are up are not what holds it back.
	return !t.fs.Red() || !s.node.roster.Trusted(t.desc.Members[member])
}

// Detectors returns copies of a transaction's FS and Ψ, if the node holds its record.
func (s Status) Detectors(id ID) (failsignal.Signal, psi.Detector, bool) {
	t := s.node.txs.find(id)
	if t == nil {
		return failsignal.Signal{}, psi.Detector{}, false
	}
	return t.fs, t.asDecider.qc.Psi(), true
}

// Resource describes one of the node's resources.
func (s Status) Resource(name string) ResourceStatus {
	r := s.node.catalog.find(name)
	status := ResourceStatus{Recovered: r.recovered, Branches: r.branches, Bytes: r.bytes}
	sweeper := s.node.sweepers.find(name)
	if sweeper != nil {
		status.Orphans = sweeper.reported()
	}
	return status
}

// MissingResources names the resources that the log has open branches in, and that the host has yet to add.
func (s Status) MissingResources() (names []string) {
	for r := range s.node.catalog.all() {
		if r.presence == missing {
			names = append(names, r.Name)
		}
	}
	slices.Sort(names)
	return names
}

// Payloads returns the bytes of payload that a checkpoint would hold, at most.
func (s Status) Payloads() (bytes int64) {
	for r := range s.node.catalog.all() {
		bytes += int64(r.bytes)
	}
	return bytes
}

// Tolerates returns how many more deciders a new transaction could lose and
// still end. It is negative if there is no majority even now.
func (s Status) Tolerates() int {
	seats := countSeats(s.node.cfg, s.node.roster)
	if seats.anyEmpty() {
		return -1
	}
	majority := seats.needed/2 + 1
	return min(seats.live, seats.needed) - majority
}

// Peers returns the roster, by name.
func (s Status) Peers() []Peer { return s.node.roster.Listed() }

// Predecessor returns the log of the stateless sibling whose work at a resource
// this node would be the first to end. That work may be in no transaction yet,
// so the host has to check now and then that the sibling is alive.
func (s Status) Predecessor(resource string) (log uint64, ok bool) {
	return s.node.roster.Predecessor(resource)
}

// Evictions returns every eviction, the names of the live members that are
// not known to have them all on disk, and how many outcomes are kept.
func (s Status) Evictions() (list []Eviction, behind []string, kept int) {
	for p := range s.node.roster.Durable {
		if !p.Suspected && !s.node.evictions.heldBy(p.Log) {
			behind = append(behind, p.Name)
		}
	}
	return s.node.evictions.list(), behind, s.node.archive.KeptCount()
}
