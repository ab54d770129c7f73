package protocol

import (
	"fmt"
	"time"

	"github.com/nbac/nbac/internal/protocol/archive"
	"github.com/nbac/nbac/internal/protocol/roster"
)

// env is what the Node and its side concerns stand on.
type env struct {
	cfg    Config
	now    time.Duration // since the start
	halted error
	counts Counters

	// Work, and the gate that holds it back.
	work             Work
	appended, synced uint64
	held             []held
	local            []Message
	flushAt          time.Duration

	begun     uint64 // the last counter given out
	welcome   uint64 // the last before a drain began; the host refuses the rest
	unsent    int    // how many up to there are neither submitted nor withdrawn
	txs       table
	resources map[string]*resource
	roster    roster.Roster
	archive   archive.Archive
}

// held is a message that waits for a record.
type held struct {
	after uint64
	Envelope
}

// urgency says when a record has to reach the disk.
type urgency uint8

const (
	ride  urgency = iota // with whatever is written next
	soon                 // the same, but within Config.Linger
	force                // now
)

// write appends a record and returns its number. A stateless member has no log,
// and so nothing to wait for.
func (e *env) write(r Record, u urgency) uint64 {
	if e.cfg.Self.Stateless() {
		return 0
	}
	e.work.Records = append(e.work.Records, r)
	e.appended++
	switch u {
	case force:
		e.flush()
	case soon:
		e.flushAt = min(e.flushAt, e.now+e.cfg.Linger)
	}
	return e.appended
}

func (e *env) flush() { e.work.Flush, e.flushAt = true, never }

// post is the gate: every message passes here, and none leaves, not even for
// this node itself, before record number after is on disk (rules 3 and 4).
func (e *env) post(to uint64, m *Message, after uint64) {
	switch {
	case after > e.synced:
		e.held = append(e.held, held{after, Envelope{to, *m}})
	case to == e.cfg.Self.Log:
		e.local = append(e.local, *m)
	case m.Version() > 1 && e.roster.MayBeOutdated(to): // it would drop the link
	default:
		e.work.Messages = append(e.work.Messages, Envelope{to, *m})
	}
}

// Synced reports that the records up to a number are on disk.
func (e *env) Synced(number uint64) {
	e.synced = max(e.synced, number)
	// post puts back what must go on waiting, never ahead of where we read.
	waiting := e.held
	e.held = e.held[:0]
	for i := range waiting {
		h := &waiting[i]
		e.post(h.To, &h.Message, h.after)
	}
	clear(waiting[len(e.held):])
}

// halt stops the node over something that should be impossible.
func (e *env) halt(format string, args ...any) {
	if e.halted == nil {
		e.halted = fmt.Errorf(format, args...)
	}
}

func (e *env) alarm(kind AlarmKind, id ID, text string) {
	e.work.Alarms = append(e.work.Alarms, Alarm{kind, id, text})
}

// crossCheck raises an alarm if a peer holds another outcome than this node.
func (e *env) crossCheck(id ID, ours, theirs Verdict, peer Member) {
	if ours.Outcome.Final() && theirs.Outcome.Final() && ours.Outcome != theirs.Outcome {
		here, there := "committed", "aborted"
		if ours.Outcome == Aborted {
			here, there = there, here
		}
		e.alarm(Contradiction, id, fmt.Sprintf("%s here, but %s at node %q", here, there, peer.Name))
	}
}

// log appends a record about t and returns its number.
func (e *env) log(t *tx, r *Record, u urgency) uint64 {
	r.Tx = t.id
	if !t.logged {
		r.Desc, t.logged = t.desc, true
	}
	return e.write(*r, u)
}

// send sends a message about t, behind the last record that t has to wait for.
func (e *env) send(t *tx, member int, m *Message) {
	m.Tx = t.id
	if m.Kind.carriesDescriptor() {
		m.Desc = t.desc
	}
	e.post(t.desc.Members[member].Log, m, t.hold)
}

// sendFirst sends a message to the first count members, this node among them.
func (e *env) sendFirst(t *tx, count int, m *Message) {
	for member := range count {
		e.send(t, member, m)
	}
}

// named reports whether t's descriptor names this very boot.
func (e *env) named(t *tx) bool { return t.desc.Members[t.self].Boot == e.cfg.Self.Boot }

// began reports whether this boot is t's origin.
func (e *env) began(t *tx) bool { return t.id.Boot == e.cfg.Self.Boot }

// sendDeciders sends a message to each decider, which this node may be.
func (e *env) sendDeciders(t *tx, m *Message) {
	for _, member := range t.desc.deciders {
		e.send(t, member, m)
	}
}
