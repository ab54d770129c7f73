package commit

import (
	"context"
	"fmt"

	"github.com/nbac/nbac/internal/protocol"
)

// job is one call to a resource, from its first try to its result. Workers run
// it, and between tries it waits in its runner's retryQueue.
type job struct {
	runner *runner
	// Call is set if the job is for one branch, and task if it is not.
	protocol.Call
	task *task

	// ctx and cancel are set for a Prepare, which an abort cancels. So does the
	// loop when it stops, and so the context needs no parent.
	ctx    context.Context
	cancel context.CancelFunc

	err      error // It is the result of the last try.
	failures int   // This many tries have failed.
}

// task is a call that concerns a whole resource, and that a goroutine waits for.
type task struct {
	name string
	call func() error
	// maxTries is 0 for a call that has to succeed.
	maxTries int
	// done takes the last result.
	done chan error
}

// run makes one try, on a worker.
func (j *job) run() {
	r := j.runner
	switch {
	case r.loop.ctx.Err() != nil:
	case j.task != nil:
		r.runTask(j)
	case j.Op == protocol.OpPrepare:
		j.err = r.call(j.ctx, &j.Call, "Prepare", Resource.Prepare)
	case j.Op == protocol.OpCommit:
		j.err = r.call(r.loop.ctx, &j.Call, "Commit", Resource.Commit)
		r.noteTry(j, "Commit")
	default:
		j.err = r.call(r.loop.ctx, &j.Call, "Abort", Resource.Abort)
		r.noteTry(j, "Abort")
	}
}

func (r *runner) runTask(j *job) {
	// A removal ends ctx and then looks at tasks. With this order, it either
	// waits for the call or prevents it.
	r.tasks.Add(1)
	defer r.tasks.Add(-1)
	j.err = r.ctx.Err()
	if j.err == nil {
		j.err = j.task.call()
	}
	if j.task.maxTries == 0 {
		r.noteTry(j, j.task.name)
	}
}

// noteTry keeps count of the calls that have to succeed and are failing. It logs
// once for a spell of failures, however many calls that hits.
func (r *runner) noteTry(j *job, name string) {
	if j.err == nil && j.failures == 0 || r.ctx.Err() != nil {
		return
	}
	r.mu.Lock()
	defer r.mu.Unlock()
	if j.err == nil {
		r.failing--
		if r.failing == 0 {
			r.lastErr = nil
			r.logger.Info("resource works again")
		}
		return
	}
	r.lastErr = fmt.Errorf("%s: %w", name, j.err)
	if j.failures == 0 {
		r.failing++
		if r.failing == 1 {
			r.logger.Warn("resource is failing, and will be retried", "error", r.lastErr)
		}
	}
}

// over reports whether the last try is to be the last.
func (j *job) over() bool {
	if j.task == nil {
		return j.err == nil || j.Op == protocol.OpPrepare
	}
	return j.err == nil || j.failures+1 == j.task.maxTries || j.runner.ctx.Err() != nil
}

// returned takes jobs that have been tried. One that did not run has met a loop
// that has stopped, and then no step runs.
func (l *loop) returned(jobs []*job) {
	l.step(func() {
		for _, j := range jobs {
			switch {
			case j.runner.retries.take(j):
			case j.task != nil:
				j.task.done <- j.err
			case j.Op == protocol.OpPrepare:
				j.cancel()
				delete(l.preparing, j.Key)
				l.core.Returned(&j.Call, j.err)
			default:
				l.core.Returned(&j.Call, nil)
			}
		}
	})
}
