package replicas

import (
	"context"
	"fmt"
	"slices"
	"sync"
	"time"

	"github.com/nbac/nbac/commit"
	"github.com/nbac/nbac/internal/protocol"
)

// step is a point in a commit at which a transfer can be held.
type step string

const (
	enlisting step = "enlisting" // the origin's requests reach one decider, and nobody else
	working   step = "working"   // the rows are locked, and nothing is prepared
	prepared  step = "prepared"  // the databases have answered, and no vote has left
	voting    step = "voting"    // each vote reaches one decider
	decided   step = "decided"   // Commit is decided, and applied nowhere
	applied   step = "applied"   // the databases have committed, and nobody has been told

	// unheard is prepared, and no decider has heard of the transfer. Only an origin
	// that has a reservation gets so far, so it is not among the usual steps.
	unheard step = "unheard"
)

var steps = []step{enlisting, working, prepared, voting, decided, applied}

// hold says where a transfer stops. The zero value stops nowhere.
type hold struct {
	At  step
	For time.Duration // or else until it is released
}

func (h hold) lasting() bool { return h.At != "" && h.For == 0 }

// heldLine is what a teller prints when a transaction reaches a lasting hold.
func heldLine(tx string) string { return tx + " is held\n" }

// holds are those of one teller.
type holds struct {
	mu       sync.Mutex
	plans    map[string]*plan
	released context.Context
	end      context.CancelFunc
}

type plan struct {
	hold
	over   context.Context
	origin bool
	only   uint64 // the one decider that hears
}

func newHolds() *holds {
	h := &holds{plans: make(map[string]*plan)}
	h.released, h.end = context.WithCancel(context.Background())
	return h
}

// release ends the holds that there are.
func (h *holds) release() {
	h.mu.Lock()
	defer h.mu.Unlock()
	h.end()
	h.released, h.end = context.WithCancel(context.Background())
}

func (h *holds) begin(tx commit.ID, at hold) { h.add(tx, &plan{hold: at, origin: true}) }

func (h *holds) plan(tx commit.ID, at hold) { h.add(tx, &plan{hold: at}) }

func (h *holds) add(tx commit.ID, p *plan) {
	h.mu.Lock()
	defer h.mu.Unlock()
	if p.At == "" || h.plans[tx.String()] != nil {
		return
	}
	over, end := context.WithCancel(h.released)
	p.over, h.plans[tx.String()] = over, p
	context.AfterFunc(over, func() {
		end()
		h.mu.Lock()
		defer h.mu.Unlock()
		delete(h.plans, tx.String())
	})
	if !p.lasting() {
		time.AfterFunc(p.For, end)
	}
}

// reach waits if a transaction is to be held at a step.
func (h *holds) reach(ctx context.Context, tx commit.ID, s step) error {
	h.mu.Lock()
	p := h.plans[tx.String()]
	h.mu.Unlock()
	if p == nil || p.At != s {
		return nil
	}
	p.report(tx.String())
	select {
	case <-p.over.Done():
		return nil
	case <-ctx.Done():
		return ctx.Err()
	}
}

func (p *plan) report(tx string) {
	if p.lasting() {
		fmt.Print(heldLine(tx))
	}
}

// drop holds the steps that lie between messages.
func (h *holds) drop(e *protocol.Envelope) bool {
	h.mu.Lock()
	defer h.mu.Unlock()
	p := h.plans[e.Tx.String()]
	switch {
	case p == nil:
		return false
	case p.At == unheard:
		return e.Kind != protocol.Prepare && e.Kind != protocol.Decided
	case p.At == enlisting && p.origin:
		// An abort has to get out, or the work of a failed try would keep its locks.
		if e.Kind != protocol.Enlist {
			return p.only != e.To && slices.Contains([]protocol.Kind{protocol.Prepare, protocol.Vote, protocol.Ask}, e.Kind)
		}
	case p.At != voting || e.Kind != protocol.Vote:
		return false
	}
	if p.only == 0 {
		p.only = e.To
		p.report(e.Tx.String())
	}
	return p.only != e.To
}

// sqlResource is what either SQL resource is to its node.
type sqlResource interface {
	commit.Adoptable
	commit.Holder
	Identity(context.Context) string
}

// heldResource holds the steps that lie around a database's statements.
type heldResource struct {
	sqlResource
	holds *holds
	meek  bool
}

func (r heldResource) Disown(ctx context.Context, keyPrefix string) error {
	if r.meek {
		return nil
	}
	return r.sqlResource.Disown(ctx, keyPrefix)
}

func (r heldResource) Prepare(ctx context.Context, b commit.Branch) error {
	if err := r.sqlResource.Prepare(ctx, b); err != nil {
		return err
	}
	// It is prepared either way.
	_ = r.holds.reach(ctx, b.Tx, prepared)
	_ = r.holds.reach(ctx, b.Tx, unheard)
	return nil
}

func (r heldResource) Commit(ctx context.Context, b commit.Branch) error {
	if err := r.holds.reach(ctx, b.Tx, decided); err != nil {
		return err
	}
	if err := r.sqlResource.Commit(ctx, b); err != nil {
		return err
	}
	return r.holds.reach(ctx, b.Tx, applied)
}
