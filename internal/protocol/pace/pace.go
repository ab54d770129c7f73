// Package pace lets retries go at a bounded rate, however many wait.
//
// Invariant: in any period at most Burst items leave, plus two for each
// success that was reported. So a backlog that is stuck costs a constant, and
// one that has come loose clears at a rate that doubles with each round trip.
package pace

import (
	"math"
	"time"
)

// Burst is how many items may leave in a period.
const Burst = 128

// maxCredit bounds what successes can save up.
const maxCredit = 32 * Burst

// young is the number of tries up to which an item counts as merely unlucky.
const young = 4

// Queue holds items that are due. It is ready once Period is set.
type Queue[T comparable] struct {
	Period time.Duration

	// Three take turns: the newest of the young, so that a backlog does not hold
	// up one that failed by chance, and the oldest of each, so that none starves.
	young, old []T
	turn       int

	credit int
	paid   time.Duration // credit has been given up to this time
}

// Push adds an item that has been tried so many times.
func (q *Queue[T]) Push(item T, tries int) {
	if tries <= young {
		q.young = append(q.young, item)
	} else {
		q.old = append(q.old, item)
	}
}

// Pop returns the next item, if one waits and may leave now.
func (q *Queue[T]) Pop(now time.Duration) (item T, ok bool) {
	if q.Next() > now {
		return item, false
	}
	if q.credit == 0 {
		// Credit comes in eighths of a period, and the first is due at once.
		shares := min((now-q.paid)/q.share()+1, 8)
		q.credit = int(shares) * Burst / 8
		q.paid = now + q.share()
	}
	q.credit--
	q.turn = (q.turn + 1) % 3
	switch {
	case len(q.young) == 0, q.turn == 0 && len(q.old) > 0:
		return takeFirst(&q.old), true
	case q.turn == 2:
		return takeFirst(&q.young), true
	}
	return takeLast(&q.young), true
}

func takeFirst[T any](list *[]T) T {
	item := (*list)[0]
	clear((*list)[:1])
	*list = (*list)[1:]
	return item
}

func takeLast[T any](list *[]T) T {
	end := len(*list) - 1
	item := (*list)[end]
	clear((*list)[end:])
	*list = (*list)[:end]
	return item
}

func (q *Queue[T]) share() time.Duration { return max(q.Period/8, 1) }

// Next returns when Pop will next give an item, which may be in the past.
func (q *Queue[T]) Next() time.Duration {
	switch {
	case len(q.young)+len(q.old) == 0:
		return math.MaxInt64
	case q.credit > 0:
		return 0
	}
	return q.paid
}

// Refund returns the credit of an item that needed no try after all.
func (q *Queue[T]) Refund() { q.credit++ }

// Succeeded lets two more items go.
func (q *Queue[T]) Succeeded() { q.credit = min(q.credit+2, maxCredit) }
