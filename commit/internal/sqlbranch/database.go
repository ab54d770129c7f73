// Package sqlbranch makes a commit.Resource of a SQL database that can prepare
// transactions. It holds all that commit/postgres and commit/mysql share, and
// they give it only their dialects.
//
// Two rules keep an outcome whole. A Yes follows only the server's own word
// that the transaction is prepared. A branch is finished only once the server
// has said so, or no longer lists it.
package sqlbranch

import (
	"context"
	"errors"
	"strings"

	"github.com/nbac/nbac/commit"
	"github.com/nbac/nbac/internal/protocol"
)

// Database is one dialect. T is what users run their SQL on.
type Database[T any] interface {
	// Check returns nil if the server can keep a prepared transaction.
	Check(ctx context.Context) error

	// Begin starts a transaction on a connection of the pool for work.
	Begin(ctx context.Context, name Name) (Transaction[T], error)

	// Finish commits or rolls back a prepared transaction. It and List use
	// connections that no work can take.
	Finish(ctx context.Context, name Name, outcome commit.Outcome) error

	// List returns the library's prepared transactions in this database. It
	// fails on a server that could have missed some, such as a replica.
	List(ctx context.Context) ([]Name, error)

	// Temporary reports whether a later try could get past an error.
	Temporary(err error) bool

	Close() error
}

// Transaction is a database transaction that is not prepared yet. Exactly one
// of Prepare and Rollback is called, and frees its connection.
type Transaction[T any] interface {
	// Run lends the transaction to the user's function.
	Run(ctx context.Context, work func(context.Context, T) error) error

	Exec(ctx context.Context, statement string) error

	// Prepare leaves the transaction to the server, for any connection to
	// finish. After an error it may be prepared all the same.
	Prepare(ctx context.Context) error

	// Rollback drops the connection if it cannot do so politely.
	Rollback(ctx context.Context)
}

// ErrUnknown is matched by Finish's error if the server did not know the name.
// That is no proof of an end: another connection may hold the transaction.
var ErrUnknown = errors.New("the server did not find the prepared transaction")

// Name identifies a database transaction. No text of a user's goes into it, and
// both parts are safe between quotes.
type Name struct {
	Key     string // at most 59 bytes
	Session string // 16 hex digits for interactive work, and otherwise empty
}

// Valid reports whether the library could have made the name. Only such names
// may go from a server's list into a statement.
func (n Name) Valid() bool {
	_, ok := protocol.ParseKey(n.Key)
	return ok && (n.Session == "" || isSession(n.Session))
}

const sessionLen = 16

func isSession(s string) bool {
	return len(s) == sessionLen && strings.Trim(s, "0123456789abcdef") == ""
}
