package sqlbranch

import (
	"context"
	"database/sql"
	"database/sql/driver"
	"errors"
	"fmt"

	"github.com/nbac/nbac/commit/internal/ambient"
	"github.com/nbac/nbac/commit/internal/sqltext"
)

// ScopeSavepoint is the savepoint at which a scope begins.
const ScopeSavepoint = "SAVEPOINT nbac_scope"

// scope is what BeginTx makes inside a transaction: a savepoint. Its hold keeps
// the turn throughout, or rolling back would also undo the statements of others.
type scope struct {
	readOnly bool

	// wrote is true if one of its statements may have written.
	wrote bool

	// failure is the first error that no rollback has undone. The scope cannot
	// commit while there is one, or MySQL would commit it without that statement.
	failure error

	// buried is true if a savepoint was set after the failure, so that a rollback
	// to a savepoint may not undo it.
	buried bool
}

var errScopeOpen = errors.New("a transaction from BeginTx was neither committed nor rolled back")

func (s *scope) fail(err error) {
	if s.failure == nil {
		s.failure = err
	}
}

// succeeded follows the savepoints of the scope's user, such as those of GORM's
// nested transactions.
func (s *scope) succeeded(statement *sqltext.Statement) {
	switch {
	case s.failure == nil:
	case statement.Savepoint == sqltext.SetsSavepoint:
		s.buried = true
	case statement.Savepoint == sqltext.ReturnsToSavepoint && !s.buried:
		s.failure = nil
	}
}

// Begin makes the hold a scope.
func (h *Hold) Begin(ctx context.Context, o driver.TxOptions) error {
	return h.Exec(ctx, func(ctx context.Context, _ Conn) error {
		err := h.conn.BeginScope(ctx, o)
		if err == nil {
			h.scope = &scope{readOnly: o.ReadOnly}
		}
		return err
	})
}

// Commit ends a scope, and keeps its work.
func (h *Hold) Commit(ctx context.Context) error { return h.end(ctx, true) }

// Rollback ends a scope, and undoes its work.
func (h *Hold) Rollback(ctx context.Context) error { return h.end(ctx, false) }

// end can come after the response has begun, as a deferred Rollback does.
func (h *Hold) end(ctx context.Context, keep bool) error {
	return h.exchange(func() error {
		_ = h.closeRows() // An error is now the scope's failure.
		ended := h.scope
		if keep && ended.failure != nil {
			h.part.Doom(ambient.Permanent(ended.failure))
		}
		if err := ctx.Err(); err != nil {
			// This is database/sql rolling back by itself, which nobody asked for.
			h.part.Doom(failure(ctx, fmt.Errorf("a transaction from BeginTx lost its context: %w", err), h.temporary))
		}
		doom := h.part.Doomed()
		if doom != nil {
			h.release(errDone)
			return doom
		}
		if keep && ended.wrote {
			h.part.NoteWrite()
		}
		h.scope = nil // From here on, any error dooms.
		s := h.start(ctx)
		return h.finish(s, h.conn.EndScope(s.ctx, keep))
	})
}

// WrongLevel refuses a BeginTx whose isolation level is not the branch's. A
// stricter level is no substitute: code that waits for a lock and then reads is
// right at READ COMMITTED, and reads stale rows at REPEATABLE READ.
func WrongLevel(want, have sql.IsolationLevel) error {
	return fmt.Errorf("BeginTx asks for the level %v inside a transaction that is %v: "+
		"use commit.WithIsolation, or set Options.Isolation", want, have)
}
