package sqlbranch

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"strconv"
	"sync/atomic"
	"time"

	"github.com/nbac/nbac/commit"
	"github.com/nbac/nbac/commit/internal/ambient"
)

// session is the interactive work under one transaction's ID: one database
// transaction, in which a piece that is not the first work starts with a savepoint.
type session[T any] struct {
	id     commit.ID
	site   commit.Site
	name   Name
	ctx    context.Context // It ends with the session, and says why.
	cancel context.CancelCauseFunc
	expiry *time.Timer   // It ends the session, unless something else does first.
	reaped chan struct{} // It is closed once the session holds no connection.

	connected atomic.Bool // It has had a transaction, and so may hold locks.

	turn                  // Whoever has the turn may use the rest.
	tx     Transaction[T] // It is nil before the first work, and once it is redeemed.
	pieces int            // How many calls of Work have got a receipt.
	uses   int            // How many parts have got a receipt through Take.
}

// maxPieces bounds the savepoints that a server keeps for one transaction.
const maxPieces = 1000

var (
	errClosed    = errors.New("the resource is closed")
	errUnbound   = errors.New("the resource belongs to no node yet: give it to commit.Open first")
	errRetired   = ambient.Temporary(errors.New("the resource is being removed from its node, or has been"))
	errReleased  = errors.New("its transaction has ended, or its origin is gone")
	errSubmitted = errors.New("its transaction has been submitted")
	errExpired   = errors.New("the work expired before its transaction was submitted: see Options.Expiry")
)

// Bind starts afresh, since the keys of any earlier work may be another log's.
func (r *Resource[T]) Bind(site commit.Site) {
	r.evidence.attach(ambient.HostOf(site), site.Resource)
	r.mu.Lock()
	defer r.mu.Unlock()
	r.site = site
	r.offerOnePhase(ambient.HostOf(site), site.Resource)
	r.endSessions(errors.New("its node has restarted"))
}

// Work runs one piece of interactive work.
func (r *Resource[T]) Work(ctx context.Context, id commit.ID, work func(context.Context, T) error) (commit.Receipt, error) {
	if id == (commit.ID{}) {
		return commit.Receipt{}, errors.New("the transaction ID is not set")
	}
	s, err := r.join(ctx, id)
	if err != nil {
		return commit.Receipt{}, err
	}
	defer s.leave()
	defer s.busy()()
	if s.pieces == maxPieces {
		return commit.Receipt{}, fmt.Errorf("transaction %v has reached the limit of %d pieces of work", id, maxPieces)
	}
	if err := r.run(ctx, s, work); err != nil {
		// A driver may report the cancellation as a broken connection.
		cause := context.Cause(s.ctx)
		causedByEnd := errors.Is(err, context.Canceled) || errors.Is(cause, errExpired)
		if ctx.Err() == nil && cause != nil && causedByEnd {
			err = fmt.Errorf("%w: %w", cause, err)
		}
		part := partOf(ctx, id)
		if part != nil && r.db.Temporary(err) {
			part.Doom(ambient.Temporary(err)) // Run then tries again.
		}
		return commit.Receipt{}, r.classify(err)
	}
	s.pieces++
	return commit.Receipt{Tx: id, Node: s.site.Node, Resource: s.site.Resource, Payload: encodeReceipt(s.name.Session, s.pieces-1)}, nil
}

// partOf returns the part that a context carries, if it is one of that transaction.
func partOf(ctx context.Context, id commit.ID) *ambient.Part {
	current, _ := commit.Current(ctx)
	if current != id {
		return nil
	}
	return ambient.From(ctx)
}

// run leaves a piece done or undone. If it can do neither, it ends the session.
func (r *Resource[T]) run(ctx context.Context, s *session[T], work func(context.Context, T) error) (err error) {
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	defer context.AfterFunc(s.ctx, cancel)()
	sound := false
	defer func() {
		if !sound { // There was an error or a panic.
			r.end(s, errors.New("a piece of its work could not be undone"))
		}
	}()
	first := s.tx == nil
	if first {
		err = r.beginPiece(ctx, s)
	} else {
		err = s.tx.Exec(ctx, "SAVEPOINT "+savepoint(s.pieces))
	}
	if err != nil {
		return err
	}
	err = s.tx.Run(ctx, work)
	if err == nil && s.ctx.Err() != nil {
		return context.Canceled
	}
	sound = err == nil || !first && s.undo(ctx, s.pieces) == nil
	return err
}

