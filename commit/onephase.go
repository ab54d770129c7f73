package commit

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/nbac/nbac/commit/internal/ambient"
	"github.com/nbac/nbac/internal/protocol"
)

// onePhase is a transaction that its only database decides, under Config.OnePhase.
type onePhase struct {
	tx        *Tx
	runner    *runner // That of the database.
	committer ambient.SoleCommitter
}

// commitReceipts is Commit for a try of Run whose branches are all made of receipts.
func (tx *Tx) commitReceipts(ctx context.Context) error {
	if !tx.node.cfg.OnePhase {
		return tx.Commit(ctx)
	}
	p := tx.planOnePhase()
	if p == nil {
		return tx.Commit(ctx)
	}
	defer p.runner.tasks.Add(-1)

	// Whoever claims a transaction is alone in deciding it. So from here on no expiry,
	// cancellation or stop of the node can record an Abort beside the database's COMMIT.
	branches, won := tx.claim(protocol.Verdict{}, nil)
	if !won {
		return tx.Commit(ctx) // It has been aborted, and this says why.
	}
	return p.commit(ctx, branches)
}

// planOnePhase returns nil unless all of tx is in one SQL resource of this node.
// The node's own hooks may be beside it. It counts a task in that resource's runner,
// for which a removal of the resource waits.
func (tx *Tx) planOnePhase() *onePhase {
	n := tx.node
	name := tx.soleResource()
	committer := n.ambient.SoleCommitters.Find(name)
	if committer == nil {
		return nil
	}
	n.loop.mu.Lock()
	defer n.loop.mu.Unlock()
	r := n.loop.runners[name]
	if r == nil || r.presence == stopping || !committer.Is(r.resource) {
		return nil
	}
	r.tasks.Add(1)
	return &onePhase{tx, r, committer}
}

// soleResource returns "" unless tx has one resource beside NoOp, and no other node.
func (tx *Tx) soleResource() string {
	tx.mu.Lock()
	defer tx.mu.Unlock()
	if tx.invalid != nil {
		return ""
	}
	var name string
	for _, b := range tx.branches {
		switch {
		case b.Node != tx.node.cfg.Name:
			return ""
		case b.Resource == NoOp:
		case name != "":
			return ""
		default:
			name = b.Resource
		}
	}
	return name
}

func (p *onePhase) commit(ctx context.Context, branches []protocol.Branch) (err error) {
	tx := p.tx
	n := tx.node
	if n.cfg.Tracer != nil {
		_, end := tx.trace(ctx, n.cfg.Tracer, branches)
		if end != nil {
			defer func() { end(err) }()
		}
	}
	refusal := cmp.Or(ctx.Err(), n.Err())
	if refusal != nil {
		tx.end(branches, p.abortFor(ctx, refusal), refusal)
		return tx.Commit(ctx)
	}

	tx.submitted = time.Now()
	failure := p.commitInDatabase(ctx, branches)
	var verdict protocol.Verdict
	switch {
	case failure == nil:
		verdict.Outcome = protocol.Committed
	case errors.Is(failure, ambient.ErrAnswerLost):
		tx.observed = true // An Observer is told only of outcomes.
	default:
		verdict = p.abortFor(ctx, failure)
	}
	n.loop.step(func() { n.loop.core.EndedInOnePhase(tx.id.id, verdict) })
	tx.reach(protocol.StageApplied, verdict) // The outcome stands even if the node has stopped.
	n.ambient.Hooks.Settle(tx.id.String(), verdict.Outcome)

	switch verdict.Outcome {
	case protocol.Committed:
		return nil
	case protocol.Aborted:
		return abortError(tx.id, verdict, failure)
	}
	return fmt.Errorf("%w: only the data of resource %q can tell whether %v committed: %w", ErrInDoubt, p.runner.name, tx.id, failure)
}

// commitInDatabase lets the hooks vote first, since the database has the last word.
func (p *onePhase) commitInDatabase(ctx context.Context, branches []protocol.Branch) error {
	n := p.tx.node
	var receipts []byte
	for _, b := range branches {
		if b.Resource != NoOp {
			receipts = b.Payload
			continue
		}
		doom := n.ambient.Hooks.Vote(p.tx.id.String(), b.Payload)
		if doom != nil {
			p.runner.resource.(Holder).Release(p.tx.id)
			return doom
		}
	}
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	defer context.AfterFunc(n.loop.ctx, cancel)()

	// A panic, as in a driver's tracer, may have come at any point.
	failure := fmt.Errorf("%w: %w", ambient.ErrAnswerLost, errPanicked)
	_ = p.runner.guard(func() error { // The panic has been logged.
		failure = p.committer.CommitAlone(ctx, p.tx.id.id, receipts)
		return nil
	})
	return failure
}

// abortFor returns the verdict for a failure after which nothing has been committed.
func (p *onePhase) abortFor(ctx context.Context, failure error) protocol.Verdict {
	n := p.tx.node
	cause := protocol.Refused
	switch {
	case ctx.Err() != nil && errors.Is(failure, ctx.Err()):
		return protocol.Abort(protocol.Cancelled, "", "", failure.Error())
	case n.Err() != nil, IsTemporary(failure):
		cause = protocol.Unavailable
	}
	return protocol.Abort(cause, n.cfg.Name, p.runner.name, failure.Error())
}
