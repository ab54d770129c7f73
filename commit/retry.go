package commit

import (
	"math"
	"time"

	"github.com/nbac/nbac/internal/protocol/pace"
)

const (
	// The pause after a failure doubles from firstRetry to lastRetry.
	firstRetry   = 10 * time.Millisecond
	lastRetry    = time.Second
	maxDoublings = 7

	// This many retries of a job wait for no turn. They cost by arrival and not by
	// backlog, and spare a job that failed by chance the queue of bad ones.
	unpaced = 2

	// maxRetrying bounds the goroutines that a resource which hangs can hold.
	maxRetrying = 1024
)

// retryQueue holds one resource's calls that have to be tried again. They wait
// with no goroutine, and share one bounded rate, so a resource that is down is
// not hammered, while a lone failure is retried as soon as ever. The loop's lock guards it.
type retryQueue struct {
	loop *loop

	// paused holds the jobs that have just failed, by the length of their pause.
	// So each list is in the order in which its pauses end.
	paused [maxDoublings + 1][]pausedJob
	// due holds those whose pause is over, until it is their turn.
	due pace.Queue[*job]
	// running counts the retries that are with the workers.
	running int
	timer   *time.Timer
}

// pausedJob is a job that has failed, with the end of its pause on the loop's clock.
type pausedJob struct {
	*job
	until time.Duration
}

// retry makes a call that concerns the whole resource, until it succeeds or has
// had maxTries, unless that is 0. It gives up if the node stops or the resource is removed.
func (r *runner) retry(name string, maxTries int, call func() error) error {
	t := &task{name: name, call: call, maxTries: maxTries, done: make(chan error, 1)}
	r.loop.workers.Add(&job{runner: r, task: t})
	select {
	case err := <-t.done:
		return err
	case <-r.ctx.Done():
		return r.ctx.Err()
	}
}

// take is told of each job that has run, and reports whether it keeps it for another try.
func (q *retryQueue) take(j *job) bool {
	retried := j.failures > 0
	again := !j.over()
	if !retried && !again {
		return false
	}
	if retried {
		q.running--
	}
	if j.err == nil {
		q.due.Succeeded()
	}
	now := time.Since(q.loop.started)
	if again {
		doublings := min(j.failures, maxDoublings)
		j.failures++
		q.paused[doublings] = append(q.paused[doublings], pausedJob{j, now + min(firstRetry<<doublings, lastRetry)})
	}
	q.advance(now)
	return again
}

// advance starts the jobs whose turn it is, and sets the timer for the next.
func (q *retryQueue) advance(now time.Duration) {
	const never = time.Duration(math.MaxInt64)
	next := never
	for i, list := range q.paused {
		for len(list) > 0 && list[0].until <= now {
			q.resume(list[0].job)
			list[0].job = nil
			list = list[1:]
		}
		q.paused[i] = list
		if len(list) > 0 {
			next = min(next, list[0].until)
		}
	}
	for q.running < maxRetrying {
		j, ok := q.due.Pop(now)
		if !ok {
			next = min(next, q.due.Next())
			break
		}
		q.start(j)
	}
	switch {
	case next == never: // Nothing waits, or the end of a call will bring the next turn.
	case q.timer == nil:
		q.timer = time.AfterFunc(next-now, func() {
			q.loop.step(func() { q.advance(time.Since(q.loop.started)) })
		})
	default:
		q.timer.Reset(next - now)
	}
}

// resume takes a job whose pause is over. Tasks are few, and must not wait behind a backlog of branches.
func (q *retryQueue) resume(j *job) {
	if j.task != nil || j.failures <= unpaced && q.running < maxRetrying {
		q.start(j)
	} else {
		q.due.Push(j, j.failures)
	}
}

func (q *retryQueue) start(j *job) {
	q.running++
	q.loop.workers.Add(j)
}

func (q *retryQueue) stop() {
	if q.timer != nil {
		q.timer.Stop()
	}
}
