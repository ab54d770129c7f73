package sqlbranch

import "context"

// Sequel is what a prepared branch has put off until its outcome: sending its
// notifications, say. It lives in memory, and so dies with the process. It is
// called once, and committed is false if the resource closes first.
type Sequel func(ctx context.Context, committed bool)

func (r *Resource[T]) keepSequel(key string, sequel Sequel) {
	if sequel == nil {
		return
	}
	r.mu.Lock()
	defer r.mu.Unlock()
	r.sequels[key] = sequel
}

func (r *Resource[T]) runSequel(ctx context.Context, key string, committed bool) {
	r.mu.Lock()
	sequel := r.sequels[key]
	delete(r.sequels, key)
	r.mu.Unlock()
	if sequel == nil {
		return
	}
	ctx, cancel := context.WithTimeout(ctx, callTimeout)
	defer cancel()
	sequel(ctx, committed)
}

// dropSequels frees what they hold, for a resource that will hear no more outcomes.
func (r *Resource[T]) dropSequels() {
	r.mu.Lock()
	sequels := r.sequels
	r.sequels = make(map[string]Sequel)
	r.mu.Unlock()
	for _, sequel := range sequels {
		sequel(context.Background(), false)
	}
}
