package ambient

import (
	"context"
	"database/sql"
	"fmt"
	"math/rand/v2"
	"slices"
	"sync"
	"time"
)

const (
	// maxDepth ends a cycle of calls.
	maxDepth = 64

	// longTicket is a little less than nginx allows for a line of a request.
	longTicket = 7500
)

// Call is a call to another service, as its caller sees it.
type Call struct {
	Ticket string

	part     *Part
	number   uint64
	answered bool   // It is guarded by the part's lock.
	land     func() // It can be called again.
}

// Call starts a call. The target is any name for where it goes.
func (p *Part) Call(ctx context.Context, target string) (*Call, error) {
	flight, err := p.Start(nil)
	if err != nil {
		return nil, err
	}
	p.refreshProfile()
	letOthersStart := p.queue(ctx, target)
	c := &Call{part: p, number: rand.Uint64()}
	c.land = sync.OnceFunc(func() {
		letOthersStart()
		flight.Land()
		p.callEnded()
	})

	p.mu.Lock()
	p.calls++
	c.Ticket = p.signTicket(ctx, c.number, target)
	if len(p.callers) >= maxDepth || len(c.Ticket) > maxMessage {
		p.note(Permanent(fmt.Errorf("its calls are over %d deep, or have reached too many services for a header", maxDepth)))
	}
	doom := p.doom
	p.mu.Unlock()
	if doom != nil {
		c.land()
		return nil, doom
	}
	return c, nil
}

// signTicket runs under the lock.
func (s *share) signTicket(ctx context.Context, call uint64, target string) string {
	t := &ticket{
		Tx: s.tx, Call: call, Target: target, Callers: append(slices.Clip(s.callers), s.call), Homes: s.homes.At,
		Version: version, Cluster: s.host.self.Cluster, Holding: s.holdsConnection(), Measure: s.measure,
	}
	t.setTerms(s.terms)
	deadline, bounded := s.Deadline(ctx)
	if bounded {
		t.Left = max(1, time.Until(deadline).Milliseconds())
	}
	if s.passOn != nil {
		t.Forwarded = true
		t.Handler = s.passOn.handler
		t.Peer = s.peer
	}
	signed := s.host.sign(t, plain)

	// Nothing says which version the callee speaks. So a ticket is deflated only if a
	// proxy is likely to refuse it otherwise, and every service so far could read it.
	if len(signed) > longTicket && s.allHomesAreUpgraded() {
		return s.host.sign(t, deflated)
	}
	return signed
}

func (s *share) allHomesAreUpgraded() bool {
	for _, at := range s.homes.At {
		if at.profile == nil {
			return false
		}
	}
	return true
}

// firstWait bounds the wait for a first call, which may itself wait for a later one.
const firstWait = time.Second

// queue lets the first call to a target end before others start, so that they
// know which replica it reached. It returns what to call at the end.
func (p *Part) queue(ctx context.Context, target string) (letOthersStart func()) {
	p.mu.Lock()
	first, later := p.firsts[target]
	if !later {
		if p.firsts == nil {
			p.firsts = make(map[string]chan struct{})
		}
		first = make(chan struct{})
		p.firsts[target] = first
	}
	p.mu.Unlock()
	if !later {
		return func() { close(first) }
	}
	select {
	case <-first:
	case <-ctx.Done():
	case <-time.After(firstWait):
	}
	return func() {}
}

// Answered ends the call with the report in its answer, and reports false if
// that is not one for this call.
func (c *Call) Answered(signed string) bool {
	p := c.part
	var r report
	if !p.host.verify(signed, &r) || r.Call != c.number || slices.ContainsFunc(r.Work.Tallies, Tally.absurd) {
		return false
	}
	defer c.land()
	p.mu.Lock()
	defer p.mu.Unlock()
	if c.answered || p.over {
		return true
	}
	c.answered = true
	if r.Doom != nil {
		p.note(r.Doom)
	}
	if !r.Work.empty() {
		p.wrote = p.wrote || !r.OnlyRead
		if !isUpgraded(r.Version) && p.terms.Isolation != sql.LevelDefault {
			p.note(Permanent(fmt.Errorf("a called service ignored WithIsolation(%v): upgrade it first", p.terms.Isolation)))
		}
	}
	p.gather(r.Work)
	p.homes.Split = p.homes.Split || r.Homes.Split
	for key, at := range r.Homes.At {
		p.addHome(key, at, r.Homes.Split)
	}
	return true
}

// Fail ends the call with a doom, or adds one to a call that has ended.
func (c *Call) Fail(d *Doom) *Doom {
	defer c.land()
	c.part.Doom(d)
	return d
}
