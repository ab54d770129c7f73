package protocol

import (
	"errors"
	"slices"
	"time"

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
	*env
	quiescent.Uniform[Eviction]
	at    time.Duration
	names map[uint64]string // of the logs that any notice is about
	hold  uint64            // the record of the last notice
}

func (e *evictions) has(log uint64) bool {
	_, ok := e.names[log]
	return ok
}

func (e *evictions) inForce(log uint64) bool  { return e.Delivered(Eviction{log, e.names[log], false}) }
func (e *evictions) released(log uint64) bool { return e.Delivered(Eviction{log, e.names[log], true}) }

func keptRecord(id ID, v Verdict, log uint64) Record {
	return Record{Kind: KeptRecord, Tx: id, Verdict: v, Peer: &Peer{Member: Member{Log: log}}}
}

// keep saves the outcome of a transaction that is being forgotten, if it must not expire.
func (e *evictions) keep(t *tx) {
	if t.verdict.Cause == Forced {
		e.keepFor(0, t.id, t.verdict)
	} else if t.decided() && len(e.names) > 0 {
		for _, p := range t.desc.participants {
			if log := t.desc.Members[p].Log; e.has(log) && !t.has(p, IsDone) {
				e.keepFor(log, t.id, t.verdict)
			}
		}
	}
}

func (e *evictions) keepFor(log uint64, id ID, v Verdict) {
	if (log == 0 || !e.released(log)) && e.archive.Keep(id, v, log) {
		e.write(keptRecord(id, v, log), soon)
	}
}

// lost lists the logs that go by a name and are not thought to be up, be they
// on the roster or only in the descriptor of an open transaction.
func (e *evictions) lost(name string) []Eviction {
	var logs []uint64
	for _, m := range e.roster.Lost(name) {
		logs = append(logs, m.Log)
	}
	if p, ok := e.roster.Named(name); ok && !p.Stateless() {
		logs = append(logs, p.Log)
	}
	for d := range e.txs.shapes {
		for i, m := range d.Members {
			if m.Name == name && (!m.Stateless() || e.lacksAdopter(d, i)) {
				logs = append(logs, m.Log)
			}
		}
	}
	slices.Sort(logs)
	var list []Eviction
	for _, log := range slices.Compact(logs) {
		if e.evictable(log) {
			list = append(list, Eviction{Log: log, Name: name})
		}
	}
	return list
}

// lacksAdopter reports whether a member has a branch that no member which is up
// can adopt. Only then does a stateless member need an eviction, as when its
// resource has been retired.
func (e *evictions) lacksAdopter(d *Descriptor, member int) bool {
	return slices.ContainsFunc(d.Branches, func(s Seat) bool {
		if s.Member != member || s.Resource == NoOp {
			return false
		}
		own := e.resources[s.Resource]
		return len(e.roster.Adopters(s.Resource, d.Members[member].Log, own != nil && own.Adoptable)) == 0
	})
}

func (e *evictions) evictable(log uint64) bool {
	return log != 0 && log != e.cfg.Self.Log && !e.roster.MayAnswer(log) && !e.has(log)
}

// note reports whether a notice was news.
func (e *evictions) note(notice Eviction) bool {
	if len(e.Table()) == maxEvictions || !e.Hold(notice) {
		return false
	}
	e.names[notice.Log] = notice.Name
	e.roster.Dismiss(notice.Log)
	e.Drop(notice.Log)
	return true
}

// record logs the notices that are news, and returns them.
func (e *evictions) record(list []Eviction) []Eviction {
	news := slices.DeleteFunc(slices.Clone(list), func(notice Eviction) bool { return !e.note(notice) })
	if len(news) > 0 {
		e.hold, e.at = e.write(Record{Kind: EvictionsRecord, Evicted: news}, force), e.now
	}
	return news
}

// audience lists those whom this node tells. Only durable members count as
// holders, so a stateless one has no reason to tell another.
func (e *evictions) audience() (peers []Peer) {
	for p := range e.roster.Present {
		if !p.Stateless() || !e.cfg.Self.Stateless() {
			peers = append(peers, p)
		}
	}
	return peers
}

// advance repeats the table to each member until that has it on disk. Every
// node does so, which brings it to members that were down or join later.
func (e *evictions) advance() {
	if e.now < e.at {
		return
	}
	e.at = never
	m := Message{Kind: Evictions, Token: uint64(len(e.Table())), Rare: &Rare{Evicted: e.Table()}}
	if m.Token == 0 {
		return
	}
	e.post(e.cfg.Self.Log, &Message{Kind: EvictionsAck, Token: m.Token}, e.hold)
	var logs []uint64
	for _, p := range e.audience() {
		logs = append(logs, p.Log)
	}
	for _, log := range e.Due(&e.roster.Heartbeats, logs) {
		e.post(log, &m, e.hold)
	}
	if slices.ContainsFunc(logs, e.Lacks) {
		e.at = e.now + e.cfg.Retry
	}
}

// onNoted takes an acknowledgement, and reports whether an eviction has come into force.
func (e *evictions) onNoted(from Member, length uint64) (inForce bool) {
	if _, ok := e.roster.ByLog(from.Log); !ok && from != e.cfg.Self {
		return false
	}
	if from.Stateless() {
		e.Reached(from.Log, int(min(length, maxEvictions)))
	} else {
		e.Ack(from.Log, int(min(length, maxEvictions)))
	}
	others := len(slices.Collect(e.roster.Durable))
	if e.cfg.Self.Stateless() {
		others = max(others-1, 0)
	}
	for _, notice := range e.Deliver(min(e.cfg.Faults, others)) {
		if inForce = inForce || !notice.Released; notice.Released {
			e.archive.Release(notice.Log)
			e.releaseShared()
		}
	}
	return inForce
}

// releaseShared drops, once every log is released, what version 1 kept for several.
func (e *evictions) releaseShared() {
	for log := range e.names {
		if !e.released(log) {
			return
		}
	}
	e.archive.Release(0)
}
