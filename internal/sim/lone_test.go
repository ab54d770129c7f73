package sim

import (
	"encoding/binary"
	"fmt"
	"reflect"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/nbac/nbac/internal/protocol"
	"github.com/nbac/nbac/qc"
)

// lone is one node of the exhaustive search. Its state depends only on its
// inputs, so the search rebuilds it from them and never has to copy it.
type lone struct {
	*search
	self             protocol.Member
	core             *protocol.Node
	now, wake        time.Duration
	stored, unsynced []string
	synced           uint64
	prepare          protocol.Call // under way
	facts
}

// facts are what the search needs to know of a node's past.
type facts struct {
	accepted           []qc.Acceptance[protocol.Outcome] // that it has announced
	sent               []int                             // messages, ascending
	yes                bool                              // its Yes has been on disk
	committed, aborted bool                              // it has held that outcome
	crashed            bool
	suspects           bool
	led                int  // ballots
	ledStub            bool // one of them on the ID alone
	dirty, flushing    bool // it has something to sync, and has asked for that
	decided, timed     bool // in this boot; timed means that its turn to lead will come

	enlisted         bool // the descriptor has been on its disk
	asked, preparing bool // it is stateless, and has called Prepare; that has yet to return
	listing          bool
	applied          protocol.Outcome // by the sibling, to another's branch
}

type inputKind uint8

const (
	deliver inputKind = iota
	syncDisk
	crashNode // and restart, without what was not synced
	suspect
	tick
	prepared  // a stateless member's database answers
	list      // a listing shows one branch, or none
	unclaimed // a sweep tells a decider of a branch that nobody knows of
)

type input struct {
	kind inputKind
	arg  int // a message, a node or a branch
}

func (s *search) rebuild(node int, inputs []input) *lone {
	l := &lone{search: s, self: s.member(node)}
	if s.reserved && node < max(s.deciders-1, 1) {
		l.stored = []string{s.reservation}
	}
	l.start()
	if node == s.origin && s.reserved {
		l.reserve()
	}
	if node == s.origin {
		l.step(func() {
			l.core.Submit(protocol.Proposal{Tx: l.core.Begin(), Branches: s.branches, Timeout: forever})
		})
	}
	for _, in := range inputs {
		l.take(in)
	}
	return l
}

// reserve has the origin make a reservation, which a bare majority confirms. The
// transaction that brings that about is never heard of.
func (l *lone) reserve() {
	var work protocol.Work
	l.core.Submit(protocol.Proposal{Tx: l.core.Begin(), Branches: l.branches, Timeout: forever})
	l.core.Advance(l.now)
	l.core.Collect(&work)
	for _, e := range work.Messages {
		if e.Kind != protocol.Reserve || hostOf(e.To) >= max(l.deciders-1, 1) {
			continue
		}
		record := protocol.Record{Kind: protocol.ReservationRecord, Tx: e.Tx, Desc: e.Desc, Runs: e.Runs}
		l.reservation = string(record.AppendTo(nil))
		l.core.Receive(l.member(hostOf(e.To)), &protocol.Message{Kind: protocol.Reserved, Tx: l.tx()})
	}
}

func (l *lone) start() {
	var log []protocol.Record
	for _, b := range l.stored {
		log = append(log, must(l.decoder.Record([]byte(b))))
	}
	l.now, l.unsynced, l.synced = 0, nil, 0
	cfg := protocol.Config{
		Self: l.self, Faults: l.deciders / 2, OneWrite: l.oneWrite, VoteTimeout: forever, SweepInterval: forever,
		Patience: patience, Retry: forever, Linger: forever, Retention: forever, MaxBacklog: 1, MaxBacklogBytes: 1,
	}
	if l.reserved {
		cfg.RunLength = 8
	}
	sweeps := hostOf(l.self.Log) == l.sibling
	cfg.Resources = []protocol.Resource{{Name: "db", Lister: sweeps, Adoptable: sweeps}}
	l.core = must(protocol.Start(cfg, log))
	l.step(func() {
		for i := range l.nodes {
			l.core.SetPeer(l.peer(i))
		}
	})
}

func (l *lone) peer(i int) protocol.Peer {
	cfg := protocol.Config{Resources: []protocol.Resource{{Name: "db", Adoptable: i == l.sibling}}}
	p := protocol.Peer{Member: l.member(i), Wire: 2, Offers: cfg.Offers()}
	if l.reserved {
		p.Wire = latestWire
	}
	if l.wide {
		p.Wire = 1 // which has the spares brought in from the start
	}
	return p
}

