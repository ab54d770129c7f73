package ambient

import (
	"maps"
	"math/rand/v2"
	"slices"
	"sync"
	"sync/atomic"
)

// Part is one function's share of a transaction: that of Run, or of a handler.
// It is safe for concurrent use.
type Part struct {
	*share
	outer *Flight // what it is to the part that it is nested in, if any

	// These are guarded by the share's lock.
	ended   bool
	flights map[*Flight]struct{}
}

// share is what a part has in common with those nested in it.
type share struct {
	host    *Host
	tx      string
	call    uint64   // the call that it answers, or any number at the origin
	callers []uint64 // those of the parts that wait for it
	door    door     // by which it was called
	forward bool     // it only passes its call on to another replica

	wrote atomic.Bool // See NoteWrite.
	tries *sync.Map   // See AcrossTries.

	mu     sync.Mutex
	sealed bool // the response has begun
	over   bool // the outermost part has ended
	doom   *Doom
	work   Work
	homes  homes
	held   map[Holding]struct{}
	firsts map[string]chan struct{} // by target; closed once the first call there has ended
}

// Holding is work that a resource holds for a part.
type Holding interface {
	// Drop rolls it back, and does not wait.
	Drop(why *Doom)
}

func newPart(s *share) *Part { return &Part{share: s, flights: make(map[*Flight]struct{})} }

// Begin returns the origin's part. The last try, if there was one, may have
// learned where calls must go.
func (h *Host) Begin(tx string, last *Part) *Part {
	s := &share{host: h, tx: tx, call: rand.Uint64(), tries: new(sync.Map)}
	if last != nil {
		s.tries = last.tries
		last.mu.Lock()
		defer last.mu.Unlock()
		if last.homes.Split {
			s.homes.At = maps.Clone(last.homes.At)
		}
	}
	return newPart(s)
}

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
	if p.note(d); p.over {
		return d
	}
	return p.doom
}

func (s *share) note(d *Doom) {
	if !s.over && (s.doom == nil || d.Outside && !s.doom.Outside) {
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
	doom, held := p.doom, p.held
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
