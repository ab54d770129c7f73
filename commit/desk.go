package commit

import (
	"maps"
	"slices"
	"sync"
	"sync/atomic"

	"github.com/nbac/nbac/internal/protocol"
)

// desk is where callers leave their transactions for the node. It has a lock
// of its own, as a thousand callers would form a convoy at the node's. That one
// is taken first, if both are.
type desk struct {
	begun atomic.Uint64 // the last counter given out

	mu      sync.Mutex
	txs     map[uint64]*Tx // by counter, until the protocol has no more to tell them
	refusal error          // of all that begin from now on
	line    []submission
}

// submission is a transaction that waits for the node's next step.
type submission struct {
	tx *Tx
	protocol.Proposal
}

// begin gives tx its ID, and returns why it has to be withdrawn, if it has.
func (d *desk) begin(tx *Tx, boot uint64) error {
	d.mu.Lock()
	defer d.mu.Unlock()
	if d.txs != nil {
		tx.id = ID{protocol.ID{Boot: boot, Seq: d.begun.Add(1)}}
		d.txs[tx.id.id.Seq] = tx
	}
	return d.refusal
}

// runLength is how many IDs a stateless node reserves at a time. Each run costs
// its deciders one forced write, and the witnesses take turns from run to run.
const runLength = 8192

// skipTo gives out no more counters up to last. It returns the last that was given out.
func (d *desk) skipTo(last uint64) uint64 {
	d.mu.Lock()
	defer d.mu.Unlock()
	begun := d.begun.Load()
	d.begun.Store(max(begun, last))
	return begun
}

// find returns one of this boot's transactions, or nil.
func (d *desk) find(id protocol.ID, lastTime bool) *Tx {
	d.mu.Lock()
	defer d.mu.Unlock()
	tx := d.txs[id.Seq]
	if lastTime {
		delete(d.txs, id.Seq)
	}
	return tx
}

func (d *desk) all() []*Tx {
	d.mu.Lock()
	defer d.mu.Unlock()
	return slices.Collect(maps.Values(d.txs))
}

func (d *desk) refuse(why error) {
	d.mu.Lock()
	defer d.mu.Unlock()
	if d.txs != nil {
		d.refusal = why
	}
}

// close refuses for good, and returns the transactions that are left.
func (d *desk) close(why error) map[uint64]*Tx {
	d.mu.Lock()
	defer d.mu.Unlock()
	txs := d.txs
	d.txs, d.refusal = nil, why
	return txs
}

// join reports whether s is the first in line, which has to see to all.
func (d *desk) join(s submission) (first bool) {
	d.mu.Lock()
	defer d.mu.Unlock()
	d.line = append(d.line, s)
	return len(d.line) == 1
}

// swap takes the line, and leaves an empty one.
func (d *desk) swap(empty []submission) []submission {
	d.mu.Lock()
	defer d.mu.Unlock()
	line := d.line
	d.line = empty
	return line
}
