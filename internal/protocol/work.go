package protocol

import (
	"slices"
	"time"
)

// Work is what a Node leaves to its host. None of it may block the host.
type Work struct {
	// Records go to the log in order. They are numbered from 1 in each boot,
	// and the host reports through Synced how many are on disk.
	Records []Record
	Flush   bool // start writing now

	Messages []Envelope // ready to send: all that they depend on is on disk
	Calls    []Call
	Notices  []Notice
	Reports  []Report
	Searches []Search
	Alarms   []Alarm
	Roster   []RosterChange
	Watch    []uint64 // logs whose failure this node has to notice promptly

	Wake time.Duration // call Advance at this time
	Halt error         // the node must stop
}

// Envelope addresses a message to a log identity.
type Envelope struct {
	To uint64
	Message
}

// Op is a kind of Call.
type Op uint8

// The host reports each call's end through Returned, unless noted.
const (
	OpRecover Op = iota + 1 // retry until it succeeds; report each failure too
	OpPrepare               // call once
	OpCancel                // cancel the running OpPrepare of Key; no report
	OpCommit                // retry until it succeeds
	OpAbort                 // retry until it succeeds
	OpForget                // Key is committed and will never come again; no report
	OpList                  // list what is prepared; retry until it succeeds, and report through Listed
	OpDisown                // end the unprepared work of the lost log Key.Log; no report
)

// Call is a call to a resource.
type Call struct {
	Op       Op
	orphan   bool // a sweeper made it, and not a record
	Resource string
	Key      Key
	Payload  []byte
	Trace    []byte
	Open     []Call // for OpRecover: the open branches, in vote order
}

// Stage is how far a transaction has come, as its origin sees it.
type Stage uint8

// Stages are reached in order, though a Notice may skip some.
const (
	StageDecided Stage = iota + 1
	StageSettled       // every unsuspected participant has applied the outcome
	StageApplied       // every participant has
	StageGone          // finished without that: a participant was evicted, or the outcome has expired
)

// Notice tells the caller at the origin that its transaction reached a stage.
type Notice struct {
	Tx      ID
	Stage   Stage
	Verdict Verdict
}

// Alarm is something that an operator has to know.
type Alarm struct {
	Kind AlarmKind
	Tx   ID
	Text string
}

// AlarmKind is a kind of Alarm.
type AlarmKind uint8

// The kinds of Alarm.
const (
	Contradiction AlarmKind = iota + 1 // a peer holds another outcome, which only forcing can cause
	Overruled                          // a forced Abort has reached a decider that may have chosen Commit
	Orphan                             // a prepared branch whose outcome nobody can give
)

// RosterChange says that a member has gone from the roster.
type RosterChange struct {
	Log     uint64
	Name    string
	Evicted bool // otherwise it left, and may come back
}

// emptied returns a Work with nothing in it, and the memory of w's longer lists.
func (w *Work) emptied() Work {
	return Work{
		Records:  emptied(w.Records),
		Messages: emptied(w.Messages),
		Calls:    emptied(w.Calls),
		Notices:  emptied(w.Notices),
		Watch:    w.Watch[:0],
	}
}

// emptied returns a list with nothing in it, and the memory of s.
func emptied[T any](s []T) []T {
	clear(s)
	return s[:0]
}

// sink is one of the lists in a node's Work. A part is given only those that it adds to.
type sink[T any] struct{ list *[]T }

func sinkOf[T any](list *[]T) sink[T] { return sink[T]{list} }

func (s sink[T]) add(item T) { *s.list = append(*s.list, item) }

// retract takes back the items that have been overtaken before the host could collect them.
func (s sink[T]) retract(overtaken func(T) bool) { *s.list = slices.DeleteFunc(*s.list, overtaken) }
