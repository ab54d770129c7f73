package txn

import "strings"

// Outcome is what a node knows of a transaction's end.
type Outcome uint8

// The numbers are part of the log and wire formats.
const (
	Unknown Outcome = iota
	Pending
	Committed
	Aborted
)

// Final reports whether o is a decision.
func (o Outcome) Final() bool { return o >= Committed }

// Cause says why a transaction aborted.
type Cause uint8

// The numbers are part of the log and wire formats.
const (
	Refused         Cause = iota + 1 // a resource voted No
	Suspected                        // a member was thought to be down
	Restarted                        // a member restarted
	Deadline                         // a vote was late
	Unavailable                      // a resource, a node or a quorum cannot take work now
	Cancelled                        // the caller gave up before anything was sent
	UnknownResource                  // the node has no such resource
	UnknownNode                      // no member has that name
	NoWitness                        // too few members to tolerate a failure
	Invalid                          // a limit was passed
	Forced                           // an operator chose the outcome, which may be Committed
	LastCause       = Forced
)

// Verdict is a vote or a decision, with the reason if it is against. A Yes
// vote is Committed, and a No vote is Aborted.
type Verdict struct {
	Outcome Outcome
	Cause   Cause
	reason  *Reason // apart, since most verdicts have none and all are copied often
}

// Reason says where a cause arose.
type Reason struct{ Node, Resource, Detail string }

// Reason returns the reason, which may be empty.
func (v Verdict) Reason() Reason {
	if v.reason == nil {
		return Reason{}
	}
	return *v.reason
}

// MaxDetail bounds the text that travels with an abort.
const MaxDetail = 1024

// Abort returns a verdict against.
func Abort(cause Cause, node, resource, detail string) Verdict {
	return Verdict{Aborted, cause, &Reason{Clip(node, MaxName), Clip(resource, MaxName), Clip(detail, MaxDetail)}}
}

// Clip cuts text to at most n bytes.
func Clip(s string, n int) string {
	if len(s) <= n {
		return s
	}
	return strings.ToValidUTF8(s[:n], "")
}

// Equal reports whether two verdicts say the same, for the same reason.
func (v Verdict) Equal(o Verdict) bool {
	return v.Outcome == o.Outcome && v.Cause == o.Cause && v.Reason() == o.Reason()
}
