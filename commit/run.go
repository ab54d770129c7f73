package commit

import (
	"bytes"
	"cmp"
	"context"
	"database/sql"
	"errors"
	"fmt"
	"maps"
	"math/rand/v2"
	"sync"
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

// WithIsolation sets the level of every SQL branch of a [Node.Run], at every
// service, in place of each resource's own. A transaction that cannot give it to a
// branch aborts, as one does that has a branch from [Tx.Add].
//
// Each database isolates only its own branch. Transactions that are serializable
// in every database need not be serializable across them.
func WithIsolation(level sql.IsolationLevel) TxOption { return func(tx *Tx) { tx.isolation = level } }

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
// no effect outside the transaction: see [AfterCommit]. It is never called again
// while an earlier try may have committed: Run waits for the outcome, and returns
// ErrInDoubt only if ctx ends or the node stops first, or as Config.OnePhase says.
//
// Such a failure ends the function's context, and [context.Cause] says why. So
// does the transaction's expiry, after which there is no other try.
//
// If ctx carries a transaction already, the function is called once, as part of
// it. Its error then dooms the whole, and the options have no effect, except that
// WithIsolation fails if the transaction has another level.
func (n *Node) Run(ctx context.Context, f func(ctx context.Context, tx *Tx) error, options ...TxOption) (err error) {
	if f == nil {
		return errors.New("commit: the function given to Run is nil")
	}
	outer := ambient.From(ctx)
	if outer != nil {
		return n.runNested(ctx, outer, f, options)
	}
	r := &run{node: n, f: f, options: options, began: time.Now().Truncate(time.Microsecond)}
	r.tracer, _ = n.cfg.Tracer.(RunTracer)
	if r.tracer != nil {
		var end func(error)
		ctx, end = r.tracer.Run(ctx)
		defer func() { end(err) }()
	}
	err = errRunPanicked // The span gets this if the next call does not return.
	return r.untilDone(ctx)
}

// run is one call of Run at the origin.
type run struct {
	node    *Node
	f       func(context.Context, *Tx) error
	options []TxOption
	tracer  RunTracer // It is nil unless Config.Tracer is one.
	began   time.Time // It is as coarse as in a ticket, so that every service has the same value.
	tries   ambient.Tries
}

// tryResult is how a try has ended.
type tryResult struct {
	err error

	// temporaryCause names the failure if the try has aborted, and another may
	// commit. Otherwise it is empty.
	temporaryCause string
}

var errRunPanicked = errors.New("the function given to Run panicked")

func (r *run) untilDone(ctx context.Context) error {
	pause := firstPause
	for number := 1; ; number++ {
		tx := r.node.Begin(ctx, r.options...)
		if tx.tries < 1 {
			tx.withdraw(protocol.Invalid, errors.New("WithTries needs 1 or more"))
		}
		if !isolationIsKnown(tx.isolation) {
			tx.withdraw(protocol.Invalid, fmt.Errorf("WithIsolation was given %v, which the databases do not have", tx.isolation))
		}
		err := tx.result(nil)
		if errors.Is(err, ErrAborted) {
			return err // The node is leaving, or an option is wrong.
		}

		result := r.tracedTry(ctx, tx, number)
		if result.temporaryCause == "" || number >= tx.tries {
			return result.err
		}
		if !sleep(ctx, pause/2+rand.N(pause/2)) {
			if errors.Is(result.err, ctx.Err()) {
				return result.err
			}
			return fmt.Errorf("%w (not tried again: %w)", result.err, ctx.Err())
		}
		r.node.retries.count(result.temporaryCause)
		pause = min(2*pause, lastPause)
	}
}

func isolationIsKnown(level sql.IsolationLevel) bool {
	switch level {
	case sql.LevelDefault, sql.LevelReadUncommitted, sql.LevelReadCommitted, sql.LevelRepeatableRead, sql.LevelSerializable:
		return true
	}
	return false
}

func (r *run) tracedTry(ctx context.Context, tx *Tx, number int) (result tryResult) {
	if r.tracer != nil {
		var end func(string, error)
		var carrier []byte
		ctx, carrier, end = r.tracer.Try(ctx, tx.id, number)
		tx.setCarrier(carrier)
		defer func() { end(result.temporaryCause, result.err) }()
	}
	result.err = errRunPanicked // The span gets this if the next call does not return.
	return r.try(ctx, tx, number)
}

// try calls the function and ends tx. It asks for another try only once tx has aborted.
func (r *run) try(ctx context.Context, tx *Tx, number int) tryResult {
	terms := ambient.Terms{Began: r.began, Expires: time.Now().Add(tx.expiry), Isolation: tx.isolation}
	part := r.tries.Begin(r.node.host(), tx.id.String(), terms)
	inside := part.Enter(ctx)
	tx.attach(part)

	returned := false
	defer func() {
		if !returned {
			tx.abortFor(ctx, part.Doomed())
		}
	}()
	err := r.node.call(inside, part, tx, func(inside context.Context, lent *Tx) error {
		defer ambient.NoteRun(ctx)()
		return r.f(inside, lent)
	})
	returned = true

	doom := cmp.Or(part.Doomed(), r.plantedFault(number))
	if doom != nil {
		return r.abort(ctx, tx, doom, err)
	}
	err = tx.commitWork(ctx, part.Work())
	var abort *AbortError
	if errors.As(err, &abort) && abort.Temporary() {
		return tryResult{err, abort.Cause.String()}
	}
	return tryResult{err: err}
}

// plantedFault returns the doom that a test has in store for a try, or nil.
func (r *run) plantedFault(number int) *ambient.Doom {
	afterTry := r.node.loop.faults.AfterTry
	if afterTry == nil {
		return nil
	}
	fault := afterTry(number)
	if fault == nil {
		return nil
	}
	return ambient.Temporary(fault)
}

// abort ends a doomed try, whose function has returned failure.
func (r *run) abort(ctx context.Context, tx *Tx, doom *ambient.Doom, failure error) tryResult {
	judged := r.tries.Judge(doom)
	tx.abortFor(ctx, judged)
	aborted := tx.result(nil)
	expired := errors.Is(aborted, errExpired)

	// Such a failure only echoes the end of the function's context, and may not say why that was.
	echoesCancel := errors.Is(failure, context.Canceled) && ctx.Err() == nil && !errors.Is(doom, failure)
	echoesExpiry := expired && errors.Is(failure, ErrDoomed)

	result := tryResult{err: failure}
	switch {
	case failure == nil, judged != doom:
		result.err = aborted // The function's error, if it has one, does not know what the tries have shown.
	case echoesCancel, echoesExpiry:
		result.err = fmt.Errorf("%w (the function returned: %w)", aborted, failure)
	}
	outOfTime := judged.Kind == ambient.KindOverloaded || expired
	if judged.Temporary() && !outOfTime {
		result.temporaryCause = string(judged.Label())
	}
	return result
}

var errIsolationOfPayload = errors.New("WithIsolation cannot reach a branch from Tx.Add, whose resource has a level of its own")

// commitWork submits what a try has gathered.
func (tx *Tx) commitWork(ctx context.Context, work ambient.Work) error {
	if tx.isolation != sql.LevelDefault && len(work.Branches) > 0 {
		tx.withdraw(protocol.Invalid, errIsolationOfPayload)
	}
	for _, r := range work.Receipts {
		tx.AddReceipt(Receipt{tx.id, r.Node, r.Resource, r.Payload})
	}
	for _, t := range work.Tallies {
		tx.AddReceipt(Receipt{tx.id, t.Node, t.Resource, bytes.Repeat(t.Payload, t.Count)})
	}
	if len(work.Branches) == 0 {
		return tx.commitReceipts(ctx)
	}
	for _, b := range work.Branches {
		tx.Add(b.Node, b.Resource, b.Payload)
	}
	return tx.Commit(ctx)
}

// abortFor aborts for a doom, and gives those who hold the transaction's work a
// moment to release their locks.
func (tx *Tx) abortFor(ctx context.Context, doom *ambient.Doom) {
	cause := protocol.Cancelled
	if doom.Temporary() {
		cause = protocol.Unavailable
	}
	tx.abortUnsent(protocol.Abort(cause, "", "", doom.Text), doom)
	ctx, cancel := context.WithTimeout(ctx, abortWait)
	defer cancel()
	_ = tx.await(ctx, protocol.StageSettled)
}

func (n *Node) runNested(ctx context.Context, outer *ambient.Part, f func(context.Context, *Tx) error, options []TxOption) error {
	var asked Tx
	for _, o := range options {
		o(&asked)
	}
	if asked.isolation != sql.LevelDefault && asked.isolation != outer.Isolation() {
		return Doom(ctx, fmt.Errorf("a nested Run asked for the isolation level %v, and its transaction has %v", asked.isolation, outer.Isolation()))
	}
	part, err := outer.Nest()
	if err != nil {
		return err
	}
	err = n.call(ambient.With(ctx, part), part, nil, f)
	if err != nil {
		return err
	}
	doom := part.Doomed()
	if doom != nil {
		return doom
	}
	return nil
}

// call runs f as the part that ctx carries, and ends that part, doomed unless f returned nil.
func (n *Node) call(ctx context.Context, part *ambient.Part, whole *Tx, f func(context.Context, *Tx) error) error {
	failure := errRunPanicked
	defer func() {
		if failure != nil {
			part.Doom(ambient.Permanent(failure))
		}
		_ = part.End() // The caller asks Doomed.
	}()
	id, _ := Current(ctx)
	failure = f(ctx, &Tx{node: n, id: id, lent: &lent{part, whole}})
	return failure
}

// retryCounts counts the tries that Run has repeated, by cause.
type retryCounts struct {
	mu      sync.Mutex
	byCause map[string]uint64
}

func (c *retryCounts) count(cause string) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.byCause == nil {
		c.byCause = make(map[string]uint64)
	}
	c.byCause[cause]++
}

func (c *retryCounts) snapshot() map[string]uint64 {
	c.mu.Lock()
	defer c.mu.Unlock()
	return maps.Clone(c.byCause)
}
