package sqlbranch

import (
	"context"
	"errors"
	"fmt"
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

// Commit ends a scope, and keeps its work. The context is that of Begin.
func (h *Hold) Commit(ctx context.Context) error { return h.end(ctx, "RELEASE "+scopeName) }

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
