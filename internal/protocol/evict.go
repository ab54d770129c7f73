package protocol

import (
	"errors"
	"slices"
	"time"

	"github.com/nbac/nbac/internal/protocol/archive"
	"github.com/nbac/nbac/internal/protocol/quiescent"
	"github.com/nbac/nbac/internal/protocol/roster"
)

// ErrEvicted stops a node whose log identity an operator has evicted.
var ErrEvicted = errors.New("this log was evicted from the cluster: start the node with an empty data directory")

// maxEvictions bounds a table whose entries never expire.
const maxEvictions = 1 << 16

// Eviction is an operator's word that a log will never return. It stands in
// for that participant's Done, after a decision. It is never a vote, and it
// shrinks no quorum.
type Eviction struct {
	Log  uint64
	Name string
	// Released makes it a second notice, which lets the outcomes kept for the log go.
	Released bool
}

// evictions ride on uniform broadcast. A node shuns a log as soon as it holds
// the notice. It forgets nothing on the strength of it until it is delivered,
// since the others would otherwise be left waiting for a member that the only
// node to know of its eviction had written off.
type evictions struct {
	cfg     *Config
	clock   *clock
	log     *logWriter
	gate    *gate
	txs     *table
	roster  *roster.Roster
	archive *archive.Archive
	catalog *catalog

	// notices has every eviction and release, and who is known to hold them.
	notices quiescent.Uniform[Eviction]
	// names has the name of each log that any notice is about.
	names map[uint64]string
	// hold is the number of the record of the last notice.
	hold uint64
	// at is when to repeat the notices.
	at time.Duration
}

// has reports whether this node holds a notice about a log.
func (e *evictions) has(log uint64) bool {
	_, ok := e.names[log]
	return ok
}

func (e *evictions) inForce(log uint64) bool {
	return e.notices.Delivered(Eviction{Log: log, Name: e.names[log]})
}

func (e *evictions) released(log uint64) bool {
	return e.notices.Delivered(Eviction{Log: log, Name: e.names[log], Released: true})
}

// heldBy reports whether a log is known to have every notice.
func (e *evictions) heldBy(log uint64) bool { return !e.notices.Lacks(log) }

// dropHolder stops counting on a log that is off the roster.
func (e *evictions) dropHolder(log uint64) { e.notices.Drop(log) }

// all returns every notice, in the order in which they came.
func (e *evictions) all() []Eviction { return e.notices.Table() }

// list returns one entry for each evicted log, which says whether it is released.
func (e *evictions) list() (list []Eviction) {
	for _, notice := range e.all() {
		if !notice.Released {
			notice.Released = e.notices.Holds(Eviction{Log: notice.Log, Name: notice.Name, Released: true})
			list = append(list, notice)
		}
	}
	return list
}

// awaited reports whether t still needs a participant's Done.
func (e *evictions) awaited(t *tx, participant int) bool {
	m := t.desc.Members[participant]
	switch {
	case t.has(participant, IsDone), e.inForce(m.Log):
		return false
	case m.Stateless():
		// With no deciders, it has prepared nothing to adopt.
		return t.desc.Deciders > 0 || e.roster.Trusted(m)
	}
	return true
}

// departed reports whether a member is thought to have gone for good.
func (e *evictions) departed(m Member) bool {
	if e.roster.Left(m) || e.has(m.Log) {
		return true
	}
	return !e.roster.Trusted(m) && (m.Stateless() || e.roster.Replaced(m))
}

func keptRecord(id ID, v Verdict, log uint64) Record {
	return Record{Kind: KeptRecord, Tx: id, Verdict: v, Peer: &Peer{Member: Member{Log: log}}}
}

// keep saves the outcome of a transaction that is being forgotten, if it must not expire.
func (e *evictions) keep(t *tx) {
	if t.verdict.Cause == Forced {
		e.keepFor(0, t.id, t.verdict)
		return
	}
	if !t.decided() || len(e.names) == 0 {
		return
	}
	for _, p := range t.desc.participants {
		log := t.desc.Members[p].Log
		if e.has(log) && !t.has(p, IsDone) {
			e.keepFor(log, t.id, t.verdict)
		}
	}
}

