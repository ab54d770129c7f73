package protocol

import (
	"errors"
	"slices"

	"github.com/nbac/nbac/internal/protocol/archive"
	"github.com/nbac/nbac/internal/protocol/quiescent"
)

// ErrEvicted stops a node whose log identity an operator has evicted.
var ErrEvicted = errors.New("this log was evicted from the cluster: start the node with an empty data directory")

// maxEvictions bounds a table whose entries never expire.
const maxEvictions = 1 << 16

// Eviction is an operator's word that a log will never return. It stands in
// for that participant's Done, after a decision. It is never a vote, and it
// shrinks no quorum.
type Eviction struct {
	Log      uint64
	Name     string
	Released bool // a second notice: the outcomes kept for it may go
}

// evictions ride on uniform broadcast. A node shuns a log as soon as it holds
// the notice. It forgets nothing on the strength of it until it is delivered,
// since the others would otherwise be left waiting for a member that the only
// node to know of its eviction had written off.
type evictions struct {
	quiescent.Uniform[Eviction]
	names map[uint64]string // of the logs that any notice is about
	hold  uint64            // the record of the last notice
}

func (e *evictions) has(log uint64) bool {
	_, ok := e.names[log]
	return ok
}

func (e *evictions) inForce(log uint64) bool  { return e.Delivered(Eviction{log, e.names[log], false}) }
func (e *evictions) released(log uint64) bool { return e.Delivered(Eviction{log, e.names[log], true}) }

func keptRecord(id ID, k archive.Kept) Record {
	return Record{Kind: KeptRecord, Tx: id, Verdict: k.Verdict, Peer: &Peer{Member: Member{Log: k.Log}}}
}

// keep saves the outcome of a transaction that is being forgotten, if it must not expire.
func (n *Node) keep(t *tx) {
	if !t.decided() || len(n.evictions.names) == 0 && t.verdict.Cause != Forced {
		return
	}
	k, needed := archive.Kept{Verdict: t.verdict}, 0
	for _, p := range t.desc.participants {
		if log := t.desc.Members[p].Log; n.evictions.has(log) && !n.evictions.released(log) && !t.has(p, IsDone) {
			k.Log = log
			needed++
		}
	}
	if needed > 1 || t.verdict.Cause == Forced {
		k.Log = 0 // no single release may drop it
	} else if needed == 0 {
		return
	}
	n.archive.Keep(t.id, k)
	n.write(keptRecord(t.id, k), soon)
}

// Lost lists the logs that go by a name and are not thought to be up, be they
// on the roster or only in the descriptor of an open transaction.
func (n *Node) Lost(name string) (lost []Eviction) {
	add := func(m Member) {
		e := Eviction{Log: m.Log, Name: name}
		if m.Name == name && m.Log != n.cfg.Self.Log && !n.roster.MayAnswer(m) && !n.evictions.has(m.Log) && !slices.Contains(lost, e) {
			lost = append(lost, e)
		}
	}
	if p, ok := n.roster.Named(name); ok {
		add(p.Member)
	}
	for _, t := range n.txs.timers {
		for _, m := range t.desc.Members {
			add(m)
		}
	}
	return lost
}

// Evict records evictions and releases, and spreads them to every member. It
// returns the number of the record that makes them durable here.
func (n *Node) Evict(list ...Eviction) uint64 {
	news := slices.DeleteFunc(slices.Clone(list), func(e Eviction) bool { return !n.noteEviction(e) })
	if len(news) == 0 {
		return n.evictions.hold
	}
	n.evictions.hold = n.write(Record{Kind: EvictionsRecord, Evicted: news}, force)
	n.evictAt = n.now
	for _, e := range news {
		if e.Log == n.cfg.Self.Log {
			n.halt("%w", ErrEvicted)
		}
		if !e.Released {
			n.work.Roster = append(n.work.Roster, RosterChange{e.Log, e.Name, true})
			n.reconsider(e.Name)
		}
	}
	return n.evictions.hold
}

// noteEviction reports whether e was news.
func (n *Node) noteEviction(e Eviction) bool {
	s := &n.evictions
	if len(s.Table()) == maxEvictions || !s.Hold(e) {
		return false
	}
	if s.names == nil {
		s.names = make(map[uint64]string)
	}
	s.names[e.Log] = e.Name
	n.roster.Dismiss(e.Log)
	s.Drop(e.Log)
	return true
}

// spreadEvictions repeats the table to each member until that has it on disk.
// Every node does so, which brings it to members that were down or join later.
func (n *Node) spreadEvictions() {
	s := &n.evictions
	n.evictAt = never
	m := Message{Kind: Evictions, Token: uint64(len(s.Table())), Evicted: s.Table()}
	if m.Token == 0 {
		return
	}
	n.post(n.cfg.Self.Log, &Message{Kind: Noted, Token: m.Token}, s.hold)
	var logs []uint64
	for p := range n.roster.All() {
		logs = append(logs, p.Log)
	}
	for _, log := range s.Due(&n.roster.Heartbeats, logs) {
		n.post(log, &m, s.hold)
	}
	if slices.ContainsFunc(logs, s.Lacks) {
		n.evictAt = n.now + n.cfg.Retry
	}
}

func (n *Node) onEvictions(from Member, m *Message) {
	n.post(from.Log, &Message{Kind: Noted, Token: m.Token}, n.Evict(m.Evicted...))
}

func (n *Node) onNoted(from Member, m *Message) {
	if from != n.cfg.Self && !n.roster.Has(from) {
		return
	}
	n.evictions.Ack(from.Log, int(min(m.Token, maxEvictions)))
	for _, e := range n.evictions.Deliver(min(n.cfg.Faults, n.roster.Len())) {
		if e.Released {
			n.archive.Release(e.Log)
		} else {
			n.txs.each(n.progress)
		}
	}
}
