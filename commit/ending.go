package commit

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/nbac/nbac/internal/protocol"
)

// abortWait bounds how long Commit waits for an abort to be applied. The wait
// spares a retry from meeting its own locks, and nothing depends on it.
const abortWait = time.Second

// Commit submits the transaction. It returns once the outcome is decided and
// every participant that is thought to be up has applied it, so that callers
// read their own writes. Give ctx a deadline: the wait lasts while no majority
// can be reached, and while a resource's Commit keeps failing.
//
// It returns nil once Commit is decided, even if ctx then ends. Every error
// matches ErrAborted or ErrInDoubt.
func (tx *Tx) Commit(ctx context.Context) (err error) {
	if tx.lent != nil {
		return tx.lent.refuse(tx)
	}
	end := tx.submit(ctx, false)
	if end != nil {
		defer func() { end(err) }()
	}
	err = tx.result(tx.await(ctx, protocol.StageDecided))
	if errors.Is(err, ErrInDoubt) {
		return err
	}
	if err != nil {
		var cancel context.CancelFunc
		ctx, cancel = context.WithTimeout(ctx, abortWait)
		defer cancel()
	}
	_ = tx.await(ctx, protocol.StageSettled) // the outcome stands either way
	return err
}

// Decide is Commit without the wait for participants to apply the outcome.
func (tx *Tx) Decide(ctx context.Context) (err error) {
	if tx.lent != nil {
		return tx.lent.refuse(tx)
	}
	end := tx.submit(ctx, true)
	if end != nil {
		defer func() { end(err) }()
	}
	return tx.result(tx.await(ctx, protocol.StageDecided))
}

// Wait returns nil only when the transaction has committed and every
// participant, even one that is down now, has applied it. It does not submit
// it. If it gives up after Commit is decided, its error matches neither
// ErrAborted nor ErrInDoubt.
func (tx *Tx) Wait(ctx context.Context) error {
	if tx.lent != nil {
		return tx.lent.wait(ctx, tx)
	}
	why := tx.await(ctx, protocol.StageDecided)
	if err := tx.result(why); err != nil {
		return err
	}
	why = tx.await(ctx, protocol.StageApplied)
	if why != nil {
		return fmt.Errorf("commit: transaction %v committed, but not every participant has applied it: %w", tx.id, why)
	}
	return nil
}

// Abort aborts a transaction that has not been submitted, and has the
// resources of its branches release what was done under its ID. It does not
// block, and can be deferred. It returns nil if the transaction is aborted,
// and otherwise ErrCommitted or an error that matches ErrInDoubt.
func (tx *Tx) Abort() error {
	if tx.lent != nil {
		return tx.lent.abort(tx)
	}
	tx.withdraw(protocol.Cancelled, errAbort)
	tx.mu.Lock()
	defer tx.mu.Unlock()
	switch tx.verdict.Outcome {
	case protocol.Aborted:
		return nil
	case protocol.Committed:
		return ErrCommitted
	}
	return inDoubt(tx.id, errors.New("it has been submitted"))
}

var errGone = errors.New("it was forgotten first, after an eviction or at the end of its retention")

// await waits for a stage, or returns why it gave up.
func (tx *Tx) await(ctx context.Context, want protocol.Stage) error {
	n := tx.node
	if want > protocol.StageDecided && tx.patient.Swap(false) {
		n.loop.step(func() { n.loop.core.Await(tx.id.id) })
	}
	for {
		tx.mu.Lock()
		var changed <-chan struct{}
		stage := tx.stage
		if stage < want {
			changed = tx.nextStage()
		}
		tx.mu.Unlock()
		switch {
		case stage == protocol.StageGone:
			return errGone
		case stage >= want:
			return nil
		}
		// A node that stops wakes its transactions, so that they need not all wait on one channel.
		if err := tx.node.Err(); err != nil {
			return err
		}
		select {
		case <-changed:
		case <-ctx.Done():
			return ctx.Err()
		}
	}
}

// result is what the caller is told. It hears "aborted" only when Abort is
// final, and whatever else keeps it from the outcome is doubt (rule 8).
func (tx *Tx) result(why error) error {
	tx.mu.Lock()
	defer tx.mu.Unlock()
	switch tx.verdict.Outcome {
	case protocol.Committed:
		return nil
	case protocol.Aborted:
		return abortError(tx.id, tx.verdict, tx.behind)
	}
	return inDoubt(tx.id, why)
}

// reach moves tx to a stage and wakes those who wait.
func (tx *Tx) reach(stage protocol.Stage, v protocol.Verdict) {
	tx.mu.Lock()
	defer tx.mu.Unlock()
	tx.stage = stage
	tx.verdict = v
	tx.signal()
}

func (tx *Tx) wake() {
	tx.mu.Lock()
	defer tx.mu.Unlock()
	tx.signal()
}

// nextStage returns a channel that signal will close. Both need tx.mu.
func (tx *Tx) nextStage() <-chan struct{} {
	if tx.changed == nil {
		tx.changed = make(chan struct{})
	}
	return tx.changed
}

func (tx *Tx) signal() {
	if tx.changed != nil {
		close(tx.changed)
		tx.changed = nil
	}
}
