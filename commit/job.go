package commit

import (
	"context"
	"fmt"
	"sync"
	"time"

	"github.com/nbac/nbac/internal/protocol"
)

// job is a call for one branch, and then its result.
type job struct {
	protocol.Call
	runner *runner
	ctx    *lazyContext // of a Prepare
	err    error
	tries  int // that have failed
}

var spareJobs = sync.Pool{New: func() any { return new(job) }}

func (r *runner) newJob(c *protocol.Call) *job {
	j := spareJobs.Get().(*job)
	j.Call, j.runner = *c, r
	return j
}

// returned hands results to the protocol. A job that did not run has met a
// node that has stopped, and then no step runs.
func (l *loop) returned(jobs []*job) {
	l.step(func() {
		for _, j := range jobs {
			if j.Op == protocol.OpPrepare {
				j.ctx.cancel()
				delete(l.preparing, j.Key)
			}
			if j.Op == protocol.OpPrepare || j.runner.failed.ended(j) {
				l.core.Returned(&j.Call, j.err)
				*j = job{}
				spareJobs.Put(j)
			}
		}
	})
}

func (j *job) run() {
	switch r := j.runner; {
	case r.loop.ctx.Err() != nil:
	case j.Op == protocol.OpPrepare:
		j.err = r.call(j.ctx, &j.Call, "Prepare", Resource.Prepare)
	case j.Op == protocol.OpCommit:
		r.finish(j, "Commit", Resource.Commit)
	default:
		r.finish(j, "Abort", Resource.Abort)
	}
}

// finish makes one try at a call that has to succeed.
func (r *runner) finish(j *job, name string, m method) {
	switch j.err = r.call(r.loop.ctx, &j.Call, name, m); {
	case r.loop.ctx.Err() != nil:
	case j.err != nil:
		r.noteFailure(fmt.Errorf("%s: %w", name, j.err), j.tries == 0)
	case j.tries > 0:
		r.noteSuccess()
	}
}

// lazyContext is a context that can be cancelled, and costs nothing until a
// resource looks at it. The node cancels these when it stops, so they need no parent.
type lazyContext struct {
	mu        sync.Mutex
	cancelled bool
	ctx       context.Context
	stop      context.CancelFunc
}

func (c *lazyContext) get() context.Context {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.ctx == nil {
		if c.ctx, c.stop = context.WithCancel(context.Background()); c.cancelled {
			c.stop()
		}
	}
	return c.ctx
}

func (c *lazyContext) cancel() {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.cancelled = true; c.stop != nil {
		c.stop()
	}
}

func (c *lazyContext) Deadline() (time.Time, bool) { return time.Time{}, false }
func (c *lazyContext) Done() <-chan struct{}       { return c.get().Done() }
func (c *lazyContext) Err() error                  { return c.get().Err() }
func (c *lazyContext) Value(key any) any           { return c.get().Value(key) }
