package sqlbranch

import (
	"context"
	"errors"
	"fmt"
	"regexp"

	"github.com/nbac/nbac/commit/internal/ambient"
)

// A scope is what BeginTx makes inside a transaction: a savepoint. It keeps the
// turn throughout, or rolling back would also undo the statements of others.
const scopeName = "SAVEPOINT nbac_scope"

var errScopeOpen = errors.New("a transaction from BeginTx was neither committed nor rolled back")

// Begin makes the hold a scope, if check has no objection.
func (h *Hold) Begin(ctx context.Context, check func(context.Context, Conn) error) error {
	return h.Exec(ctx, func(ctx context.Context, c Conn) error {
		err := check(ctx, c)
		if err == nil {
			err = h.exec(ctx, scopeName)
		}
		h.scope = err == nil
		return err
	})
}

// scopeFailure is the first error in a scope that no rollback has undone. MySQL
// would commit the scope without that statement.
type scopeFailure struct {
	err    error
	buried bool // under a later savepoint
}

func (f *scopeFailure) note(err error) {
	if f.err == nil {
		f.err = err
	}
}

var savepointStatement = regexp.MustCompile(`(?i)^\s*(?:SAVEPOINT|(ROLLBACK)(?:\s+WORK|\s+TRANSACTION)?\s+TO)\b`)

// Ran is told of each statement that succeeds in a scope, whose user may have
// savepoints of its own, as GORM's nested transactions are.
func (h *Hold) Ran(statement string) {
	h.mu.Lock()
	defer h.mu.Unlock()
	if h.failed.err == nil {
		return
	}
	switch match := savepointStatement.FindStringSubmatch(statement); {
	case match == nil:
	case match[1] == "":
		h.failed.buried = true
	case !h.failed.buried:
		h.failed.err = nil
	}
}

// Commit ends a scope, and keeps its work. The context is that of Begin.
func (h *Hold) Commit(ctx context.Context) error {
	h.mu.Lock()
	if err := h.failed.err; err != nil {
		h.part.Doom(ambient.Permanent(err))
	}
	h.mu.Unlock()
	return h.end(ctx, "RELEASE "+scopeName)
}

// Rollback ends a scope, and undoes its work.
func (h *Hold) Rollback(ctx context.Context) error {
	return h.end(ctx, "ROLLBACK TO "+scopeName, "RELEASE "+scopeName)
}

// end can come after the response has begun, as a deferred Rollback does.
func (h *Hold) end(ctx context.Context, statements ...string) error {
	return h.exchange(func() error {
		if err := ctx.Err(); err != nil {
			// This is database/sql rolling back by itself, which nobody asked for.
			h.part.Doom(failure(ctx, fmt.Errorf("a transaction from BeginTx lost its context: %w", err), h.temporary))
		}
		if doom := h.part.Doomed(); doom != nil {
			h.release(errDone)
			return doom
		}
		h.scope = false // so that any error dooms
		s := h.start(ctx)
		var err error
		for i := 0; i < len(statements) && err == nil; i++ {
			err = h.exec(s.ctx, statements[i])
		}
		return h.finish(s, err)
	})
}
