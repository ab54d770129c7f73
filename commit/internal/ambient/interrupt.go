package ambient

import (
	"context"
	"errors"
	"runtime"
	"time"
)

// Enter returns the context for the function of an outermost part. It carries the
// part, and ends when the try can no longer commit and will be repeated. Otherwise
// a client that retries would back off inside the transaction, with its locks held.
//
// The context does not end when the function returns. Work that comes later is
// then told that its transaction has ended, which says more than "canceled".
func (p *Part) Enter(outer context.Context) context.Context {
	if p.passOn != nil {
		return With(outer, p) // It has nothing to give up, and must copy a doomed answer whole.
	}
	inner, cancel := context.WithCancelCause(outer)
	p.mu.Lock()
	p.outerCtx = outer
	p.cancel = cancel
	p.mu.Unlock()
	if outer.Done() == nil {
		return With(inner, p)
	}
	return releasedWhenUnused(With(inner, p), func() { cancel(ErrEnded) })
}

// kept is a context whose collection can be watched.
type kept struct{ context.Context }

// releasedWhenUnused returns ctx, and calls release once nobody has it any more. A
// context that is never cancelled would otherwise stay on its parent's list, and
// the parent may last as long as the program.
func releasedWhenUnused(ctx context.Context, release func()) context.Context {
	k := &kept{ctx}
	runtime.AddCleanup(k, func(release func()) { release() }, release)
	return k
}

// callGrace is how long a temporary doom leaves the calls in flight to be
// answered. An answer may show that work was done outside the transaction, which
// rules another try out, and its receipts let the abort reach the callee at once.
const callGrace = time.Second

// interruptSoon ends the function's context for a temporary doom. It runs under the lock.
func (s *share) interruptSoon() {
	doom := s.doom
	if s.cancel == nil || doom == nil || !doom.Passing {
		return
	}
	if s.outerCtx.Err() != nil {
		return // As in Interrupt.
	}
	if s.calls == 0 {
		s.cancel(doom)
		return
	}
	cancel := s.cancel
	time.AfterFunc(callGrace, func() { cancel(doom) })
}

func (s *share) callEnded() {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.calls--
	if s.calls == 0 {
		s.interruptSoon()
	}
}

// Interrupt dooms the part, and ends its function's context at once.
func (p *Part) Interrupt(d *Doom) {
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.over {
		return
	}
	p.note(d)

	// An outer context that has ended is about to end the function's, with the right error.
	if p.cancel != nil && p.outerCtx.Err() == nil {
		p.cancel(d)
	}
}

// detachedFromKey holds the *Part that a detached context was made in.
type detachedFromKey struct{}

// DetachedFrom returns the part inside which a context was detached, or nil. Work
// under it is no part of that transaction, but the transaction waits for it.
func DetachedFrom(ctx context.Context) *Part {
	part, _ := ctx.Value(detachedFromKey{}).(*Part)
	return part
}

// Detach returns a context that carries no transaction. It ends when ctx does,
// unless a doom is what has ended ctx.
func Detach(ctx context.Context) context.Context {
	part := From(ctx)
	detached := With(ctx, nil)
	if part == nil {
		return detached
	}
	detached = context.WithValue(detached, detachedFromKey{}, part)
	part.mu.Lock()
	outer := part.outerCtx
	part.mu.Unlock()
	if outer == nil || ctx.Done() == nil {
		return detached
	}
	return sparedFromDoom(detached, outer)
}

// sparedFromDoom returns a context that follows ctx until a doom ends that, and
// from then on follows outer.
func sparedFromDoom(ctx, outer context.Context) context.Context {
	spared, cancel := context.WithCancelCause(context.WithoutCancel(ctx))
	follow := func() {
		cause := context.Cause(ctx)
		if errors.Is(cause, ErrDoomed) {
			cause = context.Cause(outer)
		}
		// A deadline is left to the timer below, so that the error is the right one.
		if cause != nil && !errors.Is(cause, context.DeadlineExceeded) {
			cancel(cause)
		}
	}
	follow()
	stopFollowing := context.AfterFunc(ctx, follow)
	stopFollowingOuter := context.AfterFunc(outer, follow)

	stopTimer := func() {}
	deadline, bounded := ctx.Deadline()
	if bounded {
		spared, stopTimer = context.WithDeadline(spared, deadline)
	}
	return releasedWhenUnused(spared, func() {
		stopFollowing()
		stopFollowingOuter()
		stopTimer()
	})
}
