package sqlbranch

import (
	"context"
	"sync"
	"time"
)

// IdleTime is how long a resource's own pools keep a connection that nothing uses.
// A member can have hundreds of databases, of which few are busy.
const IdleTime = 30 * time.Second

// activity tells whether a resource has had work of late.
type activity struct {
	mu   sync.Mutex
	last time.Time
}

// note records work, and reports whether it ends an idle time.
func (a *activity) note() (wasIdle bool) {
	a.mu.Lock()
	defer a.mu.Unlock()
	now := time.Now()
	wasIdle = now.Sub(a.last) > IdleTime
	a.last = now
	return wasIdle
}

func (a *activity) idle() bool {
	a.mu.Lock()
	defer a.mu.Unlock()
	return time.Since(a.last) > IdleTime
}

// wake is called as work begins. After an idle time it opens a connection for
// finishing, while the work runs and before a burst of it can fill the server.
func (r *Resource[T]) wake() {
	if !r.activity.note() {
		return
	}
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.closed {
		return
	}
	r.background.Go(func() {
		ctx, cancel := context.WithTimeout(r.open, callTimeout)
		defer cancel()
		r.db.Wake(ctx)
	})
}

// restIfIdle is called after a check or a sweep, which would otherwise keep a
// connection open for good.
func (r *Resource[T]) restIfIdle() {
	if r.activity.idle() {
		r.db.Rest()
	}
}
