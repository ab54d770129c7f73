package commit

import (
	"context"
	"fmt"
	"time"

	"github.com/nbac/nbac/internal/protocol"
	"github.com/nbac/nbac/wal"
)

// openLog takes the directory, and returns the records in it.
func (l *loop) openLog() (records []protocol.Record, err error) {
	if err := checkNotRestored(l.cfg.Dir); err != nil {
		return nil, err
	}
	l.log, err = wal.Open(l.cfg.Dir, wal.Options{
		Replay: func(b []byte) error {
			r, err := l.decoder.Record(b)
			records = append(records, r)
			return err
		},
		Synced:      l.synced,
		BeforeWrite: l.beforeWrite,
	})
	if err != nil {
		return nil, err
	}
	return records, claimName(l.cfg.Dir, l.log.ID(), l.cfg.Name)
}

// awaitDisk waits until a record is on disk. A stateless member has none.
func (l *loop) awaitDisk(ctx context.Context, record uint64) error {
	if l.log == nil {
		return nil
	}
	return l.log.Wait(ctx, record)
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

func (l *loop) beforeWrite() error {
	l.writing.Store(1)
	if l.faults.BeforeWrite != nil {
		return l.faults.BeforeWrite()
	}
	return nil
}

// hungAfter is how many seconds one write may take. They are counted in
// chores, so that a pause of the whole process is not held against the disk.
const hungAfter = 20

// watchDisk stops a node whose disk hangs. It would look alive and never finish
// anything, and records would pile up for it at every other node.
func (l *loop) watchDisk() {
	seen := l.writing.Load()
	if seen > 0 && l.writing.CompareAndSwap(seen, seen+1) && seen > hungAfter {
		l.fail(fmt.Errorf("a write to the log has not ended in %d s", hungAfter))
	}
}

// synced takes the result of a write.
func (l *loop) synced(s wal.Sync) {
	l.writing.Store(0)
	if s.Err != nil {
		// What the disk now holds is unknown, so nothing more may be said (rule 4).
		l.fail(s.Err)
		return
	}
	l.step(func() {
		l.syncs++
		l.core.Synced(s.Index)
		if l.cfg.Observer != nil {
			l.cfg.Observer.Synced(s.Records, s.Took)
		}
		l.trim()
	})
}

// trim replaces a log that has grown enough with what is still needed of it.
func (l *loop) trim() {
	if l.log == nil {
		return
	}
	size, _ := l.log.Size()
	if !outgrown(size, l.checkpoint) || l.core.Status().Payloads() > maxCheckpoint {
		return
	}
	l.handOut(time.Since(l.started))
	if l.ctx.Err() != nil {
		return
	}
	// The records share blocks, which spares a large backlog an allocation for each.
	var records [][]byte
	var block []byte
	l.checkpoint = 0
	l.core.Checkpoint(func(r *protocol.Record) {
		l.scratch = r.AppendTo(l.scratch[:0])
		if len(block)+len(l.scratch) > cap(block) {
			block = make([]byte, 0, max(len(l.scratch), 32<<10))
		}
		block = append(block, l.scratch...)
		records = append(records, block[len(block)-len(l.scratch):])
		l.checkpoint += int64(len(l.scratch))
	})
	if l.checkpoint <= maxCheckpoint {
		l.log.Rewrite(records)
	} else {
		l.checkpoint = size // the next try waits until the log has doubled
	}
}
