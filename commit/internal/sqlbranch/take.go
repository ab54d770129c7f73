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

// Take returns a hold on the branch of the transaction that a context carries,
// or nil if it carries none. One of Exec, Query and Begin must follow. An error
// has doomed the transaction.
func (r *Resource[T]) Take(ctx context.Context) (*Hold, error) {
	part := ambient.From(ctx)
	if part == nil {
		return nil, nil
	}
	part.NoteWrite()
	h := &Hold{part: part, temporary: r.db.Temporary}
	h.mu.Lock()
	defer h.mu.Unlock()
	var err error
	if h.flight, err = part.Start(h.wind); err != nil {
		return nil, err
	}
	if err := r.seat(ctx, h); err != nil {
		doom := new(ambient.Doom)
		if !errors.As(err, &doom) {
			doom = failure(ctx, err, func(err error) bool { return errors.Is(err, errClosed) || r.db.Temporary(err) })
		}
		h.release(part.Fail(doom))
		return nil, doom
	}
	h.unwatch = context.AfterFunc(h.session, h.revoke)
	return h, nil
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
	h.turn, h.session = &s.turn, s.ctx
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
	h.conn, h.exec = s.tx.Conn(), s.tx.Exec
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
