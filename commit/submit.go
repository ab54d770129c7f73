package commit

import (
	"cmp"
	"context"
	"errors"
	"runtime"
	"slices"
	"time"

	"github.com/nbac/nbac/commit/internal/ambient"
	"github.com/nbac/nbac/internal/protocol"
)

// claim wins the race between submitting, aborting and expiring, or reports
// false. The winner takes the branches. An abort is final as soon as it has
// won, since nobody else can send anything.
func (tx *Tx) claim(abort protocol.Verdict, behind error) (branches []protocol.Branch, won bool) {
	tx.mu.Lock()
	defer tx.mu.Unlock()
	if tx.claimed {
		return nil, false
	}
	tx.claimed = true
	tx.verdict = abort
	tx.behind = behind
	if tx.timer != nil {
		tx.timer.Stop()
	}
	if tx.unwatch != nil {
		tx.unwatch()
	}
	branches = tx.branches
	tx.branches = nil
	return branches, true
}

// withdraw aborts tx, unless it has been claimed.
func (tx *Tx) withdraw(cause protocol.Cause, why error) {
	tx.mu.Lock()
	claimed := tx.claimed
	tx.mu.Unlock()
	if claimed { // the usual case of a deferred Abort
		return
	}
	tx.abortUnsent(protocol.Abort(cause, "", "", why.Error()), why)
}

// abortUnsent aborts tx, unless it has been claimed. Whoever holds its work is
// told, even while Run's function is still running, and so frees its locks at once.
func (tx *Tx) abortUnsent(v protocol.Verdict, why error) {
	branches, won := tx.claim(v, why)
	if !won {
		return
	}
	tx.mu.Lock()
	part := tx.part
	tx.mu.Unlock()
	if part != nil {
		doom := ambient.Permanent(why)
		doom.Passing = v.Cause == protocol.Unavailable
		part.Interrupt(doom)
		branches = holders(part.Work(), tx.node.cfg.Limits.Branches)
	}
	tx.end(branches, v, why)
}

// holders returns a branch for each resource that gave a receipt, up to a limit.
// Any that is left out asks for the outcome.
func holders(work ambient.Work, limit int) []protocol.Branch {
	receipts := slices.Clip(work.Receipts)
	for _, t := range work.Tallies {
		receipts = append(receipts, t.Item)
	}
	var branches []protocol.Branch
	for _, r := range receipts {
		listed := slices.ContainsFunc(branches, func(b protocol.Branch) bool { return b.Node == r.Node && b.Resource == r.Resource })
		wellNamed := checkName("", r.Node) == nil && checkName("", r.Resource) == nil
		if !listed && wellNamed && len(branches) < limit {
			branches = append(branches, protocol.Branch{Node: r.Node, Resource: r.Resource})
		}
	}
	return branches
}

// end decides a claimed transaction that will never be submitted.
func (tx *Tx) end(branches []protocol.Branch, v protocol.Verdict, behind error) {
	n := tx.node
	tx.mu.Lock()
	tx.behind = behind
	carrier := tx.carrier
	tx.mu.Unlock()
	if !n.loop.step(func() { n.loop.core.Withdraw(tx.id.id, branches, v, carrier) }) {
		tx.reach(protocol.StageApplied, v)
	}
}

// submit sends tx or aborts it, unless it has been claimed. It returns the end
// of the trace's span, if there is one.
func (tx *Tx) submit(ctx context.Context, patient bool) (end func(error)) {
	branches, won := tx.claim(protocol.Verdict{}, nil)
	if !won {
		return nil
	}
	tx.patient.Store(patient)
	p := protocol.Proposal{Tx: tx.id.id, Branches: branches, Timeout: tx.voteTimeout, Patient: patient}
	t := tx.node.cfg.Tracer
	if t != nil {
		p.Trace, end = tx.trace(ctx, t, branches)
		tx.setCarrier(p.Trace)
	}
	err := cmp.Or(tx.ctx.Err(), ctx.Err())
	switch {
	case tx.invalid != nil:
		tx.end(nil, protocol.Abort(protocol.Invalid, "", "", tx.invalid.Error()), nil)
	case err != nil:
		tx.end(branches, protocol.Abort(protocol.Cancelled, "", "", err.Error()), err)
	case len(branches) == 0:
		tx.end(nil, protocol.Verdict{Outcome: protocol.Committed}, nil)
	default:
		err = tx.send(ctx, p)
		if err == nil {
			break
		}
		cause := protocol.Unavailable
		if errors.Is(err, ctx.Err()) {
			cause = protocol.Cancelled
		}
		tx.end(branches, protocol.Abort(cause, "", "", err.Error()), err)
	}
	return end
}

// setCarrier keeps the calls that abort tx in its trace, should it never be sent.
func (tx *Tx) setCarrier(carrier []byte) {
	tx.mu.Lock()
	defer tx.mu.Unlock()
	if len(carrier) <= protocol.MaxTrace {
		tx.carrier = carrier
	}
}

// trace starts the span of a claimed transaction. A panic goes up to the
// caller, whose goroutine this is, but not before tx has been aborted.
func (tx *Tx) trace(ctx context.Context, t Tracer, branches []protocol.Branch) (carrier []byte, end func(error)) {
	returned := false
	defer func() {
		if !returned {
			tx.end(branches, protocol.Abort(protocol.Invalid, "", "", "the Tracer panicked"), nil)
		}
	}()
	carrier, end = t.Submit(ctx, tx.id)
	returned = true
	if len(carrier) > protocol.MaxTrace {
		carrier = nil
	}
	return carrier, end
}

