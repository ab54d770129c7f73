package commit

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"time"

	"github.com/nbac/nbac/commit/internal/ambient"
	"github.com/nbac/nbac/internal/protocol"
)

// The pause before another try doubles within these bounds. The default number
// of tries outlasts the time to suspect a silent node.
const (
	firstPause   = 5 * time.Millisecond
	lastPause    = 500 * time.Millisecond
	defaultTries = 16
)

// WithTries bounds how often [Node.Run] calls its function. The default is 16.
func WithTries(n int) TxOption { return func(tx *Tx) { tx.tries = n } }

// Run runs a function in a transaction, and commits if it returns nil. An error
// or a panic aborts, and comes back as it was.
//
// The function's context carries the transaction. A statement on a SQL
// resource's handle is part of it if it is given that context, and so is a call
// to another service through commit/httptx or commit/grpctx. The Tx is for
// ID, Add and AddReceipt: ending it is left to Run.
//
// Whatever may have left work undone dooms the transaction: a statement that
// fails, a call whose answer is lost, or a return while either is in flight. If
// the function returns nil all the same, Run returns an [*AbortError].
//
// After a temporary failure at any service, such as a deadlock or the loss of a
// replica, Run pauses and calls the function again. So the function must have
// no effect outside the transaction. It is never called again while an earlier
// try may have committed: Run waits for the outcome, and returns ErrInDoubt
// only if ctx ends or the node stops first.
//
// If ctx carries a transaction already, the function is called once, as part of
// it. Its error then dooms the whole, and the options have no effect.
func (n *Node) Run(ctx context.Context, f func(ctx context.Context, tx *Tx) error, options ...TxOption) error {
	if f == nil {
		return errors.New("commit: the function given to Run is nil")
	}
	if outer := ambient.From(ctx); outer != nil {
		return n.runNested(ctx, outer, f)
	}
	var part *ambient.Part
	for tries, pause := 1, firstPause; ; tries, pause = tries+1, min(2*pause, lastPause) {
		tx := n.Begin(ctx, options...)
		if tx.tries < 1 {
			tx.withdraw(protocol.Invalid, errors.New("WithTries needs 1 or more"))
		}
		if err := tx.result(nil); errors.Is(err, ErrAborted) {
			return err // the node is leaving, or an option is wrong
		}
		part = n.host().Begin(tx.id.String(), part)
		again, err := tx.try(ctx, part, f)
		if !again || tries >= tx.tries {
			return err
		}
		if !sleep(ctx, pause/2+rand.N(pause/2)) {
			if errors.Is(err, ctx.Err()) {
				return err
			}
			return fmt.Errorf("%w (not tried again: %w)", err, ctx.Err())
		}
	}
}

// try calls f and ends tx. It asks for another try only once tx has aborted.
func (tx *Tx) try(ctx context.Context, part *ambient.Part, f func(context.Context, *Tx) error) (again bool, err error) {
	returned := false
	defer func() {
		if !returned {
			tx.abortFor(ctx, part)
		}
	}()
	err = tx.node.call(ctx, part, tx, f)
	returned = true
	if doom := part.Doomed(); doom != nil {
		tx.abortFor(ctx, part)
		if err == nil {
			err = tx.result(nil)
		}
		return doom.Temporary(), err
	}
	work := part.Work()
	tx.addReceipts(work)
	for _, b := range work.Branches {
		tx.Add(b.Node, b.Resource, b.Payload)
	}
	err = tx.Commit(ctx)
	var abort *AbortError
	return errors.As(err, &abort) && abort.Temporary(), err
}

func (n *Node) runNested(ctx context.Context, outer *ambient.Part, f func(context.Context, *Tx) error) error {
	part, err := outer.Nest()
	if err != nil {
		return err
	}
	if err = n.call(ctx, part, nil, f); err != nil {
		return err
	}
	if doom := part.Doomed(); doom != nil {
		return doom
	}
	return nil
}

// call runs f as a part, and ends that part, doomed unless f returned nil.
func (n *Node) call(ctx context.Context, part *ambient.Part, whole *Tx, f func(context.Context, *Tx) error) error {
	failure := errors.New("the function given to Run panicked")
	defer func() {
		if failure != nil {
			part.Doom(ambient.Permanent(failure))
		}
		_ = part.End() // the caller asks Doomed
	}()
	ctx = ambient.With(ctx, part)
	id, _ := Current(ctx)
	failure = f(ctx, &Tx{node: n, id: id, lent: &lent{part, whole}})
	return failure
}

func (tx *Tx) addReceipts(work ambient.Work) {
	for _, r := range work.Receipts {
		tx.AddReceipt(Receipt{tx.id, r.Node, r.Resource, r.Payload})
	}
	for _, t := range work.Tallies {
		tx.AddReceipt(Receipt{tx.id, t.Node, t.Resource, bytes.Repeat(t.Payload, t.Count)})
	}
}

// abortFor aborts for a doomed part, and gives those who hold its work a moment
// to release their locks.
func (tx *Tx) abortFor(ctx context.Context, part *ambient.Part) {
	doom, cause := part.Doomed(), protocol.Cancelled
	if doom.Temporary() {
		cause = protocol.Unavailable
	}
	tx.addReceipts(part.Work())
	v := protocol.Abort(cause, "", "", doom.Text)
	if branches, won := tx.claim(v, doom); won {
		tx.end(branches, v, doom)
	}
	ctx, cancel := context.WithTimeout(ctx, abortWait)
	defer cancel()
	_ = tx.await(ctx, protocol.StageSettled)
}

// Current returns the ID of the transaction that a context carries, if it does.
func Current(ctx context.Context) (id ID, ok bool) {
	part := ambient.From(ctx)
	if part == nil {
		return ID{}, false
	}
	id, _ = ParseID(part.Tx()) // a member wrote it
	return id, true
}

// Detach returns a context that carries no transaction, for work that is to
// stand whatever the outcome, such as an audit record.
func Detach(ctx context.Context) context.Context { return ambient.With(ctx, nil) }

// Doom makes sure that the transaction which a context carries cannot commit,
// and is not tried again on that account. It returns an error that says so. If
// ctx carries none, or cause is nil, it returns cause.
func Doom(ctx context.Context, cause error) error {
	part := ambient.From(ctx)
	if part == nil || cause == nil {
		return cause
	}
	doom := ambient.Permanent(cause)
	part.Doom(doom)
	return doom
}
