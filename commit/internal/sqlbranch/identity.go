package sqlbranch

import (
	"context"
	"sync/atomic"
	"time"
)

// identity is a database's name for itself, as it was last heard.
type identity struct {
	text  atomic.Pointer[string]
	asked atomic.Int64 // when, by the wall clock
}

const (
	identityLife = 10 * time.Second // a failover may change it
	identityWait = time.Second
)

// Identity returns a text that the resources of one database share, or "" if
// the server has not said.
func (r *Resource[T]) Identity(ctx context.Context) string {
	ask := func(ctx context.Context) {
		ctx, cancel := context.WithTimeout(ctx, identityWait)
		defer cancel()
		if text, err := r.db.Identity(ctx); err == nil {
			r.identity.text.Store(&text)
		}
	}
	now, asked := time.Now().UnixNano(), r.identity.asked.Load()
	due := time.Duration(now-asked).Abs() > identityLife && r.identity.asked.CompareAndSwap(asked, now)
	if r.identity.text.Load() == nil {
		ask(ctx)
	} else if due {
		go ask(context.Background()) // a database that is down must not hold up work on another
	}
	if text := r.identity.text.Load(); text != nil {
		return *text
	}
	return ""
}
