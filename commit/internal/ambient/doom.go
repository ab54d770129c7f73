package ambient

import (
	"errors"
	"slices"
	"strings"
)

// Doom is why a transaction can only abort.
type Doom struct {
	Text    string `json:"text"`
	Passing bool   `json:"passing,omitempty"` // Another try may well commit.
	Outside bool   `json:"outside,omitempty"` // Work may have been done outside the transaction.
	Kind    Kind   `json:"kind,omitempty"`    // It is empty if the doom is permanent, or comes from a released service.

	cause error // It is nil if the doom came from another service.
}

// Kind names what sort of failure a temporary doom is. It is fit for a metric's label.
type Kind string

// The kinds.
const (
	KindDeadlock      Kind = "deadlock"      // A database broke a deadlock.
	KindSerialization Kind = "serialization" // A database could not serialize the work.
	KindLockTimeout   Kind = "lock-timeout"  // A statement waited too long for a lock.
	KindDatabase      Kind = "database"      // A database failed in another way that may pass.
	KindPool          Kind = "pool"          // The work could not get or keep a connection.
	KindOverloaded    Kind = "overloaded"    // It was turned away, with too little time left. Run does not try again.
	KindLostAnswer    Kind = "lost-answer"   // The answer to a call did not arrive whole.
	KindBadGateway    Kind = "bad-gateway"   // A proxy answered 502 in place of the service.
	KindLateError     Kind = "late-error"    // A handler wrote nothing, and a proxy or code around it answered 500.
	KindLongReport    Kind = "long-report"   // A report is longer than a stock proxy allows.
	KindReplica       Kind = "replica"       // A call could not be brought to the replica that holds the work.
	KindDraining      Kind = "draining"      // A called service is stopping.
	KindOwnLock       Kind = "own-lock"      // A statement may have waited for a lock of its own transaction.
	KindUnavailable   Kind = "unavailable"   // Any other failure.
)

// Kinds lists them all.
var Kinds = []Kind{
	KindDeadlock, KindSerialization, KindLockTimeout, KindDatabase, KindPool, KindOverloaded, KindLostAnswer,
	KindBadGateway, KindLateError, KindLongReport, KindReplica, KindDraining, KindOwnLock, KindUnavailable,
}

// Label returns the doom's kind, or KindUnavailable if this release does not know
// it. The kind may come from another service, and labels must be few.
func (d *Doom) Label() Kind {
	if slices.Contains(Kinds, d.Kind) {
		return d.Kind
	}
	return KindUnavailable
}

// Permanent returns a doom that another try would only repeat.
func Permanent(cause error) *Doom { return &Doom{Text: cause.Error(), cause: cause} }

// Temporary returns a doom that another try may get past. If the cause is a
// database server's error, that gives the kind.
func Temporary(cause error) *Doom { return TemporaryOf(KindOfServerError(cause), cause) }

// TemporaryOf is Temporary for a failure of a known kind.
func TemporaryOf(kind Kind, cause error) *Doom {
	return &Doom{Text: cause.Error(), Passing: true, Kind: kind, cause: cause}
}

// ErrDoomed is matched by every Doom.
var ErrDoomed = errors.New("commit: the transaction cannot commit")

func (d *Doom) Error() string { return ErrDoomed.Error() + ": " + d.Text }

// Is matches ErrDoomed.
func (d *Doom) Is(target error) bool { return target == ErrDoomed }

func (d *Doom) Unwrap() error { return d.cause }

// Temporary reports whether the transaction should be tried again.
func (d *Doom) Temporary() bool { return d.Passing }

// maxText keeps a report within what proxies allow for a header.
const maxText = 512

// told returns the doom as a node reports it to its caller.
func (d *Doom) told(node string) *Doom {
	told := Doom{Text: d.Text, Passing: d.Passing, Outside: d.Outside, Kind: d.Kind}
	if d.cause != nil {
		told.Text = "at node " + node + ": " + d.Text
	}
	if len(told.Text) > maxText {
		told.Text = strings.ToValidUTF8(told.Text[:maxText], "") + "…"
	}
	return &told
}

// dialects holds a function for each SQL adapter that the program links. It
// changes only while packages are initialised.
var dialects []func(error) Kind

// RegisterDialect adds a function that gives the kind of a server's error which
// may pass, and "" for any other error. A statement's error reaches the user as
// the driver gave it, so only its dialect can tell later whether it is temporary.
func RegisterDialect(kindOf func(error) Kind) { dialects = append(dialects, kindOf) }

// KindOfServerError returns "" unless err is a database server's, and may pass.
func KindOfServerError(err error) Kind {
	for _, kindOf := range dialects {
		kind := kindOf(err)
		if kind != "" {
			return kind
		}
	}
	return ""
}

// ErrBadGateway is matched by the cause of a lost answer if a proxy gave 502 in its place.
var ErrBadGateway = errors.New("502 Bad Gateway")

// ErrLateError is matched by the cause of a lost answer if its handler did work and
// wrote nothing, and the status is 500. Only another try can show whose that was.
var ErrLateError = errors.New("a proxy or code around it then answered 500 Internal Server Error")

// ErrEnded is the answer to work that comes after its transaction.
var ErrEnded = errors.New("commit: the transaction of this context has ended")

var (
	errSealed   = errors.New("work came after the response had begun")
	errInFlight = errors.New("the function returned while a call or a statement was still in flight")
)
