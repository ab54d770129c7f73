package link

import (
	"slices"
	"sync"
)

const (
	batchSize = 64 << 10 // a frame takes more messages up to this size
	maxSpares = 4
	queueSize = 2 * MaxMessage // the most bytes that wait for one connection
)

// batch is a frame being filled.
type batch struct {
	frame    []byte
	messages int // how many of them came from Send
}

func (b *batch) payload() []byte { return b.frame[headerSize:] }

// queue holds the frames that wait for a writer. Messages that come while the
// writer is busy share a frame, so batching never waits.
type queue struct {
	mu      sync.Mutex
	batches []batch
	size    int
	spares  [][]byte // frames to reuse
	closed  bool
}

// push copies in a payload, which holds count messages, unless the queue is
// full or closed.
func (q *queue) push(k kind, payload []byte, count int) bool {
	q.mu.Lock()
	defer q.mu.Unlock()
	if q.closed || q.size+headerSize+len(payload) > queueSize {
		return false
	}
	if !q.fitsLast(k, payload) {
		var spare []byte
		end := len(q.spares) - 1
		if end >= 0 {
			spare = q.spares[end]
			q.spares = slices.Delete(q.spares, end, end+1)
		}
		q.batches = append(q.batches, batch{frame: startFrame(spare, k)})
		q.size += headerSize
	}
	last := &q.batches[len(q.batches)-1]
	last.frame = append(last.frame, payload...)
	last.messages += count
	q.size += len(payload)
	return true
}

func (q *queue) fitsLast(k kind, payload []byte) bool {
	if len(q.batches) == 0 || !k.shares() {
		return false
	}
	last := q.batches[len(q.batches)-1]
	return kind(last.frame[0]) == k && len(last.frame)+len(payload) <= batchSize
}

// pop takes the oldest batch, and recycles the frame of the one before it.
func (q *queue) pop(written []byte) (batch, bool) {
	q.mu.Lock()
	defer q.mu.Unlock()
	if written != nil && cap(written) <= 2*batchSize && len(q.spares) < maxSpares {
		q.spares = append(q.spares, written[:0])
	}
	if len(q.batches) == 0 {
		return batch{}, false
	}
	b := q.batches[0]
	q.batches[0] = batch{}
	if len(q.batches) == 1 {
		q.batches = q.batches[:0] // keeps the array, so a steady trickle allocates nothing
	} else {
		q.batches = q.batches[1:]
	}
	q.size -= len(b.frame)
	return b, true
}

// seal refuses any more, and keeps what is waiting.
func (q *queue) seal() {
	q.mu.Lock()
	defer q.mu.Unlock()
	q.closed = true
}

// close returns what was still waiting.
func (q *queue) close() []batch {
	q.mu.Lock()
	defer q.mu.Unlock()
	rest := q.batches
	q.batches = nil
	q.size = 0
	q.closed = true
	return rest
}
