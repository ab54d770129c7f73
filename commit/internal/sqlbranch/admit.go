package sqlbranch

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/nbac/nbac/commit/internal/admission"
	"github.com/nbac/nbac/commit/internal/ambient"
)

// poolWait is how long work waits while no connection is freed, and then how long
// it waits for the pool itself, which ordinary queries share.
const poolWait = 5 * time.Second

func (r *Resource[T]) patience() time.Duration { return max(poolWait, r.options.LockTimeout) }

// admitted is a transaction that gives its pass back with its connection.
type admitted[T any] struct {
	Transaction[T]
	pass *admission.Pass
}

func (a admitted[T]) Prepare(ctx context.Context) error {
	defer a.pass.Leave()
	return a.Transaction.Prepare(ctx)
}

func (a admitted[T]) Commit(ctx context.Context) error {
	defer a.pass.Leave()
	return a.Transaction.Commit(ctx)
}

func (a admitted[T]) Rollback(ctx context.Context) {
	defer a.pass.Leave()
	a.Transaction.Rollback(ctx)
}

// beginAdmitted waits at the gate, and then calls begin.
func (r *Resource[T]) beginAdmitted(ctx context.Context, request admission.Request, begin func() (Transaction[T], error)) (Transaction[T], error) {
	pass, err := r.gate.Enter(ctx, request)
	if err != nil {
		return nil, err
	}
	r.wake()
	begun := false
	defer func() {
		if !begun { // There was an error or a panic.
			pass.Leave()
		}
	}()
	tx, err := begin()
	if err != nil {
		return nil, err
	}
	begun = true
	return admitted[T]{tx, pass}, nil
}

// beginExplicit starts the transaction of Apply or Work. Its caller may hold other
// connections, and may have no way to try again. So it waits as an insider, for as
// long as its context lasts, and is never rolled back for another's sake.
func (r *Resource[T]) beginExplicit(ctx context.Context, name Name, terms Terms) (Transaction[T], error) {
	request := admission.Request{Began: time.Now(), Standing: admission.Insider}
	part := ambient.From(ctx)
	if part != nil {
		request.Began = part.Began()
	}
	return r.beginAdmitted(ctx, request, func() (Transaction[T], error) { return r.db.Begin(ctx, name, terms) })
}

func (r *Resource[T]) requestOf(ctx context.Context, part *ambient.Part) admission.Request {
	request := admission.Request{Began: part.Began(), Patience: r.patience()}
	request.Deadline, _ = part.Deadline(ctx)
	if part.HoldsConnection() {
		request.Standing = admission.Insider
	}
	return request
}

// connect starts the transaction of a session, for the first statement of a part.
// If it cannot, it ends the session. That has given no receipt, so nothing is left
// for the abort to clear up, however many tries fail in this way.
func (r *Resource[T]) connect(ctx context.Context, part *ambient.Part, s *session[T]) error {
	waiting, cancel := context.WithCancel(ctx)
	defer cancel()
	defer context.AfterFunc(s.ctx, cancel)()
	request := r.requestOf(ctx, part)
	request.Holder = &yielder[T]{r, s, part}
	tx, err := r.beginAdmitted(waiting, request, func() (Transaction[T], error) { return r.beginSoon(waiting, s, r.termsOf(part)) })
	if err == nil {
		s.begun(tx)
		return nil
	}

	var doom *ambient.Doom
	switch {
	case ctx.Err() == nil && s.ctx.Err() != nil:
		doom = lost(s.ctx)
	case errors.Is(err, admission.ErrOverloaded):
		doom = ambient.TemporaryOf(ambient.KindOverloaded, err)
	case errors.Is(err, admission.ErrStuck):
		doom = ambient.TemporaryOf(ambient.KindPool, err)
	default:
		doom = failure(ctx, err, r.db.Temporary)
	}
	r.end(s, doom)
	return doom
}

// termsOf returns the terms of work under Run. The part is nil for any other work.
func (r *Resource[T]) termsOf(part *ambient.Part) Terms {
	if part == nil {
		return Terms{}
	}
	return Terms{LockWait: r.options.LockTimeout, Isolation: part.Isolation()}
}

func (r *Resource[T]) beginSoon(ctx context.Context, s *session[T], terms Terms) (Transaction[T], error) {
	soon, cancel := context.WithTimeout(ctx, r.patience())
	defer cancel()
	r.evidence.ensureIdentity(soon)
	tx, err := r.db.Begin(soon, s.name, terms)
	if err != nil && ctx.Err() == nil && soon.Err() != nil {
		return nil, fmt.Errorf("%w in %v: is it down, or its pool too small? (%w)", admission.ErrStuck, r.patience(), err)
	}
	return tx, err
}

// yielder is a session, as the gate knows it.
type yielder[T any] struct {
	resource *Resource[T]
	session  *session[T]
	part     *ambient.Part // The one that began it.
}

var errYielded = errors.New("its connection was given to an older transaction, since every connection of the pool was waiting for another")

func (y *yielder[T]) Idle() bool { return y.session.ctx.Err() == nil && y.session.underWay.Load() == 0 }

func (y *yielder[T]) Yield() {
	doom := ambient.TemporaryOf(ambient.KindPool, errYielded)
	if y.resource.end(y.session, doom) {
		y.part.Doom(doom)
	}
}

// Acquire calls a function that takes a connection from the pool for work, for a
// statement outside any transaction. If ctx was detached inside one that holds a
// connection, it first waits at the gate in that transaction's name. Transactions
// that each waited for a second connection could otherwise take them all.
func (r *Resource[T]) Acquire(ctx context.Context, acquire func(context.Context) error) error {
	part := ambient.DetachedFrom(ctx)
	if part == nil || part.Over() || !part.HoldsConnection() {
		return acquire(ctx)
	}
	pass, err := r.gate.Enter(ctx, r.requestOf(ctx, part))
	if errors.Is(err, admission.ErrStuck) {
		return fmt.Errorf("a detached statement needs a connection beside its transaction's, and %w", err)
	}
	if err != nil {
		return err
	}
	defer pass.Leave()
	return acquire(ctx)
}
