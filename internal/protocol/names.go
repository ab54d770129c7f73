package protocol

import (
	"github.com/nbac/nbac/internal/protocol/roster"
	"github.com/nbac/nbac/internal/protocol/txn"
)

// These types are defined below this package, for its parts to share. Its host
// needs only this one.
//
//nolint:revive // each is described where it is defined
type (
	ID      = txn.ID
	Key     = txn.Key
	Member  = txn.Member
	Outcome = txn.Outcome
	Cause   = txn.Cause
	Verdict = txn.Verdict
	Runs    = txn.Runs
	Peer    = roster.Peer
	Offers  = roster.Offers
)

// See package txn.
const (
	Unknown   = txn.Unknown
	Pending   = txn.Pending
	Committed = txn.Committed
	Aborted   = txn.Aborted

	Refused         = txn.Refused
	Suspected       = txn.Suspected
	Restarted       = txn.Restarted
	Deadline        = txn.Deadline
	Unavailable     = txn.Unavailable
	Cancelled       = txn.Cancelled
	UnknownResource = txn.UnknownResource
	UnknownNode     = txn.UnknownNode
	NoWitness       = txn.NoWitness
	Invalid         = txn.Invalid
	Forced          = txn.Forced

	MaxName     = txn.MaxName
	MaxBranches = txn.MaxBranches
)

// ParseID accepts exactly what ID.String produces.
func ParseID(s string) (ID, bool) { return txn.ParseID(s) }

// ParseKey accepts exactly what Key.String produces.
func ParseKey(s string) (Key, bool) { return txn.ParseKey(s) }

// Abort returns a verdict against.
func Abort(cause Cause, node, resource, detail string) Verdict {
	return txn.Abort(cause, node, resource, detail)
}
