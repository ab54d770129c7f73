package sqlbranch

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/nbac/nbac/commit"
	"github.com/nbac/nbac/commit/internal/ambient"
)

const (
	// defaultLockTimeout comes after PostgreSQL's own search for a deadlock.
	defaultLockTimeout = 2 * time.Second
	maxLockTimeout     = 24 * time.Hour
)

// cleanupKey marks a context for ForCleanup.
type cleanupKey struct{}

// ForCleanup marks the context of a statement that only undoes what an earlier
// one did to its session. Take admits that after the response has begun.
func ForCleanup(ctx context.Context) context.Context {
	return context.WithValue(ctx, cleanupKey{}, true)
}

// Take returns a hold on the branch of the transaction that a context carries,
// or nil if it carries none. One of Exec, Query, Expose and Begin must follow. An
// error has doomed the transaction.
func (r *Resource[T]) Take(ctx context.Context) (*Hold, error) {
	part := ambient.From(ctx)
	if part == nil {
		return nil, nil
	}
	h := &Hold{part: part, temporary: r.db.Temporary}
	h.mu.Lock()
	defer h.mu.Unlock()
	start := part.Start
	if ctx.Value(cleanupKey{}) != nil {
		start = part.StartCleanup
	}
	flight, err := start(h.wind)
	if err != nil {
		return nil, err
	}
	h.flight = flight
	if err := r.seat(ctx, h); err != nil {
		var doom *ambient.Doom
		if !errors.As(err, &doom) {
			doom = failure(ctx, err, r.mayPass)
		}
		h.release(part.Fail(doom))
		return nil, doom
	}
	h.unwatch = context.AfterFunc(h.session, h.revoke)
	return h, nil
}

// mayPass reports whether another try could get a turn after an error. It may
// reach another replica if this one is closing.
func (r *Resource[T]) mayPass(err error) bool {
	return errors.Is(err, errClosed) || r.db.Temporary(err)
}

// seat gives h the turn of its transaction's session.
func (r *Resource[T]) seat(ctx context.Context, h *Hold) error {
	id, _ := commit.Current(ctx)
	s, err := r.session(id)
	if err != nil {
		return err
	}
	if err := s.await(ctx, s.ctx, h.part, max(r.options.LockTimeout, defaultLockTimeout)); err != nil {
		return err
	}
	h.turn = &s.turn
	h.session = s.ctx
	if s.ctx.Err() != nil {
		return lost(s.ctx)
	}
	defer s.busy()()

	if s.tx == nil {
		if err := r.connect(ctx, h.part, s); err != nil {
			return err
		}
	}
	if err := r.countUse(h.part, s); err != nil {
		return err
	}
	h.conn = s.tx.Conn()
	h.stopOwnLockWatch = r.watchForOwnLock(h.part, s, s.tx.Mark())
	return nil
}

// countUse gives a part its receipt for a session, unless it has one. That comes
// before any statement, so that none goes uncounted.
func (r *Resource[T]) countUse(part *ambient.Part, s *session[T]) error {
	receipt := ambient.Item{Node: s.site.Node, Resource: s.site.Resource, Payload: encodeReceipt(s.name.Session, aUse)}
	first, err := part.Hold(holding[T]{r, s}, receipt)
	if err != nil && s.uses+s.pieces == 0 {
		r.end(s, err) // The part has ended while it waited for a connection.
	}
	if !first {
		return err
	}
	s.uses++
	if s.uses > ambient.MaxCount {
		return fmt.Errorf("the transaction has passed the limit of %d calls that use one database", ambient.MaxCount)
	}
	return part.Settle(s.site.Node, s.site.Resource, s.tx.Mark().String())
}

// holding is a session, as a part knows it.
type holding[T any] struct {
	resource *Resource[T]
	session  *session[T]
}

func (h holding[T]) Drop(why *ambient.Doom) { h.resource.end(h.session, why) }
