package sqlbranch

import (
	"context"
	"database/sql/driver"
	"errors"
	"fmt"

	"github.com/nbac/nbac/commit/internal/ambient"
	"github.com/nbac/nbac/commit/internal/sqltext"
)

// Conn is a connection, as database/sql drives one.
type Conn interface {
	driver.NamedValueChecker

	Execute(ctx context.Context, s *sqltext.Statement, args []driver.NamedValue) (driver.Result, error)
	Select(ctx context.Context, s *sqltext.Statement, args []driver.NamedValue) (driver.Rows, error)

	// Describe has the server check a statement, and keeps nothing of it.
	Describe(ctx context.Context, query string) error

	// Heed is told of a statement's error, and returns it. The error may show
	// that the pool's connections lead to a server that is no longer the primary.
	Heed(err error) error

	// RefusedWrite reports whether an error is that of a write in a read-only transaction.
	RefusedWrite(err error) bool
}

// Branched is the connection of a Transaction.
type Branched interface {
	Conn

	// Admit is told of each statement before it is sent. It may refuse it, or
	// change its text.
	Admit(ctx context.Context, s *sqltext.Statement) error

	// Ended reports whether a statement has ended the transaction.
	Ended() bool

	// BeginScope sets the savepoint ScopeSavepoint. It fails unless what follows
	// will run just as the options ask.
	BeginScope(ctx context.Context, o driver.TxOptions) error

	// EndScope releases that savepoint, and first rolls back to it unless the
	// work is to be kept. What was set for the length of the scope is put back.
	EndScope(ctx context.Context, keep bool) error

	// Residue returns what the transaction has done to its session.
	Residue() *Residue
}

// ErrLostContext is how Options.Strict refuses a write.
var ErrLostContext = errors.New("commit: Options.Strict refuses a write whose context carries no transaction: " +
	"pass on the context that Run gives its function, or that of a request in a transaction, " +
	"or use commit.Detach(ctx) if the write is meant to commit by itself")

// ErrEnding refuses a statement that the server would obey by committing this
// database's share alone.
var ErrEnding = errors.New("a statement in a transaction must not end it: use BeginTx, or return from the function")

// MayWrite reports whether a statement outside a transaction is free to write.
// Under Options.Strict, its context has to say that it is outside on purpose.
func MayWrite(ctx context.Context, strict bool) bool { return !strict || ambient.Detached(ctx) }

// Ended returns the error for work that has ended its database's transaction. It
// has only the text of the work's own error, if there is one, so that it is never
// taken for temporary: another try would repeat what may have been committed.
func Ended(ended, own error) error {
	if own == nil {
		return ended
	}
	return fmt.Errorf("%w (%s)", ended, own.Error())
}
