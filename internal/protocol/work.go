package protocol

import "time"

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
	orphan   bool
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

// Collect hands over the work that events have left since the last call. It
// reuses the memory of w, which the host must have finished with.
func (n *Node) Collect(w *Work) {
	for len(n.local)+len(n.inquiries.ended) > 0 {
		for i := 0; i < len(n.local); i++ {
			m := n.local[i]
			n.Receive(n.cfg.Self, &m)
		}
		n.local = emptied(n.local)
		for _, in := range n.inquiries.take() {
			n.onEnded(&in)
		}
	}
	n.tallies.flush()
	n.txs.recycle()
	n.work.Wake, n.work.Halt = n.nextWake(), n.halted
	*w, n.work = n.work, Work{
		Records:  emptied(w.Records),
		Messages: emptied(w.Messages),
		Calls:    emptied(w.Calls),
		Notices:  emptied(w.Notices),
		Watch:    w.Watch[:0],
	}
}

// onEnded gives an inquiry's result to whoever wanted it.
func (n *Node) onEnded(in *inquiry) {
	switch in.purpose {
	case forRecord:
		if t := n.txs.find(in.Tx); t != nil {
			if t.asking = false; in.Verdict.Outcome.Final() {
				n.decide(t, in.Verdict)
				n.progress(t)
			} else if t.missed() {
				n.onSearchFailed(t, &in.Report)
				n.progress(t)
			}
		}
	case forSweep:
		if s := n.sweeper(in.name); s != nil { // The resource may have been removed since.
			s.onAnswer(in.key, in.Verdict.Outcome)
		}
	case forEviction:
		n.work.Searches = append(n.work.Searches, Search{in.Request, in.lost, in.Unreachable})
	default:
		n.work.Reports = append(n.work.Reports, in.Report)
	}
}

func emptied[T any](s []T) []T {
	clear(s)
	return s[:0]
}
