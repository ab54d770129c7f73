package commit

import (
	"context"
	"fmt"
	"time"

	"github.com/nbac/nbac/internal/protocol"
	"github.com/nbac/nbac/wal"
)

// openLog takes the directory, and returns the records in it.
func (n *Node) openLog() (records []protocol.Record, err error) {
	if err := checkNotRestored(n.cfg.Dir); err != nil {
		return nil, err
	}
	n.log, err = wal.Open(n.cfg.Dir, wal.Options{
		Replay: func(b []byte) error {
			r, err := n.decoder.Record(b)
			records = append(records, r)
			return err
		},
		Synced:      n.synced,
		BeforeWrite: n.beforeWrite,
	})
	if err != nil {
		return nil, err
	}
	return records, claimName(n.cfg.Dir, n.log.ID(), n.cfg.Name)
}

// awaitDisk waits until a record is on disk. A stateless member has none.
func (n *Node) awaitDisk(ctx context.Context, record uint64) error {
	if n.log == nil {
		return nil
	}
	return n.log.Wait(ctx, record)
}

// outgrown reports whether a log is due for a checkpoint, given the size of its
// last. Rewriting then costs a constant share of writing, however much is stuck.
// The share is a quarter, until that would make the log slow to open.
func outgrown(size, checkpoint int64) bool {
	return size > 2*checkpoint+min(2*checkpoint, 128<<20)+4<<20
}

// maxCheckpoint leaves room in the log's buffer, which stops the log when it is
// full. With more than this stuck, the log grows until some of it has finished.
const maxCheckpoint = 512 << 20

func (n *Node) beforeWrite() error {
	if n.writing.Store(1); n.faults.BeforeWrite != nil {
		return n.faults.BeforeWrite()
	}
	return nil
}

// hungAfter is how many seconds one write may take. They are counted in
// chores, so that a pause of the whole process is not held against the disk.
const hungAfter = 20

// watchDisk stops a node whose disk hangs. It would look alive and never finish
// anything, and records would pile up for it at every other node.
func (n *Node) watchDisk() {
	if seen := n.writing.Load(); seen > 0 && n.writing.CompareAndSwap(seen, seen+1) && seen > hungAfter {
		n.fail(fmt.Errorf("a write to the log has not ended in %d s", hungAfter))
	}
}

// synced takes the result of a write.
func (n *Node) synced(s wal.Sync) {
	n.writing.Store(0)
	if s.Err != nil {
		// What the disk now holds is unknown, so nothing more may be said (rule 4).
		n.fail(s.Err)
		return
	}
	n.step(func() {
		n.syncs++
		n.core.Synced(s.Index)
		if n.cfg.Observer != nil {
			n.cfg.Observer.Synced(s.Records, s.Took)
		}
		n.trim()
	})
}

// trim replaces a log that has grown enough with what is still needed of it.
func (n *Node) trim() {
	if n.log == nil {
		return
	}
	size, _ := n.log.Size()
	if !outgrown(size, n.checkpoint) || n.core.Status().Payloads() > maxCheckpoint {
		return
	}
	if n.carry(time.Since(n.started)); n.ctx.Err() != nil {
		return
	}
	// The records share blocks, which spares a large backlog an allocation for each.
	var records [][]byte
	var block []byte
	n.checkpoint = 0
	n.core.Checkpoint(func(r *protocol.Record) {
		n.scratch = r.AppendTo(n.scratch[:0])
		if len(block)+len(n.scratch) > cap(block) {
			block = make([]byte, 0, max(len(n.scratch), 32<<10))
		}
		block = append(block, n.scratch...)
		records = append(records, block[len(block)-len(n.scratch):])
		n.checkpoint += int64(len(n.scratch))
	})
	if n.checkpoint <= maxCheckpoint {
		n.log.Rewrite(records)
	} else {
		n.checkpoint = size // the next try waits until the log has doubled
	}
}
