package sqlbranch

import (
	"context"
	"database/sql/driver"
	"errors"
	"fmt"
	"slices"
	"sync"

	"github.com/nbac/nbac/commit/internal/ambient"
	"github.com/nbac/nbac/commit/internal/sqltext"
)

// Hold is a session's turn, which work under a context's transaction has taken:
// for one statement and its rows, or for a scope of many. An error dooms the
// transaction, unless the scope's savepoint can undo it.
type Hold struct {
	part      *ambient.Part
	flight    *ambient.Flight
	session   context.Context // It ends with the session.
	turn      *turn
	conn      Branched
	temporary func(error) bool

	// Client is whose statements these are, if they come through database/sql.
	// It is set before the first of them.
	Client *Client

	mu               sync.Mutex  // It guards the rest, and is held while the server is awaited.
	unwatch          func() bool // It stops the session's end from revoking the hold.
	stopOwnLockWatch func()
	scope            *scope     // It is nil unless Begin has succeeded.
	open             *statement // The one whose rows are open.
	interrupt        func()     // See Expose.
	over             error      // Why the turn has been given back.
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
		if !returned { // There was a panic, perhaps in a user's Scanner.
			h.release(h.part.Fail(ambient.Permanent(errors.New("a statement panicked"))))
		}
	}()
	err := f()
	returned = true
	return err
}

// Exec runs a function that sends some statements, and leaves nothing open.
func (h *Hold) Exec(ctx context.Context, exec func(context.Context, Conn) error, statements ...*sqltext.Statement) error {
	return h.Query(ctx, func(ctx context.Context, c Conn) (func() error, error) { return nil, exec(ctx, c) }, statements...)
}

// Query runs a function that sends some statements, and returns how to close
// their rows. Unless it fails, they are read through Read, until Close.
func (h *Hold) Query(ctx context.Context, query func(context.Context, Conn) (closeRows func() error, err error), statements ...*sqltext.Statement) error {
	return h.exchange(func() error {
		if h.scope != nil {
			if h.open != nil {
				h.scope.fail(errRowsOpen)
				return errRowsOpen
			}
			if err := h.part.Admit(); err != nil {
				return err
			}
		}
		s := h.start(ctx)
		if err := h.vet(statements); err != nil {
			h.part.Doom(ambient.Permanent(err))
			return h.finish(s, err)
		}
		if err := h.admit(s.ctx, statements); err != nil {
			return h.finish(s, err)
		}
		closeRows, err := query(s.ctx, h.conn)
		if err == nil && h.scope != nil {
			for _, sent := range statements {
				h.scope.succeeded(sent)
			}
		}
		if err != nil || closeRows == nil {
			return h.finish(s, err)
		}
		s.close = closeRows
		h.open = s
		return nil
	})
}

var errSessionLevel = errors.New("the isolation level of a session cannot be set inside a transaction, " +
	"which has its level already: use commit.WithIsolation")

// vet refuses statements that no transaction can run as they are meant.
func (h *Hold) vet(statements []*sqltext.Statement) error {
	setsLevel := sqltext.Change{Kind: sqltext.Setting, Name: sqltext.DefaultIsolation}
	for _, s := range statements {
		switch {
		case s.Ends:
			return ErrEnding
		case slices.Contains(s.Changes, setsLevel):
			return errSessionLevel
		}
		if err := h.conn.Residue().admit(h.Client, s, h.scope != nil); err != nil {
			return err
		}
	}
	return nil
}

// admit takes note of statements that are about to be sent.
func (h *Hold) admit(ctx context.Context, statements []*sqltext.Statement) error {
	for _, s := range statements {
		if s.Effect != sqltext.Reads {
			h.noteWrite()
		}
		if err := h.conn.Admit(ctx, s); err != nil {
			return err
		}
	}
	return nil
}

// noteWrite leaves a scope's writes until it is known that they are kept.
func (h *Hold) noteWrite() {
	if h.scope != nil {
		h.scope.wrote = true
	} else {
		h.part.NoteWrite()
	}
}

// Expose lets the user at the driver's own connection, until Close or the end of
// the scope. The library cannot tell when that is in use, so it cannot take it
// back if the session ends. It calls the function that expose returns instead,
// which must make the server roll back, and be safe beside any other use.
func (h *Hold) Expose(ctx context.Context, expose func(context.Context, Conn) (interrupt func(), err error)) error {
	return h.exchange(func() (err error) {
		s := h.start(ctx)
		if err := h.vet([]*sqltext.Statement{sqltext.Unseen()}); err != nil {
			h.part.Doom(ambient.Permanent(err))
			return h.finish(s, err)
		}
		h.noteWrite()
		h.interrupt, err = expose(s.ctx, h.conn)
		if err != nil || h.scope != nil {
			return h.finish(s, err)
		}
		s.close = func() error { return nil }
		h.open = s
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
	err := h.exchange(h.closeRows)
	if errors.Is(err, errDone) {
		return nil
	}
	return err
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
		doom := ambient.Permanent(Ended(errEndedIt, err))
		doom.Outside = true
		err = h.part.Fail(doom)
	}
	err = h.judge(s, err)
	s.done()
	if h.scope == nil {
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
	if h.scope != nil {
		h.scope.fail(err)
		if h.scope.readOnly && h.conn.RefusedWrite(err) {
			return err // It was asked for, and says nothing of the server.
		}
	}
	doom := failure(s.ctx, h.conn.Heed(err), h.temporary)
	// Only a plain refusal by the server leaves a savepoint to go back to.
	undoable := h.scope != nil && !doom.Temporary() && s.ctx.Err() == nil
	if !undoable {
		h.part.Doom(doom)
	}
	return err
}

// failure returns the doom for an error. Nothing is tried again for a caller that
// has given up.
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
	var doom *ambient.Doom
	if errors.As(cause, &doom) {
		return doom
	}
	doom = ambient.Temporary(fmt.Errorf("work in a database was rolled back: %w", cause))
	doom.Passing = !errors.Is(cause, errExpired)
	return doom
}

// release gives the turn back. It runs under the lock.
func (h *Hold) release(why error) {
	if h.over != nil {
		return
	}
	h.over = why
	s := h.open
	if s != nil {
		h.open = nil
		s.done()
		_ = s.close() // The work is being rolled back.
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
	if h.over != nil {
		return
	}
	doom := h.part.Fail(lost(h.session))
	if h.interrupt != nil {
		h.interrupt() // The turn comes back when the user is done, or the part ends.
		return
	}
	h.release(doom)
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
	case h.scope != nil:
		h.release(h.part.Fail(ambient.Permanent(errScopeOpen)))
	case h.open == nil:
		return false
	default:
		_ = h.closeRows() // An error has doomed the transaction.
		h.over = ambient.ErrEnded
	}
	return true
}
