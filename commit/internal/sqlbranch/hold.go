package sqlbranch

import (
	"context"
	"database/sql/driver"
	"errors"
	"fmt"
	"sync"

	"github.com/nbac/nbac/commit/internal/ambient"
)

// Conn is a connection, as database/sql drives one.
type Conn interface {
	driver.ExecerContext
	driver.QueryerContext
	driver.NamedValueChecker

	// Describe has the server check a statement, and keeps nothing of it.
	Describe(ctx context.Context, query string) error

	// Heed is told of a statement's error, and returns it.
	Heed(err error) error
}

// Branched is the connection of a Transaction.
type Branched interface {
	Conn

	// Ended reports whether a statement has ended the transaction.
	Ended() bool
}

// Hold is a session's turn, which work under a context's transaction has taken:
// for one statement and its rows, or for a scope of many. An error dooms the
// transaction, unless the scope's savepoint can undo it.
type Hold struct {
	part      *ambient.Part
	flight    *ambient.Flight
	session   context.Context
	turn      *turn
	conn      Branched
	exec      func(ctx context.Context, statement string) error // the Transaction's
	temporary func(error) bool

	mu               sync.Mutex // guards the rest, and is held while the server is awaited
	unwatch          func() bool
	stopOwnLockWatch func()
	scope            bool
	failed           scopeFailure
	open             *statement // that whose rows are open
	over             error      // why the turn has been given back
}

// statement is one that has been sent.
type statement struct {
	ctx   context.Context
	done  func()
	close func() error
}

var (
	errDone     = errors.New("the statement or the transaction has already ended")
	errRowsOpen = errors.New("the rows of an earlier statement are still open: close them first")
	errEndedIt  = errors.New("a statement has ended the database's own transaction, and what came before it may stand")
)

// exchange runs f with the connection to itself, unless the hold is over.
func (h *Hold) exchange(f func() error) error {
	h.mu.Lock()
	defer h.mu.Unlock()
	if h.over != nil {
		return h.over
	}
	defer h.turn.busy()()
	returned := false
	defer func() {
		if !returned { // in a user's Scanner, say
			h.release(h.part.Fail(ambient.Permanent(errors.New("a statement panicked"))))
		}
	}()
	err := f()
	returned = true
	return err
}

// Exec runs a statement that leaves nothing open.
func (h *Hold) Exec(ctx context.Context, exec func(context.Context, Conn) error) error {
	return h.Query(ctx, func(ctx context.Context, c Conn) (func() error, error) { return nil, exec(ctx, c) })
}

// Query runs a statement, which returns how to close its rows. Unless it fails,
// they are read through Read, until Close.
func (h *Hold) Query(ctx context.Context, query func(context.Context, Conn) (closeRows func() error, err error)) error {
	return h.exchange(func() error {
		if h.scope {
			if h.open != nil {
				h.failed.note(errRowsOpen)
				return errRowsOpen
			}
			if err := h.part.Admit(); err != nil {
				return err
			}
		}
		s := h.start(ctx)
		closeRows, err := query(s.ctx, h.conn)
		if err != nil || closeRows == nil {
			return h.finish(s, err)
		}
		s.close, h.open = closeRows, s
		return nil
	})
}

// start gives a statement a context that also ends with the session.
func (h *Hold) start(ctx context.Context) *statement {
	ctx, cancel := context.WithCancel(ctx)
	stop := context.AfterFunc(h.session, cancel)
	return &statement{ctx: ctx, done: func() { stop(); cancel() }}
}

// Read uses the open rows. If that fails, the statement has.
func (h *Hold) Read(read func() error) error {
	return h.exchange(func() error {
		if h.open == nil {
			return errDone
		}
		return h.judge(h.open, read())
	})
}

// Close closes the open rows, if there are any.
func (h *Hold) Close() error {
	if err := h.exchange(h.closeRows); !errors.Is(err, errDone) {
		return err
	}
	return nil
}

func (h *Hold) closeRows() error {
	s := h.open
	if s == nil {
		return nil
	}
	h.open = nil
	return h.finish(s, s.close())
}

// finish ends a statement, and with it a hold that is no scope.
func (h *Hold) finish(s *statement, err error) error {
	if h.conn.Ended() {
		doom := ambient.Permanent(errEndedIt)
		doom.Outside = true
		err = h.part.Fail(doom)
	}
	err = h.judge(s, err)
	if s.done(); !h.scope {
		h.release(errDone)
	}
	return err
}

// judge dooms the transaction for a statement's error, if it must. The error
// stays as the driver gave it, for code that knows nothing of transactions.
func (h *Hold) judge(s *statement, err error) error {
	if err == nil {
		return nil
	}
	if h.session.Err() != nil {
		return h.part.Fail(lost(h.session))
	}
	// Only a plain refusal by the server leaves a savepoint to go back to.
	if doom := failure(s.ctx, h.conn.Heed(err), h.temporary); !h.scope || doom.Temporary() || s.ctx.Err() != nil {
		h.part.Doom(doom)
	}
	h.failed.note(err)
	return err
}

func failure(ctx context.Context, err error, temporary func(error) bool) *ambient.Doom {
	switch {
	case errors.Is(ctx.Err(), context.Canceled):
	case ctx.Err() != nil, errors.Is(err, driver.ErrBadConn), temporary(err):
		return ambient.Temporary(err)
	}
	return ambient.Permanent(err)
}

// lost returns the doom of a session that has ended.
func lost(session context.Context) *ambient.Doom {
	cause := context.Cause(session)
	if doom := new(ambient.Doom); errors.As(cause, &doom) {
		return doom
	}
	doom := ambient.Temporary(fmt.Errorf("work in a database was rolled back: %w", cause))
	doom.Passing = !errors.Is(cause, errExpired)
	return doom
}

// release gives the turn back. It runs under the lock.
func (h *Hold) release(why error) {
	if h.over != nil {
		return
	}
	h.over = why
	if s := h.open; s != nil {
		h.open = nil
		s.done()
		_ = s.close() // the work is being rolled back
	}
	if h.unwatch != nil {
		h.unwatch()
	}
	if h.stopOwnLockWatch != nil {
		h.stopOwnLockWatch()
	}
	if h.turn != nil {
		h.turn.leave()
	}
	h.flight.Land()
}

// revoke takes the turn back for a session that has ended.
func (h *Hold) revoke() {
	h.mu.Lock()
	defer h.mu.Unlock()
	if h.over == nil {
		h.release(h.part.Fail(lost(h.session)))
	}
}

// wind closes rows that were left open, as a sql.Tx does when it commits. It
// reports false if anything else is under way.
func (h *Hold) wind() bool {
	if !h.mu.TryLock() {
		return false
	}
	defer h.mu.Unlock()
	switch {
	case h.over != nil:
	case h.scope:
		h.release(h.part.Fail(ambient.Permanent(errScopeOpen)))
	case h.open == nil:
		return false
	default:
		_ = h.closeRows() // an error has doomed the transaction
		h.over = ambient.ErrEnded
	}
	return true
}
