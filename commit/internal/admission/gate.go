package admission

import (
	"container/heap"
	"context"
	"errors"
	"fmt"
	"sync"
	"time"
)

const (
	// stall is how long an insider waits, with no connection freed, before rule 3 applies.
	stall = 250 * time.Millisecond

	// spareLife is how long a spare connection is kept after an insider last waited.
	spareLife = 5 * time.Second

	// maxWaiting bounds the line.
	maxWaiting = 1 << 16
)

var (
	// ErrOverloaded is matched by the error of work that was turned away.
	ErrOverloaded = errors.New("the database's pool is overloaded")

	// ErrStuck is matched by the error of work that waited while no connection was freed.
	ErrStuck = errors.New("no connection to the database was to be had")
)

// Standing says whether a transaction holds a connection already.
type Standing uint8

// The standings.
const (
	Newcomer Standing = iota // It holds none, so nothing waits for it.
	Insider                  // It holds one, in this pool or at another service.
)

// Request asks for a connection.
type Request struct {
	Began    time.Time // When its transaction's first try began.
	Standing Standing
	Deadline time.Time // It is zero if there is none.

	// Patience is how long it waits while no connection is freed. With none, it waits
	// for as long as its context lasts.
	Patience time.Duration

	// Holder is nil if the work cannot be tried again, and so must not be rolled back.
	Holder Holder
}

// Holder is work that can give its connection up. The gate calls it without its lock.
type Holder interface {
	// Idle reports whether it is waiting for something other than this database.
	Idle() bool

	// Yield rolls it back, and does not wait.
	Yield()
}

// Stats describe a gate. The counts are since it was made.
type Stats struct {
	Size, InUse, Waiting          int
	Admitted, TurnedAway, Yielded uint64
	Waited                        time.Duration // The sum of all waits that have ended.
}

// Gate stands in front of one pool.
type Gate struct {
	size func() int // It returns the pool's size, which is 0 if that has no limit.

	mu        sync.Mutex // It guards the rest.
	lines     [2]line    // Those who wait, by standing.
	passes    map[*Pass]struct{}
	newcomers int // How many of the passes were given to newcomers.

	spare     int       // How many connections newcomers must leave, by rule 2.
	spareAt   time.Time // When spare last changed, or was last needed.
	lastFreed time.Time
	usualHold time.Duration // A moving average of how long a pass is kept.
	watch     *time.Timer   // It is nil unless check is due.
	stats     Stats
}

// New returns a gate for a pool, whose size may change.
func New(size func() int) *Gate { return &Gate{size: size, passes: make(map[*Pass]struct{})} }

// Pass is the right to one connection, or a place in line for it.
type Pass struct {
	gate    *Gate
	request Request
	asked   time.Time
	settled chan struct{} // It is closed once the pass is given or refused.

	// The gate's lock guards the rest.
	place   int // Its index in its line.
	given   time.Time
	refusal error
	yielded bool
}

// Enter waits for a pass.
func (g *Gate) Enter(ctx context.Context, r Request) (*Pass, error) {
	p := &Pass{gate: g, request: r, asked: time.Now(), settled: make(chan struct{})}
	g.line(p)
	select {
	case <-p.settled:
	case <-ctx.Done():
		g.giveUp(p, ctx.Err())
	}
	if p.refusal != nil {
		return nil, p.refusal
	}
	return p, nil
}

// line puts a pass in line, and gives it at once if it can.
func (g *Gate) line(p *Pass) {
	g.mu.Lock()
	defer g.mu.Unlock()
	heap.Push(&g.lines[p.request.Standing], p)
	if g.waiting() > maxWaiting {
		g.refuse(p, fmt.Errorf("%w: %d others are waiting for a connection", ErrOverloaded, maxWaiting), p.asked)
		return
	}
	g.dispatch(p.asked)
	if !p.waits() {
		return
	}
	if p.request.Standing == Insider {
		g.spare = min(g.spare+1, g.size()/2)
		g.spareAt = p.asked
	}
	if g.watch == nil {
		g.watch = time.AfterFunc(stall, g.check)
	}
}

func (p *Pass) waits() bool { return p.given.IsZero() && p.refusal == nil }

func (g *Gate) waiting() int { return len(g.lines[Newcomer]) + len(g.lines[Insider]) }

// giveUp takes a pass out of line, unless it has just been given or refused.
func (g *Gate) giveUp(p *Pass, why error) {
	g.mu.Lock()
	defer g.mu.Unlock()
	if p.waits() {
		g.refuse(p, why, time.Now())
	}
}

func (g *Gate) refuse(p *Pass, why error, now time.Time) {
	p.refusal = why
	g.stats.TurnedAway++
	g.settle(p, now)
}

func (g *Gate) give(p *Pass, now time.Time) {
	p.given = now
	g.passes[p] = struct{}{}
	if p.request.Standing == Newcomer {
		g.newcomers++
	}
	g.stats.Admitted++
	g.settle(p, now)
}

