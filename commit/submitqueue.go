package commit

import (
	"maps"
	"slices"
	"sync"
	"sync/atomic"

	"github.com/nbac/nbac/internal/protocol"
)

// submitQueue is where callers leave their transactions for the loop. It has a
// lock of its own, as a thousand callers would form a convoy at the loop's. That
// one is taken first, if both are.
type submitQueue struct {
	// begun is the last counter that has been given out.
	begun atomic.Uint64

	mu sync.Mutex
	// txs holds transactions by counter, until the protocol has no more to tell them. It is nil once closed.
	txs map[uint64]*Tx
	// refusal, if set, is why all that begin from now on are withdrawn.
	refusal error
	// line holds those that wait for the next step.
	line []submission
}

// submission is a transaction that waits for the node's next step.
type submission struct {
	tx *Tx
	protocol.Proposal
}

// begin gives tx its ID, and returns why it has to be withdrawn, if it has.
func (q *submitQueue) begin(tx *Tx, boot uint64) error {
	q.mu.Lock()
	defer q.mu.Unlock()
	if q.txs != nil {
		tx.id = ID{protocol.ID{Boot: boot, Seq: q.begun.Add(1)}}
		q.txs[tx.id.id.Seq] = tx
	}
	return q.refusal
}

// runLength is how many IDs a stateless node reserves at a time. Each run costs
// its deciders one forced write, and the witnesses take turns from run to run.
const runLength = 8192

// skipTo gives out no more counters up to last. It returns the last that was given out.
func (q *submitQueue) skipTo(last uint64) uint64 {
	q.mu.Lock()
	defer q.mu.Unlock()
	begun := q.begun.Load()
	q.begun.Store(max(begun, last))
	return begun
}

// find returns one of this boot's transactions, or nil.
func (q *submitQueue) find(id protocol.ID, lastTime bool) *Tx {
	q.mu.Lock()
	defer q.mu.Unlock()
	tx := q.txs[id.Seq]
	if lastTime {
		delete(q.txs, id.Seq)
	}
	return tx
}

func (q *submitQueue) all() []*Tx {
	q.mu.Lock()
	defer q.mu.Unlock()
	return slices.Collect(maps.Values(q.txs))
}

func (q *submitQueue) refuse(why error) {
	q.mu.Lock()
	defer q.mu.Unlock()
	if q.txs != nil {
		q.refusal = why
	}
}

// close refuses for good, and returns the transactions that are left.
func (q *submitQueue) close(why error) map[uint64]*Tx {
	q.mu.Lock()
	defer q.mu.Unlock()
	txs := q.txs
	q.txs = nil
	q.refusal = why
	return txs
}

// join reports whether s is the first in line, which has to see to all.
func (q *submitQueue) join(s submission) (first bool) {
	q.mu.Lock()
	defer q.mu.Unlock()
	q.line = append(q.line, s)
	return len(q.line) == 1
}

// swap takes the line, and leaves an empty one.
func (q *submitQueue) swap(empty []submission) []submission {
	q.mu.Lock()
	defer q.mu.Unlock()
	line := q.line
	q.line = empty
	return line
}
