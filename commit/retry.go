package commit

import (
	"math"
	"time"

	"github.com/nbac/nbac/internal/protocol/pace"
)

// failedJobs holds one resource's calls of Commit and Abort that have to be
// tried again. They wait with no goroutine, and share one bounded rate, so a
// resource that is down is not hammered, while a lone failure is retried as
// soon as ever. It is guarded by the node's lock.
type failedJobs struct {
	loop *loop

	// A job rests, for longer after each failure, and then waits for its turn.
	// Those with the same rest are in the order of its end.
	resting [maxDoublings + 1][]resting
	due     pace.Queue[*job]
	running int
	timer   *time.Timer
}

type resting struct {
	*job
	until time.Duration
}

const (
	maxDoublings = 7 // of firstRetry, to reach lastRetry

	// The first retries wait for no turn. They cost by arrival and not by
	// backlog, and spare a job that failed by chance the queue of bad ones.
	unpaced = 2

	// maxRetrying bounds the goroutines that a resource which hangs can hold.
	maxRetrying = 1024
)

// ended takes a job that has run, and reports whether it is over.
func (f *failedJobs) ended(j *job) bool {
	if j.tries > 0 {
		f.running--
	}
	now := time.Since(f.loop.started)
	switch {
	case j.err != nil:
		rest := min(j.tries, maxDoublings)
		j.tries++
		f.resting[rest] = append(f.resting[rest], resting{j, now + min(firstRetry<<rest, lastRetry)})
	case j.tries > 0:
		f.due.Succeeded()
	default:
		return true
	}
	over := j.err == nil
	f.advance(now)
	return over
}

// advance starts the jobs whose turn it is, and sets the timer for the next.
func (f *failedJobs) advance(now time.Duration) {
	const never = time.Duration(math.MaxInt64)
	next := never
	for i, list := range f.resting {
		for ; len(list) > 0 && list[0].until <= now; list = list[1:] {
			if j := list[0].job; j.tries <= unpaced && f.running < maxRetrying {
				f.start(j)
			} else {
				f.due.Push(j, j.tries)
			}
			list[0].job = nil
		}
		if f.resting[i] = list; len(list) > 0 {
			next = min(next, list[0].until)
		}
	}
	for f.running < maxRetrying {
		j, ok := f.due.Pop(now)
		if !ok {
			next = min(next, f.due.Next())
			break
		}
		f.start(j)
	}
	if next == never {
		return // nothing waits, or the end of a call will bring the next turn
	}
	if f.timer == nil {
		f.timer = time.AfterFunc(next-now, func() { f.loop.step(func() { f.advance(time.Since(f.loop.started)) }) })
	} else {
		f.timer.Reset(next - now)
	}
}

func (f *failedJobs) start(j *job) {
	f.running++
	f.loop.workers.Add(j)
}

func (f *failedJobs) stop() {
	if f.timer != nil {
		f.timer.Stop()
	}
}