func must[T any](v T, err error) T {
	if err != nil {
		panic(err)
	}
	return v
}

func (l *lone) take(in input) {
	switch in.kind {
	case deliver:
		var m protocol.Message
		must(l.decoder.Message([]byte(l.messages[in.arg].encoded), &m))
		l.step(func() { l.core.Receive(l.member(l.messages[in.arg].from), &m) })
	case syncDisk:
		for _, b := range l.unsynced {
			r := must(l.decoder.Record([]byte(b)))
			l.yes = l.yes || r.Kind == protocol.VoteRecord && r.Verdict.Outcome == protocol.Committed
			l.enlisted = l.enlisted || r.Desc != nil && l.deciders < len(l.nodes)
		}
		l.synced += uint64(len(l.unsynced))
		l.stored, l.unsynced, l.dirty, l.flushing = append(l.stored, l.unsynced...), nil, false, false
		l.step(func() { l.core.Synced(l.synced) })
	case crashNode:
		l.crashed, l.dirty, l.flushing = true, false, false
		l.self.Boot++
		l.self.Starts++
		l.start()
	case suspect:
		l.suspects = true
		p := l.peer(in.arg)
		p.Suspected = true
		l.step(func() { l.core.SetPeer(p) })
	case prepared:
		l.preparing, l.yes = false, true
		l.step(func() { l.core.Returned(&l.prepare, nil) })
	case list:
		var keys []string
		l.listing = false
		if in.arg >= 0 {
			keys = append(keys, protocol.Key{Log: l.member(l.holder(in.arg)).Log, Tx: l.tx(), Branch: in.arg}.String())
		}
		l.step(func() { l.core.Listed("db", keys) })
	case unclaimed:
		l.step(func() { l.core.Receive(l.member(l.origin), &protocol.Message{Kind: protocol.Unclaimed, Tx: l.tx()}) })
	case tick:
		l.now = l.wake
		l.step(func() {})
	}
}

// step runs an event. Recover and a durable member's Prepare return at once.
// Commit and Abort never do, which leaves forgetting to the seeds.
func (l *lone) step(event func()) {
	var work protocol.Work
	before := l.core.Status().Counters().Ballots
	l.core.Advance(l.now)
	event()
	l.core.Advance(l.now)
	l.core.Collect(&work)
	if l.core.Status().Counters().Ballots > before {
		status, open := l.core.Status().Transaction(l.tx())
		l.ledStub = l.ledStub || open && status.Desc.IsStub()
	}
	l.led += int(l.core.Status().Counters().Ballots - before)
	if work.Halt != nil {
		panic(&Violation{"halt", work.Halt.Error()})
	}
	l.wake, l.timed, l.flushing = work.Wake, work.Wake < forever/32, l.flushing || work.Flush
	for _, r := range work.Records {
		l.unsynced, l.dirty = append(l.unsynced, string(r.AppendTo(nil))), l.dirty || r.Kind != protocol.PeerRecord && r.Kind != protocol.FormatRecord
	}
	for _, e := range work.Messages {
		if e.Kind == protocol.Consensus && e.QC.Kind == qc.Accepted && !slices.Contains(l.accepted, e.QC.Acceptance) {
			l.accepted = append(l.accepted, e.QC.Acceptance)
		}
		if e.Tx != l.tx() || !l.matters(&e.Message) {
			continue
		}
		if e.Kind == protocol.Answer { // a sweep reads only the verdict
			e.Message = protocol.Message{Kind: e.Kind, Tx: e.Tx, Verdict: e.Verdict, Rare: &protocol.Rare{Request: e.Request}}
		}
		id := l.intern(hostOf(l.self.Log), &e)
		if i, ok := slices.BinarySearch(l.sent, id); !ok {
			l.sent = slices.Insert(l.sent, i, id)
		}
	}
	known := l.core.Status().Known(l.tx())
	l.decided = known.Final()
	l.hold(known)
	for _, c := range work.Calls {
		switch {
		case c.Op == protocol.OpPrepare && l.self.Stateless():
			l.asked, l.preparing, l.prepare = true, true, c
		case c.Op == protocol.OpPrepare, c.Op == protocol.OpRecover:
			l.step(func() { l.core.Returned(&c, nil) })
		case c.Op == protocol.OpList:
			l.listing = true
		case c.Op == protocol.OpCommit && c.Key.Log != l.self.Log:
			l.applied = protocol.Committed
		case c.Op == protocol.OpAbort && c.Key.Log != l.self.Log:
			l.applied = protocol.Aborted
		}
		l.hold(l.applied)
	}
}