// keepFor saves an outcome until a log is released.
func (e *evictions) keepFor(log uint64, id ID, v Verdict) {
	if log != 0 && e.released(log) {
		return
	}
	news := e.archive.Keep(id, v, log)
	if news {
		e.log.write(keptRecord(id, v, log), soon)
	}
}

// lost lists the logs that go by a name and are not thought to be up, be they
// on the roster or only in the descriptor of an open transaction.
func (e *evictions) lost(name string) []Eviction {
	var logs []uint64
	for _, m := range e.roster.Lost(name) {
		logs = append(logs, m.Log)
	}
	p, known := e.roster.Named(name)
	if known && !p.Stateless() {
		logs = append(logs, p.Log)
	}
	for d := range e.txs.descriptors() {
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
		return len(e.catalog.adopters(s.Resource, d.Members[member].Log)) == 0
	})
}

func (e *evictions) evictable(log uint64) bool {
	if log == 0 || log == e.cfg.Self.Log {
		return false
	}
	return !e.roster.MayAnswer(log) && !e.has(log)
}

// note is a notice's effect on memory. It reports whether the notice was news.
func (e *evictions) note(notice Eviction) bool {
	if len(e.all()) == maxEvictions || !e.notices.Hold(notice) {
		return false
	}
	e.names[notice.Log] = notice.Name
	e.roster.Dismiss(notice.Log)
	e.dropHolder(notice.Log)
	return true
}

// record logs the notices that are news. It returns them, and the number of the
// record after which all of the list are on disk.
func (e *evictions) record(list []Eviction) (news []Eviction, record uint64) {
	for _, notice := range list {
		if e.note(notice) {
			news = append(news, notice)
		}
	}
	if len(news) > 0 {
		e.hold = e.log.write(Record{Kind: EvictionsRecord, Evicted: news}, forced)
		e.hurry()
	}
	return news, e.hold
}

// recipients lists the logs that this node tells. Only durable members count as
// holders, so a stateless one has no reason to tell another.
func (e *evictions) recipients() (logs []uint64) {
	for p := range e.roster.Present {
		if !p.Stateless() || !e.cfg.Self.Stateless() {
			logs = append(logs, p.Log)
		}
	}
	return logs
}

func (e *evictions) next() time.Duration { return e.at }
func (e *evictions) hurry()              { e.at = e.clock.now }

// advance repeats the notices to each member until that has them on disk. Every
// node does so, which brings them to members that were down or join later.
func (e *evictions) advance() {
	if e.clock.now < e.at {
		return
	}
	e.at = never
	count := uint64(len(e.all()))
	if count == 0 {
		return
	}
	e.gate.post(e.cfg.Self.Log, &Message{Kind: EvictionsAck, Rare: &Rare{Count: count}}, e.hold)
	m := Message{Kind: Evictions, Rare: &Rare{Count: count, Evicted: e.all()}}
	logs := e.recipients()
	for _, log := range e.notices.Due(&e.roster.Heartbeats, logs) {
		e.gate.post(log, &m, e.hold)
	}
	if slices.ContainsFunc(logs, e.notices.Lacks) {
		e.at = e.clock.now + e.cfg.Retry
	}
}

// onAck takes an acknowledgement, and reports whether an eviction has come into force.
func (e *evictions) onAck(from Member, count uint64) (inForce bool) {
	_, known := e.roster.ByLog(from.Log)
	if !known && from != e.cfg.Self {
		return false
	}
	length := int(min(count, maxEvictions))
	if from.Stateless() {
		e.notices.Reached(from.Log, length)
	} else {
		e.notices.Ack(from.Log, length)
	}
	// It takes f+1 holders with a disk, or all that are left.
	others := len(slices.Collect(e.roster.Durable))
	if e.cfg.Self.Stateless() {
		others = max(others-1, 0)
	}
	for _, notice := range e.notices.Deliver(min(e.cfg.Faults, others)) {
		if notice.Released {
			e.archive.Release(notice.Log)
			e.releaseShared()
		} else {
			inForce = true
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
