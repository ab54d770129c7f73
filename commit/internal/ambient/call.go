package ambient

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"slices"
	"sync"
	"time"
)

// ticket goes with a request.
type ticket struct {
	Tx        string           `json:"tx"`
	Call      uint64           `json:"call"`
	Target    string           `json:"target"`
	Callers   []uint64         `json:"callers"`
	Homes     map[string]place `json:"homes,omitempty"`
	Forwarded bool             `json:"forwarded,omitempty"`
}

func (*ticket) kind() string { return "t1" }

// report goes with the answer.
type report struct {
	Call  uint64 `json:"call"`
	Work  Work   `json:"work"`
	Homes homes  `json:"homes"`
	Doom  *Doom  `json:"doom,omitempty"`
}

func (*report) kind() string { return "r1" }

// maxDepth ends a cycle of calls.
const maxDepth = 64

// Call is a call to another service, as its caller sees it.
type Call struct {
	Ticket string

	part     *Part
	number   uint64
	answered bool   // guarded by the part's lock
	land     func() // can be called again
}

// Call starts a call. The target is any name for where it goes.
func (p *Part) Call(ctx context.Context, target string) (*Call, error) {
	flight, err := p.Start(nil)
	if err != nil {
		return nil, err
	}
	next := p.queue(ctx, target)
	c := &Call{part: p, number: rand.Uint64(), land: sync.OnceFunc(func() {
		next()
		flight.Land()
	})}

	p.mu.Lock()
	c.Ticket = p.host.sign(&ticket{p.tx, c.number, target, append(slices.Clip(p.callers), p.call), p.homes.At, p.forward})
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

// firstWait bounds the wait for a first call, which may itself wait for a later one.
const firstWait = time.Second

// queue lets the first call to a target end before others start, so that they
// know which replica it reached. It returns what to call at the end.
func (p *Part) queue(ctx context.Context, target string) (next func()) {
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
	p.gather(r.Work)
	p.homes.Split = p.homes.Split || r.Homes.Split
	for service, at := range r.Homes.At {
		p.settle(service, at, r.Homes.Split)
	}
	return true
}

// Fail ends the call with a doom, or adds one to a call that has ended.
func (c *Call) Fail(d *Doom) *Doom {
	defer c.land()
	c.part.Doom(d)
	return d
}

// ErrUnsigned refuses a ticket.
var ErrUnsigned = errors.New("commit: the request bears a transaction that no member of this cluster signed")

// Join returns the part that answers a call, which came by a transport to a
// local address. If it must be passed on to another replica, it says where.
func (h *Host) Join(ctx context.Context, signed, transport, addr string) (p *Part, forward string, err error) {
	var t ticket
	if !h.verify(signed, &t) {
		return nil, "", ErrUnsigned
	}
	by := door{transport, t.Target, addr}
	if !t.Forwarded {
		h.calledBy(by)
	}
	p = newPart(&share{host: h, tx: t.Tx, call: t.Call, callers: t.Callers, door: by, homes: homes{At: t.Homes}})
	if len(t.Homes) == 0 {
		return p, "", nil
	}
	home, known := t.Homes[h.self.Service(ctx)]
	if known && home.Node == h.self.Name || !known && !t.Forwarded {
		return p, "", nil
	}
	if t.Forwarded {
		// Its home may have died, and left its address to this node.
		p.doom = Temporary(errors.New("the call was passed on to the replica that holds the transaction's work, and another answered at that address"))
	} else if forward = home.addrFor(by, h.self.Host); forward == "" {
		p.doom = Permanent(fmt.Errorf("the replica %q holds the transaction's work, and its address for %s is not known", home.Node, transport))
	}
	p.forward = true
	return p, forward, nil
}

// Report ends a part that Join made, and returns what its caller must be told.
func (p *Part) Report() string {
	doom := p.End()
	p.mu.Lock()
	defer p.mu.Unlock()
	r := report{Call: p.call, Work: p.work, Homes: p.homes}
	if doom != nil {
		r.Doom = doom.told(p.host.self.Name)
	}
	signed := p.host.sign(&r)
	if len(signed) > maxMessage {
		tooLong := fmt.Errorf("the payloads and receipts of a handler take %d bytes in its response, over the limit of %d", len(signed), maxMessage)
		return p.host.sign(&report{Call: p.call, Doom: cmp.Or(r.Doom, Permanent(tooLong).told(p.host.self.Name))})
	}
	return signed
}
