// Package sqlbranch makes a commit.Resource of a SQL database that can prepare
// transactions. It holds all that commit/postgres and commit/mysql share, and
// they give it only their dialects.
//
// Two rules keep an outcome whole. A Yes follows only the server's own word
// that the transaction is prepared, or has only read. A branch is finished only
// once the server has said so, or no longer lists it. Neither word counts while
// a synchronous standby may lack what it speaks of.
package sqlbranch

import (
	"context"
	"database/sql"
	"errors"
	"strings"
	"time"

	"github.com/nbac/nbac/commit"
	"github.com/nbac/nbac/internal/protocol"
)

// Database is one dialect. T is what users run their SQL on.
type Database[T any] interface {
	// Check returns nil if the server can keep a prepared transaction. It warns
	// of settings under which it may not.
	Check(ctx context.Context) error

	// Begin starts a transaction on a connection of the pool for work. The
	// server is to end it after the name's IdleLimit of silence.
	Begin(ctx context.Context, name Name, terms Terms) (Transaction[T], error)

	// Finish commits or rolls back a prepared transaction. It and List use
	// connections that no work can take.
	Finish(ctx context.Context, name Name, outcome commit.Outcome) error

	// List returns the library's prepared transactions in this database. It
	// fails on a server that could have missed some, such as a replica.
	List(ctx context.Context) ([]Name, error)

	// Confirm is List, but returns only once no failover can bring back what
	// it leaves out, as far as the server can tell.
	Confirm(ctx context.Context) ([]Name, error)

	// Disown ends the sessions that run transactions of one Name.Member, if the
	// server allows it. Prepared transactions stay.
	Disown(ctx context.Context, member string) error

	// Wake opens a connection for finishing, if there is none and it can.
	Wake(ctx context.Context)

	// Rest closes the connections for finishing that are not in use.
	Rest()

	Inspector

	// PoolSize returns how many connections the pool for work may have, or 0 if there is no limit.
	PoolSize() int

	// Temporary reports whether a later try could get past an error.
	Temporary(err error) bool

	Log() *Log
	Close() error
}

// Terms are what a transaction asks for beyond its resource's options.
type Terms struct {
	// LockWait, unless it is zero, is how long a statement waits for a lock before it fails.
	LockWait time.Duration

	// Isolation, unless it is the default, replaces the resource's level.
	Isolation sql.IsolationLevel
}

// Transaction is a database transaction that is not prepared yet. Exactly one
// of Prepare, Commit and Rollback is called, and frees its connection.
type Transaction[T any] interface {
	// Run lends the transaction to the user's function.
	Run(ctx context.Context, work func(context.Context, T) error) error

	Exec(ctx context.Context, statement string) error

	// Conn returns its connection, which is not to be used beside the other methods.
	Conn() Branched

	// Mark names its session to other nodes.
	Mark() Mark

	// OnlyRead reports whether it is sure that a rollback would undo nothing and
	// release no lock but those of a plain read. It is asked before Prepare.
	OnlyRead(ctx context.Context) (bool, error)

	// Prepare leaves the transaction to the server, for any connection to
	// finish. After an error it may be prepared all the same.
	Prepare(ctx context.Context) error

	// Commit commits it without preparing it. An error proves that it has not
	// committed and never will, unless it comes from AnswerLost.
	Commit(ctx context.Context) error

	// Sequel is asked once Prepare has succeeded. It is nil for most.
	Sequel() Sequel

	// Rollback drops the connection if it cannot do so politely.
	Rollback(ctx context.Context)
}

// ErrUnsure is matched by Finish's error if the transaction may have ended, and
// only the server's list can tell. A server that does not know the name gives no
// proof, for instance: another connection may hold the transaction.
var ErrUnsure = errors.New("the prepared transaction may not have ended")

// Name identifies a database transaction. No text of a user's goes into it, and
// both parts are safe between quotes.
type Name struct {
	Key     string // It has at most 59 bytes.
	Session string // It is 16 hex digits for interactive work, and otherwise empty.
}

// Valid reports whether the library could have made the name. Only such names
// may go from a server's list into a statement.
func (n Name) Valid() bool {
	_, ok := protocol.ParseKey(n.Key)
	return ok && (n.Session == "" || isSession(n.Session))
}

// Member returns the start that a valid key shares with all of its node's.
func (n Name) Member() string {
	const prefix = len("nbac-")
	return n.Key[:prefix+strings.IndexByte(n.Key[prefix:], '-')+1]
}

// IdleLimit returns, in whole seconds, how long a server should keep the
// transaction for a client that says nothing. It is for a host that vanishes, so
// it comes just after a live one would have let the work expire. Apply has no
// expiry, and gets at least the default.
func (n Name) IdleLimit(expiry time.Duration) time.Duration {
	const most = 20 * 24 * time.Hour // A server's setting holds little more.
	if n.Session == "" || expiry == 0 {
		expiry = max(expiry, defaultExpiry)
	}
	return (min(expiry, most) + 2*time.Second - 1).Truncate(time.Second)
}

const sessionLen = 16

func isSession(s string) bool {
	return len(s) == sessionLen && strings.Trim(s, "0123456789abcdef") == ""
}
