package commit

import (
	"errors"
	"fmt"
	"strings"

	"github.com/nbac/nbac/commit/internal/ambient"
	"github.com/nbac/nbac/internal/protocol"
)

var (
	// ErrAborted means that the transaction took effect nowhere and never
	// will. The error is an [*AbortError].
	ErrAborted = errors.New("commit: transaction aborted")

	// ErrInDoubt means that the transaction may have committed, or yet may.
	// Do not retry it: ask [Node.Outcome], at any node.
	ErrInDoubt = errors.New("commit: transaction in doubt")

	// ErrCommitted is returned by [Tx.Abort] when it comes too late.
	ErrCommitted = errors.New("commit: transaction already committed")

	// ErrDoomed is matched by the error of a statement or a call whose transaction
	// can no longer commit. The function should return, and do nothing more.
	ErrDoomed = ambient.ErrDoomed

	// ErrClosed means that the node has been closed.
	ErrClosed = errors.New("commit: node closed")
)

// Cause says why a transaction aborted.
type Cause uint8

// The causes.
const (
	// A resource voted No.
	CauseRefused Cause = Cause(protocol.Refused)

	// Failures, after which the same transaction may well commit.
	CauseSuspected   Cause = Cause(protocol.Suspected)   // a node was thought to be down
	CauseRestarted   Cause = Cause(protocol.Restarted)   // a node restarted
	CauseDeadline    Cause = Cause(protocol.Deadline)    // a vote was not in by the deadline
	CauseUnavailable Cause = Cause(protocol.Unavailable) // a resource, a node or a majority cannot take work now

	// The Tx was aborted or expired, or a context ended, before anything was sent.
	CauseCancelled Cause = Cause(protocol.Cancelled)

	// Mistakes, which a retry will repeat.
	CauseUnknownResource Cause = Cause(protocol.UnknownResource)
	CauseUnknownNode     Cause = Cause(protocol.UnknownNode)
	CauseNoWitness       Cause = Cause(protocol.NoWitness) // too few members: see Config.AllowBlocking
	CauseInvalid         Cause = Cause(protocol.Invalid)   // a bad name, or a limit passed

	// An operator forced the outcome.
	CauseForced Cause = Cause(protocol.Forced)
)

var causes = [...]struct{ name, text string }{
	0:                    {"none", "no cause"},
	CauseRefused:         {"refused", "voted No"},
	CauseSuspected:       {"suspected", "suspected to be down"},
	CauseRestarted:       {"restarted", "restarted"},
	CauseDeadline:        {"deadline", "missed the vote deadline"},
	CauseUnavailable:     {"unavailable", "unavailable"},
	CauseCancelled:       {"cancelled", "cancelled"},
	CauseUnknownResource: {"unknown-resource", "no such resource"},
	CauseUnknownNode:     {"unknown-node", "no member of that name has been seen (check the name, Peers and Secret)"},
	CauseNoWitness:       {"no-witness", "too few members"},
	CauseInvalid:         {"invalid", "invalid"},
	CauseForced:          {"forced", "forced by an operator"},
}

func (c Cause) known() Cause {
	if int(c) >= len(causes) {
		return 0
	}
	return c
}

// String returns a short name, fit for a metric's label.
func (c Cause) String() string { return causes[c.known()].name }

// MarshalText returns what String does.
func (c Cause) MarshalText() ([]byte, error) { return []byte(c.String()), nil }

// UnmarshalText reads what MarshalText returns.
func (c *Cause) UnmarshalText(text []byte) error {
	for i := range causes {
		if causes[i].name == string(text) {
			*c = Cause(i)
			return nil
		}
	}
	return fmt.Errorf("commit: %.64q is not a cause", text)
}

// AbortError says where and why a transaction aborted. It matches ErrAborted.
type AbortError struct {
	Tx       ID
	Cause    Cause
	Node     string // where, if known
	Resource string // which, if it was one
	Reason   string // such as the text of the resource's error, up to 1 KiB

	err error // a local error behind it, such as a context's
}

func abortError(id ID, v protocol.Verdict, behind error) *AbortError {
	r := v.Reason()
	return &AbortError{id, Cause(v.Cause), r.Node, r.Resource, r.Detail, behind}
}

func (e *AbortError) Error() string {
	var b strings.Builder
	fmt.Fprintf(&b, "commit: transaction %v aborted: ", e.Tx)
	if e.Node != "" {
		fmt.Fprintf(&b, "node %q: ", e.Node)
	}
	if e.Resource != "" {
		fmt.Fprintf(&b, "resource %q: ", e.Resource)
	}
	b.WriteString(causes[e.Cause.known()].text)
	if e.Reason != "" {
		b.WriteString(": " + e.Reason)
	}
	return b.String()
}

// Is matches ErrAborted.
func (e *AbortError) Is(target error) bool { return target == ErrAborted }

// Unwrap returns the context's or the node's error, if one ended the
// transaction before it was sent.
func (e *AbortError) Unwrap() error { return e.err }

// Temporary reports whether the cause is a failure that may pass, rather than
// a refusal or a mistake.
func (e *AbortError) Temporary() bool {
	switch e.Cause {
	case CauseSuspected, CauseRestarted, CauseDeadline, CauseUnavailable:
		return true
	}
	return false
}

// IsTemporary reports whether an error is a failure that may pass, after which
// nothing has been committed: a deadlock, say, or the loss of a replica. It knows
// the errors of this library, and those of the database servers that it supports.
// A handler can answer 503 for such an error, and leave it out of its alarms.
//
// It is false for ErrInDoubt, since that transaction may have committed. For a
// context that has ended inside a transaction, ask about its [context.Cause].
func IsTemporary(err error) bool {
	if errors.Is(err, ErrInDoubt) {
		return false
	}
	if abort, ok := errors.AsType[*AbortError](err); ok {
		return abort.Temporary()
	}
	if doom, ok := errors.AsType[*ambient.Doom](err); ok {
		return doom.Temporary()
	}
	if ambient.KindOfServerError(err) != "" {
		return true
	}

	// A resource marks its own errors by a method. The errors of sockets and contexts
	// have one of that name too, but a timeout does not say what was done.
	var marked interface{ Temporary() bool }
	if !errors.As(err, &marked) {
		return false
	}
	_, isOfSocket := marked.(interface{ Timeout() bool })
	return marked.Temporary() && !isOfSocket
}

func inDoubt(id ID, why error) error {
	return fmt.Errorf("%w: ask for the outcome of %v: %w", ErrInDoubt, id, why)
}
