package ambient

import (
	"database/sql"
	"time"
)

// version is that of the tickets and reports which this release writes. Version 1
// had no such field. It ignores the fields that it does not know, and does not
// pass them on.
const version = 2

// isUpgraded reports whether a ticket or a report of some version has all that version 2 added.
func isUpgraded(theirs int) bool { return theirs >= 2 }

// ticket goes with a request.
type ticket struct {
	Tx        string          `json:"tx"`
	Call      uint64          `json:"call"`                // The report must bear this number.
	Target    string          `json:"target"`              // The caller's name for where the call goes.
	Callers   []uint64        `json:"callers"`             // The calls of the parts that wait for this one.
	Homes     map[string]home `json:"homes,omitempty"`     // They are keyed as in homes.
	Forwarded bool            `json:"forwarded,omitempty"` // A replica has passed the call on.

	// The rest came with version 2.
	Version   int                `json:"version,omitempty"`
	Cluster   string             `json:"cluster,omitempty"`   // The name of the caller's cluster, if it has one.
	Began     int64              `json:"began,omitempty"`     // Terms.Began, in Unix microseconds.
	Expires   int64              `json:"expires,omitempty"`   // Terms.Expires, in Unix seconds.
	Left      int64              `json:"left,omitempty"`      // The milliseconds to the caller's deadline, if it has one.
	Isolation sql.IsolationLevel `json:"isolation,omitempty"` // Terms.Isolation.
	Holding   bool               `json:"holding,omitempty"`   // The transaction holds a connection somewhere.
	Measure   bool               `json:"measure,omitempty"`   // See share.measure.
	Handler   *handlerName       `json:"handler,omitempty"`   // The handler that must answer, if its address was guessed.
	Peer      *Peer              `json:"peer,omitempty"`      // Who made a call that is passed on.
}

func (*ticket) letter() string { return "t" }

// report goes with the answer.
type report struct {
	Call  uint64 `json:"call"`
	Work  Work   `json:"work"`
	Homes homes  `json:"homes"` // Only those that the ticket did not have as they are now.
	Doom  *Doom  `json:"doom,omitempty"`

	// The rest came with version 2.
	Version  int  `json:"version,omitempty"`
	OnlyRead bool `json:"only_read,omitempty"` // None of the work has changed anything.
}

func (*report) letter() string { return "r" }

// Terms are what the origin lays down for every part of one try.
type Terms struct {
	// Began is when Run was called, by the origin's clock. It is the same for every
	// try, and decides who goes first when connections are scarce.
	Began time.Time

	// Expires is when the try expires, by the origin's clock. It is zero if the
	// ticket came by way of a service that speaks version 1.
	Expires time.Time

	// Isolation is the level of every SQL branch, unless it is sql.LevelDefault.
	Isolation sql.IsolationLevel
}

func (t *ticket) setTerms(terms Terms) {
	t.Began = terms.Began.UnixMicro()
	t.Isolation = terms.Isolation
	if !terms.Expires.IsZero() {
		t.Expires = terms.Expires.Unix() + 1
	}
}

func (t *ticket) terms() Terms {
	terms := Terms{Began: time.Now(), Isolation: t.Isolation}
	if t.Began != 0 {
		terms.Began = time.UnixMicro(t.Began)
	}
	if t.Expires != 0 {
		terms.Expires = time.Unix(t.Expires-1, 0)
	}
	return terms
}
