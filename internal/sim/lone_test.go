package sim

import (
	"encoding/binary"
	"fmt"
	"reflect"
	"slices"
	"strings"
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
	dirty, flushing    bool // it has something to sync, and has asked for that
	decided, timed     bool // in this boot; timed means that its turn to lead will come
}

type inputKind uint8

const (
	deliver inputKind = iota
	syncDisk
	crashNode // and restart, without what was not synced
	suspect
	tick
)

type input struct {
	kind inputKind
	arg  int // a message or a node
}

func member(i int) protocol.Member {
	log := uint64(i+1) << 8
	return protocol.Member{Name: string(rune('a' + i)), Log: log, Boot: log<<8 | 1, Starts: 1}
}

func (s *search) rebuild(node int, inputs []input) *lone {
	l := &lone{search: s, self: member(node)}
	l.start()
	if node == 0 {
		l.step(func() {
			l.core.Submit(protocol.Proposal{Tx: l.core.Begin(), Branches: s.branches, Timeout: forever})
		})
	}
	for _, in := range inputs {
		l.take(in)
	}
	return l
}

func (l *lone) start() {
	var log []protocol.Record
	for _, b := range l.stored {
		log = append(log, must(l.decoder.Record([]byte(b))))
	}
	l.now, l.unsynced, l.synced = 0, nil, 0
	l.core = must(protocol.Start(protocol.Config{
		Self: l.self, Resources: []protocol.Resource{{Name: "kv"}}, Faults: 1, OneWrite: l.oneWrite, VoteTimeout: forever,
		Patience: patience, Retry: forever, Linger: forever, Retention: forever, MaxBacklog: 1, MaxBacklogBytes: 1,
	}, log))
	l.step(func() {
		for i := range 3 {
			l.core.SetPeer(protocol.Peer{Member: member(i)})
		}
	})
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
		l.step(func() { l.core.Receive(member(l.messages[in.arg].from), &m) })
	case syncDisk:
		for _, b := range l.unsynced {
			r := must(l.decoder.Record([]byte(b)))
			l.yes = l.yes || r.Kind == protocol.VoteRecord && r.Verdict.Outcome == protocol.Committed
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
		l.step(func() { l.core.SetPeer(protocol.Peer{Member: member(in.arg), Suspected: true}) })
	case tick:
		l.now = l.wake
		l.step(func() {})
	}
}

// step runs an event. Recover and Prepare return at once. Commit and Abort
// never do, which leaves forgetting to the seeds.
func (l *lone) step(event func()) {
	var work protocol.Work
	before := l.core.Counters().Ballots
	l.core.Advance(l.now)
	event()
	l.core.Advance(l.now)
	l.core.Collect(&work)
	l.led += int(l.core.Counters().Ballots - before)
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
		if !matters(&e.Message) {
			continue
		}
		id := l.intern(hostOf(l.self.Log), &e)
		if i, ok := slices.BinarySearch(l.sent, id); !ok {
			l.sent = slices.Insert(l.sent, i, id)
		}
	}
	known := l.core.Known(protocol.ID{Boot: member(0).Boot, Seq: 1})
	l.decided = known.Final()
	l.committed, l.aborted = l.committed || known == protocol.Committed, l.aborted || known == protocol.Aborted
	for _, c := range work.Calls {
		if c.Op == protocol.OpRecover || c.Op == protocol.OpPrepare {
			l.step(func() { l.core.Returned(&c, nil) })
		}
	}
}

// matters leaves out the messages that only ask for a repeat, or that only let
// a node learn. The check takes every choice that could be learned as learned.
func matters(m *protocol.Message) bool {
	return m.Kind == protocol.Prepare || m.Kind == protocol.Vote || m.Kind == protocol.Consensus && m.QC.Kind <= qc.Accept
}

// fingerprint is equal for nodes that will behave alike.
func (l *lone) fingerprint() string {
	b := flatten(flatten(nil, reflect.ValueOf(l.self)), reflect.ValueOf(l.facts))
	if !l.crashed { // its disk may yet be read
		b = flatten(flatten(b, reflect.ValueOf(l.stored)), reflect.ValueOf(l.unsynced))
	}
	if !l.decided {
		b = flatten(b, reflect.ValueOf(l.core))
	}
	return string(b)
}

// flatten appends all that a value holds, but for what has no bearing on behaviour.
func flatten(b []byte, v reflect.Value) []byte {
	switch v.Kind() {
	case reflect.Pointer:
		if v.IsNil() || v.Type() == reflect.TypeFor[*protocol.Descriptor]() { // there is only one
			return append(b, 0)
		}
		return flatten(append(b, 1), v.Elem())
	case reflect.Struct:
		for i := range v.NumField() {
			switch v.Type().Field(i).Name {
			case "cfg", "counts", "planner", "shelves", "recent", "fresh", "spent", "free", "spares", "shapes", "shape", "oldest", "newest", "doubt", "watchAt", "hearsay", "estate",
				"inquiries", "evictions", "sweepers", "durable", "logs", "timers", "appended", "synced", "hold", "after":
			case "env": // the side concerns share the node's
				if v.Type() == reflect.TypeFor[protocol.Node]() {
					b = flatten(b, v.Field(i))
				}
			case "held":
				b = append(b, flattenSet(v.Field(i), true)...) // the network repeats messages anyway
			default:
				b = flatten(b, v.Field(i))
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
	case reflect.Interface:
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
