package httptx

import (
	"context"
	"slices"
	"sync"
)

// allowance is the statuses of 400 and above with which one request may keep its work.
type allowance struct {
	mu       sync.Mutex // Middleware may run an inner handler in another goroutine.
	statuses []int
}

// allowanceKey holds the *allowance of the outermost Handler.
type allowanceKey struct{}

// allowToo adds the statuses of an inner Handler to those of the one that has joined.
func allowToo(ctx context.Context, statuses []int) {
	a, ok := ctx.Value(allowanceKey{}).(*allowance)
	if !ok {
		return
	}
	a.mu.Lock()
	defer a.mu.Unlock()
	a.statuses = slices.Concat(a.statuses, statuses)
}

func (a *allowance) has(status int) bool {
	a.mu.Lock()
	defer a.mu.Unlock()
	return slices.Contains(a.statuses, status)
}
