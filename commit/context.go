package commit

import (
	"context"

	"github.com/nbac/nbac/commit/internal/ambient"
)

// Current returns the ID of the transaction that a context carries, if it does.
func Current(ctx context.Context) (id ID, ok bool) {
	part := ambient.From(ctx)
	if part == nil {
		return ID{}, false
	}
	id, _ = ParseID(part.Tx()) // A member wrote it.
	return id, true
}

// Detach returns a context that carries no transaction, for work that is to
// stand whatever the outcome, such as an audit record. It ends when ctx does, but
// not when a doom or the transaction's expiry ends ctx.
func Detach(ctx context.Context) context.Context { return ambient.Detach(ctx) }

// Doom makes sure that the transaction which a context carries cannot commit,
// and is not tried again on that account. It returns an error that says so. If
// ctx carries none, or cause is nil, it returns cause.
func Doom(ctx context.Context, cause error) error {
	part := ambient.From(ctx)
	if part == nil || cause == nil {
		return cause
	}
	doom := ambient.Permanent(cause)
	part.Doom(doom)
	return doom
}