func (l *lone) hold(o protocol.Outcome) {
	l.committed, l.aborted = l.committed || o == protocol.Committed, l.aborted || o == protocol.Aborted
}

// matters leaves out the messages that only ask for a repeat, or that only let a
// node learn: the check takes every choice that could be learned as learned. A sibling has to learn.
func (s *search) matters(m *protocol.Message) bool {
	switch m.Kind {
	case protocol.Prepare, protocol.Vote, protocol.Enlist, protocol.Enlisted, protocol.Adopt:
		return true
	case protocol.Query:
		return true
	case protocol.Answer:
		return !s.originDies || m.Verdict.Outcome.Final()
	case protocol.Consensus:
		someoneLearns := s.sibling >= 0 && s.deciders > 1
		return m.QC.Kind <= qc.Accept || m.QC.Kind == qc.Accepted && someoneLearns
	}
	return false
}

// fingerprint is equal for nodes that will behave alike.
func (l *lone) fingerprint() string {
	b := flatten(flatten(nil, reflect.ValueOf(l.self)), reflect.ValueOf(l.facts))
	if !l.crashed { // its disk may yet be read
		b = flatten(flatten(b, reflect.ValueOf(l.stored)), reflect.ValueOf(l.unsynced))
	}
	if !l.decided || l.sibling >= 0 {
		b = flatten(b, reflect.ValueOf(l.core))
	}
	return string(b)
}

// withoutBearing names the fields that cannot change what a node does in the search.
var withoutBearing = strings.Fields(`cfg counts work planner shelves spares shapes shape oldest newest older newer doubtFrom timers slot untimedFrom
	recent spent free
	slowWatch disowner rosterSync handoff drainer evictions recovery forcer reserver views room durable logs appended synced hold after`)

// borrowed reports whether a field points to a part that the Node holds too, or into its Work.
func borrowed(owner reflect.Type, field reflect.StructField) bool {
	node := reflect.TypeFor[protocol.Node]()
	if owner == node {
		return false
	}
	for own := range node.Fields() {
		if own.Type == field.Type {
			return true
		}
	}
	return strings.HasPrefix(field.Type.Name(), "sink[")
}

// bearing holds what fieldsWithBearing has found, by type. Reflection is slow.
var bearing sync.Map

func fieldsWithBearing(t reflect.Type) []reflect.StructField {
	if fields, ok := bearing.Load(t); ok {
		return fields.([]reflect.StructField)
	}
	var fields []reflect.StructField
	for field := range t.Fields() {
		if !slices.Contains(withoutBearing, field.Name) && !borrowed(t, field) {
			fields = append(fields, field)
		}
	}
	bearing.Store(t, fields)
	return fields
}

// flatten appends all that a value holds, but for what has no bearing on behaviour.
func flatten(b []byte, v reflect.Value) []byte {
	switch v.Kind() {
	case reflect.Pointer:
		if v.IsNil() {
			return append(b, 0)
		}
		if v.Type() == reflect.TypeFor[*protocol.Descriptor]() { // There is only one of each form.
			return flatten(append(b, 1), v.Elem().FieldByName("form"))
		}
		return flatten(append(b, 1), v.Elem())
	case reflect.Struct:
		for _, field := range fieldsWithBearing(v.Type()) {
			value := v.Field(field.Index[0])
			if field.Name == "held" {
				b = append(b, flattenSet(value, true)...) // The network repeats messages anyway.
			} else {
				b = flatten(b, value)
			}
		}
		return b
	case reflect.Slice, reflect.Array:
		b = append(b, byte(v.Len()))
		for i := range v.Len() {
			b = flatten(b, v.Index(i))
		}
		return b
	case reflect.Map:
		return append(b, flattenSet(v, false)...)
	case reflect.String:
		return append(append(b, v.String()...), 0)
	case reflect.Interface, reflect.Func:
		return fmt.Append(b, v.IsNil())
	case reflect.Bool:
		return fmt.Append(b, v.Bool())
	}
	if v.CanInt() {
		return binary.AppendVarint(b, v.Int())
	}
	return binary.AppendUvarint(b, v.Uint())
}

func flattenSet(v reflect.Value, valuesOnly bool) string {
	var items []string
	for key, value := range v.Seq2() {
		item := flatten(nil, value)
		if !valuesOnly {
			item = flatten(item, key)
		}
		items = append(items, string(item))
	}
	slices.Sort(items)
	return "{" + strings.Join(slices.Compact(items), ",") + "}"
}