func (g *Gate) settle(p *Pass, now time.Time) {
	heap.Remove(&g.lines[p.request.Standing], p.place)
	g.stats.Waited += max(0, now.Sub(p.asked))
	close(p.settled)
}

// Leave gives the pass back. It can be called again.
func (p *Pass) Leave() {
	g := p.gate
	g.mu.Lock()
	defer g.mu.Unlock()
	if _, held := g.passes[p]; !held {
		return
	}
	delete(g.passes, p)
	if p.request.Standing == Newcomer {
		g.newcomers--
	}
	now := time.Now()
	g.lastFreed = now
	g.usualHold += (now.Sub(p.given) - g.usualHold) / 16
	g.dispatch(now)
}

// dispatch gives out every pass that it can, by rules 1, 2 and 4.
func (g *Gate) dispatch(now time.Time) {
	if g.spare > 0 && now.Sub(g.spareAt) > spareLife {
		unneeded := int(now.Sub(g.spareAt) / spareLife)
		g.spare = max(0, g.spare-unneeded)
		g.spareAt = now
	}
	size := g.size()
	for size == 0 || len(g.passes) < size {
		p := g.next(size)
		if p == nil {
			return
		}
		othersWait := len(g.lines[p.request.Standing]) > 1
		if othersWait && g.tooLate(p, now) {
			waited := now.Sub(p.asked).Round(time.Millisecond)
			g.refuse(p, fmt.Errorf("%w: after waiting %v for a connection, too little time was left before the deadline", ErrOverloaded, waited), now)
		} else {
			g.give(p, now)
		}
	}
}

// next returns the oldest that may take a free connection, or nil.
func (g *Gate) next(size int) *Pass {
	insider := g.lines[Insider].first()
	newcomer := g.lines[Newcomer].first()
	spare := min(g.spare, size/2)
	if newcomer == nil || size > 0 && g.newcomers >= size-spare {
		return insider
	}
	if insider != nil && !newcomer.olderThan(insider) {
		return insider
	}
	return newcomer
}

// tooLate reports whether a pass has spent so much of its time in line that its
// transaction is unlikely to finish. An insider's is nearer its end, and has more
// work to lose, so it is given longer.
func (g *Gate) tooLate(p *Pass, now time.Time) bool {
	deadline := p.request.Deadline
	if deadline.IsZero() {
		return false
	}
	had := deadline.Sub(p.asked)
	needed := had / 8
	if p.request.Standing == Newcomer {
		needed = max(had/4, min(2*g.usualHold, had*3/4))
	}
	return deadline.Sub(now) < needed
}

// check runs now and then while anybody waits. It applies rule 3, and ends the
// waits that have lasted too long.
func (g *Gate) check() {
	g.mu.Lock()
	now := time.Now()
	g.dispatch(now)
	g.refuseStuck(now)
	candidates := g.mayYield(now)
	g.watch = nil
	if g.waiting() > 0 {
		g.watch = time.AfterFunc(stall/2, g.check)
	}
	g.mu.Unlock()

	var youngest *Pass
	for _, p := range candidates {
		younger := youngest == nil || youngest.olderThan(p)
		if younger && p.request.Holder.Idle() {
			youngest = p
		}
	}
	if youngest == nil {
		return
	}
	g.mu.Lock()
	youngest.yielded = true
	g.stats.Yielded++
	g.mu.Unlock()
	youngest.request.Holder.Yield()
}

// stalledFor returns how long a pass has waited with no connection freed.
func (g *Gate) stalledFor(p *Pass, now time.Time) time.Duration {
	return min(now.Sub(p.asked), now.Sub(g.lastFreed))
}

func (g *Gate) refuseStuck(now time.Time) {
	if now.Sub(g.lastFreed) < stall {
		return
	}
	var stuck []*Pass
	for _, l := range g.lines {
		for _, p := range l {
			if p.request.Patience > 0 && g.stalledFor(p, now) >= p.request.Patience {
				stuck = append(stuck, p)
			}
		}
	}
	for _, p := range stuck {
		g.refuse(p, fmt.Errorf("%w in %v, since transactions kept all %d: is its pool too small?", ErrStuck, p.request.Patience, len(g.passes)), now)
	}
}

// mayYield returns the passes that rule 3 allows to be taken back, if they are idle.
func (g *Gate) mayYield(now time.Time) []*Pass {
	insider := g.lines[Insider].first()
	if insider == nil || g.stalledFor(insider, now) < stall {
		return nil
	}
	var candidates []*Pass
	for p := range g.passes {
		if p.yielded {
			return nil // Its connection is about to be freed.
		}
		if p.request.Holder != nil && insider.olderThan(p) {
			candidates = append(candidates, p)
		}
	}
	return candidates
}

// Stats returns a snapshot.
func (g *Gate) Stats() Stats {
	g.mu.Lock()
	defer g.mu.Unlock()
	s := g.stats
	s.Size = g.size()
	s.InUse = len(g.passes)
	s.Waiting = g.waiting()
	return s
}