// beginPiece starts the transaction of a session for its first piece.
func (r *Resource[T]) beginPiece(ctx context.Context, s *session[T]) error {
	tx, err := r.beginExplicit(ctx, s.name, r.termsOf(partOf(ctx, s.id)))
	if err == nil {
		s.begun(tx)
	}
	return err
}

// begun gives the session its transaction. The caller has the turn.
func (s *session[T]) begun(tx Transaction[T]) {
	s.tx = tx
	s.connected.Store(true)
}

func savepoint(piece int) string { return "nbac_" + strconv.Itoa(piece) }

// undo rolls back a piece and all after it.
func (s *session[T]) undo(ctx context.Context, piece int) error {
	return s.tx.Exec(ctx, "ROLLBACK TO SAVEPOINT "+savepoint(piece))
}

// join returns a live session, having taken its turn.
func (r *Resource[T]) join(ctx context.Context, id commit.ID) (*session[T], error) {
	for ctx.Err() == nil {
		s, err := r.session(id)
		if err == nil {
			err = s.enter(ctx)
		}
		if err != nil {
			return nil, err
		}
		if s.ctx.Err() == nil {
			return s, nil
		}
		s.leave()
	}
	return nil, ctx.Err()
}

// session finds a transaction's session, or starts one. Each has a name of its
// own, so that a later one cannot stand in for work that was lost.
func (r *Resource[T]) session(id commit.ID) (*session[T], error) {
	r.mu.Lock()
	defer r.mu.Unlock()
	switch s := r.sessions[id]; {
	case r.closed:
		return nil, errClosed
	case r.site.Key == nil:
		return nil, errUnbound
	case s != nil:
		return s, nil
	case r.evidence.retired.Load():
		return nil, errRetired
	}
	s := &session[T]{
		id: id, site: r.site, name: Name{r.site.Key(id), fmt.Sprintf("%016x", rand.Uint64())},
		reaped: make(chan struct{}), turn: turn{token: make(chan struct{}, 1)},
	}
	s.ctx, s.cancel = context.WithCancelCause(context.Background())
	r.sessions[id] = s
	r.background.Add(1) // See reap.
	s.expiry = time.AfterFunc(r.options.Expiry, func() { r.expire(s) })
	return s, nil
}

func (r *Resource[T]) expire(s *session[T]) {
	if r.end(s, errExpired) {
		s.site.Logger.Warn("rolling back work that has expired", "tx", s.id)
	}
}

// windUp sees to a session that has just left the table. It runs under the lock.
// One that is submitted is left to redeem, which has its turn, so that a
// transaction which commits costs no goroutine here.
func (r *Resource[T]) windUp(s *session[T], why error) {
	s.expiry.Stop()
	s.cancel(why)
	if errors.Is(why, errSubmitted) {
		return
	}
	go func() {
		s.token <- struct{}{}
		defer s.leave()
		r.reap(s)
	}()
}

// reap rolls back what is left in a session that has ended. It is called once for
// each, with the turn.
func (r *Resource[T]) reap(s *session[T]) {
	defer r.background.Done()
	defer close(s.reaped)
	if s.tx != nil {
		rollback(s.tx)
		s.tx = nil
	}
}

// end reports false if the session had ended already.
func (r *Resource[T]) end(s *session[T], why error) bool {
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.sessions[s.id] != s {
		return false
	}
	delete(r.sessions, s.id)
	if s.connected.Load() && !errors.Is(why, errSubmitted) {
		r.unprepared.add(s.id)
	}
	r.windUp(s, why)
	return true
}

// endSessions runs under the lock.
func (r *Resource[T]) endSessions(why error) {
	for _, s := range r.sessions {
		r.windUp(s, why)
	}
	clear(r.sessions)
}

// Held returns the transactions that have work in the database. One that still
// waits for a connection has none, and nobody needs to be asked about it.
func (r *Resource[T]) Held() []commit.ID {
	r.mu.Lock()
	defer r.mu.Unlock()
	var held []commit.ID
	for id, s := range r.sessions {
		if s.connected.Load() {
			held = append(held, id)
		}
	}
	return held
}

// Release ends a transaction's session, and does not wait for its rollback.
func (r *Resource[T]) Release(id commit.ID) { r.release(id) }

func (r *Resource[T]) release(id commit.ID) *session[T] {
	r.mu.Lock()
	s := r.sessions[id]
	r.mu.Unlock()
	if s != nil {
		r.end(s, errReleased)
	}
	return s
}