// send waits for room, submits p or has it refused, and then waits for the
// first news of it. If it returns an error, it has done neither.
func (tx *Tx) send(ctx context.Context, p protocol.Proposal) error {
	n := tx.node
	if err := n.loop.acquire(ctx, n.loop.inFlight); err != nil {
		return err
	}
	began := time.Now()
	tx.hasToken = true
	tx.submitted = began
	tx.mu.Lock()
	news := tx.nextStage()
	tx.mu.Unlock()
	if n.loop.submits.join(submission{tx, p}) {
		runtime.Gosched() // callers that are ready to run can then share the step
		n.loop.step(n.loop.admit)
	}
	if n.Err() == nil { // or else its wake may have come too soon
		select {
		case <-news:
		case <-ctx.Done():
		}
	}
	if tx.sent.Load() {
		return nil
	}
	return tx.insist(ctx, p, began)
}

// admit submits all that wait in line. A refusal is left to its caller.
func (l *loop) admit() {
	line := l.submits.swap(l.admitted)
	l.core.Begun(l.submits.begun.Load())
	for i := range line {
		s := &line[i]
		if l.offer(s.tx, s.Proposal, true) != nil {
			s.tx.wake()
		}
	}
	clear(line)
	l.admitted = line[:0]
}

func (l *loop) offer(tx *Tx, p protocol.Proposal, canWait bool) *protocol.Refusal {
	p.Early = canWait && !l.hasSettled()
	r := l.core.Submit(p)
	tx.sent.Store(r == nil)
	return r
}

// insist is the rest of send, for a transaction that has not got through the
// line. It waits for members not yet seen.
func (tx *Tx) insist(ctx context.Context, p protocol.Proposal, began time.Time) error {
	n := tx.node
	for {
		var changed <-chan struct{}
		left := tx.voteTimeout - time.Since(began)
		ran := n.loop.step(func() {
			n.loop.admit()
			if tx.sent.Load() {
				return
			}
			r := n.loop.offer(tx, p, left > 0)
			switch {
			case r == nil:
			case n.loop.outdated(r):
				n.loop.core.Withdraw(p.Tx, nil, protocol.Abort(protocol.Invalid, r.Reason().Node, "", protocol.UpgradeIt), p.Trace)
			case tx.lostHolder(r) && (left <= 0 || time.Since(began) > holderWait):
				n.loop.core.Withdraw(p.Tx, p.Branches, protocol.Abort(protocol.Unavailable, r.Reason().Node, "", holderUnseen), p.Trace)
			case r.Cause == protocol.UnknownResource && time.Since(began) > profiles[n.cfg.Profile].retry:
				// News of an added resource would have come by now.
				n.loop.core.Withdraw(p.Tx, nil, r.Verdict, p.Trace)
			case r.Wait && left > 0:
				changed = n.loop.changed
			default:
				n.loop.core.Withdraw(p.Tx, nil, r.Verdict, p.Trace)
			}
		})
		if !ran && !tx.sent.Load() {
			return n.Err()
		}
		if changed == nil {
			return nil
		}
		// Time alone ends the wait for a remembered member, so look again now and then.
		waiting, cancel := context.WithTimeout(ctx, min(left, 100*time.Millisecond))
		_ = n.loop.wait(waiting, changed)
		cancel()
		if err := ctx.Err(); err != nil {
			return err
		}
	}
}

// holderWait is how long a transaction waits to hear of a member that has
// answered one of its calls. It holds its locks meanwhile.
const holderWait = time.Second

const holderUnseen = "it answered a call, but has not been seen as a member: it may have died since"

// lostHolder reports whether a refusal is for an unknown member that has done work
// for Run's function. The name in its signed receipt is then no mistake.
func (tx *Tx) lostHolder(r *protocol.Refusal) bool {
	tx.mu.Lock()
	part := tx.part
	tx.mu.Unlock()
	if r.Cause != protocol.UnknownNode || part == nil {
		return false
	}
	named := func(b protocol.Branch) bool { return b.Node == r.Reason().Node }
	return slices.ContainsFunc(holders(part.Work(), protocol.MaxBranches), named)
}

// outdated reports whether a member is unknown to this stateless one only
// because it speaks version 1.
func (l *loop) outdated(r *protocol.Refusal) bool {
	return r.Cause == protocol.UnknownNode && l.mesh.Outdated(r.Reason().Node)
}

// deliver passes on the core's news of a transaction. It runs under the node's lock.
func (l *loop) deliver(notice *protocol.Notice) {
	tx := l.submits.find(notice.Tx, notice.Stage >= protocol.StageApplied)
	if tx == nil {
		return
	}
	if tx.hasToken {
		tx.hasToken = false
		<-l.inFlight
	}
	o := l.cfg.Observer
	if o != nil && !tx.observed {
		tx.observed = true
		var took time.Duration
		if !tx.submitted.IsZero() {
			took = time.Since(tx.submitted)
		}
		o.Decided(Outcome(notice.Verdict.Outcome), Cause(notice.Verdict.Cause), took)
	}
	tx.reach(notice.Stage, notice.Verdict)
}
