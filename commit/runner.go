package commit

import (
	"context"
	"errors"
	"fmt"
	"runtime/debug"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/hashicorp/go-hclog"

	"github.com/nbac/nbac/internal/protocol"
	"github.com/nbac/nbac/internal/protocol/pace"
)

// runner makes the calls to one resource, and retries those that must succeed.
type runner struct {
	loop     *loop
	name     string
	resource Resource
	logger   hclog.Logger
	// configured says that it came with Config.Resources, and so Ready depends on it.
	configured bool
	// complaints keeps trouble that recurs from flooding the log.
	complaints repeats
	// wake says that there are keys to forget. It is nil unless the resource is a Forgetter.
	wake chan struct{}

	ctx    context.Context // It ends when the resource is removed, or the node stops.
	cancel context.CancelFunc
	tasks  atomic.Int32 // It counts the tasks, and the goroutines that spawn has started, while they run.

	// The loop's lock guards these.
	retries          retryQueue
	presence         presence
	heldAtRetirement []protocol.ID // Their unprepared work is what a removal still waits for.

	mu        sync.Mutex
	failing   int      // It counts the calls that are being retried.
	lastErr   error    // It is the last failure of one of those.
	forgotten []string // These keys wait for Forget.
}

func newRunner(l *loop, name string, resource Resource) (*runner, error) {
	r := &runner{loop: l, name: name, resource: resource, logger: l.logger.With("resource", name)}
	r.ctx, r.cancel = context.WithCancel(l.ctx)
	r.retries = retryQueue{loop: l, due: pace.Queue[*job]{Period: lastRetry}}
	if _, ok := resource.(Forgetter); ok {
		r.wake = make(chan struct{}, 1)
	}
	holder, ok := resource.(Holder)
	if !ok {
		return r, nil
	}
	err := r.guard(func() error {
		holder.Bind(r.site())
		return nil
	})
	return r, err
}

func branchOf(c *protocol.Call) Branch {
	return Branch{Tx: ID{c.Key.Tx}, Payload: c.Payload, Key: c.Key.String()}
}

// start runs under the node's lock.
func (r *runner) start(c *protocol.Call) {
	l := r.loop
	switch c.Op {
	case protocol.OpRecover:
		c := *c
		r.spawn(func() { r.recover(c) })
	case protocol.OpPrepare:
		j := &job{runner: r, Call: *c}
		j.ctx, j.cancel = context.WithCancel(context.Background())
		l.preparing[c.Key] = j.cancel
		l.workers.Add(j)
	case protocol.OpCancel:
		l.preparing[c.Key]()
	case protocol.OpCommit, protocol.OpAbort:
		l.workers.Add(&job{runner: r, Call: *c})
	case protocol.OpList:
		r.spawn(r.list)
	case protocol.OpDisown:
		log := c.Key.Log
		r.spawn(func() { r.disown(log) })
	case protocol.OpForget:
		r.queueForget(c.Key)
	}
}

// spawn runs a task that calls the resource. Both the node's end and the
// resource's removal wait for it.
func (r *runner) spawn(task func()) {
	r.tasks.Add(1)
	r.loop.tasks.Go(func() {
		defer r.tasks.Add(-1)
		task()
	})
}

// report gives the protocol a result, unless it has dropped the resource since.
func (r *runner) report(event func()) {
	r.loop.step(func() {
		if r.presence != stopping {
			event()
		}
	})
}

func (r *runner) recover(c protocol.Call) {
	l := r.loop
	open := make([]Branch, len(c.Open))
	for i := range open {
		open[i] = branchOf(&c.Open[i])
	}
	err := r.retry("Recover", 0, func() error {
		err := r.inTurn(func() error { return r.resource.Recover(r.ctx, slices.Clone(open)) })
		r.report(func() { l.core.Returned(&c, err) })
		return err
	})
	if err == nil {
		r.startChores()
	}
}

// method is Prepare, Commit or Abort, as a method expression of Resource.
type method func(Resource, context.Context, Branch) error

func (r *runner) call(ctx context.Context, c *protocol.Call, name string, m method) error {
	b := branchOf(c)
	return r.guard(func() (err error) {
		t := r.loop.cfg.Tracer
		if t != nil {
			var end func(error)
			ctx, end = t.Call(ctx, c.Trace, name, r.name, b)
			err = errPanicked
			defer func() { end(err) }()
		}
		return m(r.resource, ctx, b)
	})
}

var errPanicked = errors.New("the resource panicked")

// callError is what is kept of a resource's error, whose methods can panic too.
type callError struct {
	text      string
	temporary bool
}

func (e callError) Error() string   { return e.text }
func (e callError) Temporary() bool { return e.temporary }

// guard keeps the user's code from taking its host down.
func (r *runner) guard(call func() error) (err error) {
	defer func() {
		p := recover()
		if p != nil {
			err = fmt.Errorf("%w: %v", errPanicked, p)
			if r.complaints.fresh(err.Error()) {
				r.logger.Error("resource panicked", "error", err, "stack", string(debug.Stack()))
			}
		}
	}()
	if err := call(); err != nil {
		var t interface{ Temporary() bool }
		return callError{err.Error(), errors.As(err, &t) && t.Temporary()}
	}
	return nil
}

// sleep reports false if ctx ends first.
func sleep(ctx context.Context, d time.Duration) bool {
	t := time.NewTimer(d)
	defer t.Stop()
	select {
	case <-t.C:
		return true
	case <-ctx.Done():
		return false
	}
}
