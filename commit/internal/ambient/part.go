package ambient

import (
	"context"
	"database/sql"
	"maps"
	"slices"
	"sync"
	"time"
)

// Part is one function's share of a transaction: that of Run, or of a handler.
// It is safe for concurrent use.
type Part struct {
	*share
	outer *Flight // What it is to the part that it is nested in, if it is nested.

	// These are guarded by the share's lock.
	ended   bool
	flights map[*Flight]struct{}
}

// share is what a part has in common with those nested in it.
type share struct {
	// These are set before the part is used, and do not change.
	host           *Host
	tx             string
	terms          Terms
	call           uint64            // The call that it answers, or any number at the origin.
	callers        []uint64          // The calls of the parts that wait for it.
	callerVersion  int               // The version of its ticket.
	callerHolds    bool              // The transaction held a connection when the call was made.
	callerDeadline time.Time         // It is zero if the caller has none.
	peer           *Peer             // Who made the call, if it is passed on or has been.
	door           door              // The door by which it was called.
	passOn         *passOn           // It is nil unless the part only passes its call on.
	barred         map[string]string // The resources that it must not use, by digest, and who holds work there.

	acrossTries *sync.Map // It is nil at a called service.

	// measure is true in a try that follows a proxy's 502. A service whose report is
	// long then says so in a short one, since the long one may be what the proxy refused.
	measure bool

	mu       sync.Mutex // It guards the rest.
	sealed   bool       // The response has begun.
	over     bool       // The outermost part has ended.
	doom     *Doom
	work     Work
	wrote    bool // Some of the work may have changed something.
	homes    homes
	newHomes []string                 // The keys of the homes that have changed since the ticket.
	held     map[Holding]struct{}     // What this node's resources hold for it.
	firsts   map[string]chan struct{} // Each is closed once the first call to its target has ended.
	calls    int                      // The calls that are in flight.
	hooks    *hookSet                 // It is nil until the part adds a hook.
	waitedOn string                   // The node of a neighbour, if a statement has waited long beside it.

	// outerCtx is the context in which the part runs, and cancel ends the one that
	// its function was given. Both are nil if the function cannot be interrupted.
	outerCtx context.Context
	cancel   context.CancelCauseFunc
}

// Holding is work that a resource holds for a part.
type Holding interface {
	// Drop rolls it back, and does not wait.
	Drop(why *Doom)
}

func newPart(s *share) *Part { return &Part{share: s, flights: make(map[*Flight]struct{})} }

// Nest returns a part that ends before p, and whose work and doom are p's.
func (p *Part) Nest() (*Part, error) {
	outer, err := p.Start(nil)
	if err != nil {
		return nil, err
	}
	inner := newPart(p.share)
	inner.outer = outer
	return inner, nil
}

// Tx returns the transaction's ID.
func (p *Part) Tx() string { return p.tx }

// Began returns when the transaction's first try began, by its origin's clock.
func (p *Part) Began() time.Time { return p.terms.Began }

// Isolation returns the level that the origin asked for, or sql.LevelDefault.
func (p *Part) Isolation() sql.IsolationLevel { return p.terms.Isolation }

// Deadline returns the earlier of a context's deadline and that of the part's
// caller, which not every transport puts in the context.
func (s *share) Deadline(ctx context.Context) (deadline time.Time, bounded bool) {
	deadline, bounded = ctx.Deadline()
	if s.callerDeadline.IsZero() || bounded && deadline.Before(s.callerDeadline) {
		return deadline, bounded
	}
	return s.callerDeadline, true
}

// Awaits reports whether p is waiting for a call that has led to other.
func (p *Part) Awaits(other *Part) bool { return slices.Contains(other.callers, p.call) }

// Doom notes d. The first doom stands, since later failures mostly follow from
// it. But nothing is repeated after work outside.
func (p *Part) Doom(d *Doom) {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.note(d)
}

// Fail is Doom, and returns the doom that stands.
func (p *Part) Fail(d *Doom) *Doom {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.note(d)
	if p.over {
		return d
	}
	return p.doom
}

// note is Doom under the lock.
func (s *share) note(d *Doom) {
	if s.over {
		return
	}
	if s.doom == nil {
		s.doom = s.besideNeighbour(d)
		s.interruptSoon()
	} else if d.Outside && !s.doom.Outside {
		s.doom = d
	}
}

// Doomed returns the doom, or nil.
func (p *Part) Doomed() *Doom {
	p.mu.Lock()
	defer p.mu.Unlock()
	return p.doom
}

// Over reports whether the outermost part has ended.
func (p *Part) Over() bool {
	p.mu.Lock()
	defer p.mu.Unlock()
	return p.over
}

// Seal makes any new work an error.
func (p *Part) Seal() {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.sealed = true
}

// Admit returns nil if p can take new work. Work that it refuses dooms it.
func (p *Part) Admit() error {
	p.mu.Lock()
	defer p.mu.Unlock()
	return p.admit()
}

func (p *Part) admit() error {
	switch {
	case p.ended || p.over:
		p.note(Permanent(ErrEnded))
		return ErrEnded
	case p.sealed:
		p.note(Permanent(errSealed))
		return p.doom
	case p.doom != nil:
		return p.doom
	}
	return nil
}

// Flight is a call or a statement under way.
type Flight struct {
	part *Part
	wind func() bool
}

// Start admits a call or a statement. If p ends before it lands, p is doomed,
// unless there is a wind function and it reports that it has wound it up.
func (p *Part) Start(wind func() bool) (*Flight, error) {
	p.mu.Lock()
	defer p.mu.Unlock()
	if err := p.admit(); err != nil {
		return nil, err
	}
	f := &Flight{p, wind}
	p.flights[f] = struct{}{}
	return f, nil
}

// StartCleanup is Start for a statement that only undoes what an earlier one did to
// its session. It is admitted after the response has begun, as a deferred call is made.
func (p *Part) StartCleanup(wind func() bool) (*Flight, error) {
	p.mu.Lock()
	defer p.mu.Unlock()
	switch {
	case p.ended || p.over:
		return nil, ErrEnded
	case p.doom != nil:
		return nil, p.doom
	}
	f := &Flight{p, wind}
	p.flights[f] = struct{}{}
	return f, nil
}

// Land ends the flight. Its receipts or its doom must have been noted.
func (f *Flight) Land() {
	f.part.mu.Lock()
	defer f.part.mu.Unlock()
	delete(f.part.flights, f)
}

// End ends the part, and returns its doom or nil. After that of the outermost,
// neither the doom nor the work changes.
func (p *Part) End() *Doom {
	p.mu.Lock()
	p.ended = true
	flights := slices.Collect(maps.Keys(p.flights))
	p.mu.Unlock()
	for _, f := range flights {
		if f.wind == nil || !f.wind() {
			p.Doom(Permanent(errInFlight))
		}
	}
	if p.outer != nil {
		p.outer.Land()
		return p.Doomed()
	}

	p.mu.Lock()
	p.over = true
	doom := p.doom
	held := p.held
	p.held = nil
	p.mu.Unlock()
	if doom != nil {
		// The locks go at once, and the resource votes No whatever the caller hears.
		for h := range held {
			h.Drop(doom)
		}
	}
	return doom
}
