package pace

import (
	"testing"
	"time"
)

func backlog(size int) *Queue[int] {
	q := &Queue[int]{Period: time.Second}
	for i := range size {
		q.Push(i, young+1)
	}
	return q
}

func TestAStuckBacklogCostsAConstant(t *testing.T) {
	const periods = 10
	for _, size := range []int{1000, 200_000} {
		q, tries := backlog(size), 0
		for now := time.Duration(0); now < periods*q.Period; now = q.Next() {
			for item, ok := q.Pop(now); ok; item, ok = q.Pop(now) {
				q.Push(item, young+1)
				tries++
			}
		}
		if tries != periods*Burst {
			t.Errorf("%d items were tried %d times, want %d", size, tries, periods*Burst)
		}
	}
}

func TestSuccessClearsABacklogWithoutWaiting(t *testing.T) {
	q := backlog(200_000)
	for want := range 200_000 {
		if item, ok := q.Pop(0); !ok || item != want {
			t.Fatalf("got item %d, %t, want %d", item, ok, want)
		}
		q.Succeeded()
	}
}

func TestANewcomerPassesTheBacklog(t *testing.T) {
	q := backlog(200_000)
	q.Push(-1, 1)
	first, _ := q.Pop(0)
	if second, _ := q.Pop(0); first != -1 && second != -1 {
		t.Errorf("%d and %d went first", first, second)
	}
}

func TestNewcomersStarveNobody(t *testing.T) {
	q := backlog(0)
	q.Push(-1, 1)
	for i := range 3 {
		q.Push(i, 1)
		if item, _ := q.Pop(0); item == -1 {
			return
		}
	}
	t.Error("the first is still waiting")
}
