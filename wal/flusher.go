package wal

import (
	"errors"
	"fmt"
	"runtime"
	"time"
)

// maxSpare bounds the buffer kept for reuse, so that one burst does not hold
// its memory for good.
const maxSpare = 8 << 20

// batch is the content of one write.
type batch struct {
	data           []byte // the records, encoded
	records, bytes int
	index          uint64 // the last index that this write or an earlier one syncs
	checkpoint     bool   // it replaces all earlier batches
}

func newCheckpoint(records [][]byte, limit int) (batch, error) {
	const maxPrefix = 4 // uvarint of MaxRecord
	size := int64(checksumSize)
	for _, record := range records {
		size += maxPrefix + int64(len(record))
	}
	b := batch{data: make([]byte, 0, min(size, int64(limit))), checkpoint: true}
	for _, record := range records {
		if err := b.add(record, limit); err != nil {
			return batch{}, err
		}
	}
	return b, nil
}

func (b *batch) add(record []byte, limit int) error {
	if len(record) > MaxRecord {
		return fmt.Errorf("%w: a record of %d bytes is over the limit of %d", ErrOverflow, len(record), MaxRecord)
	}
	if len(b.data)+len(record) >= limit {
		return fmt.Errorf("%w: more than %d bytes are waiting for the disk", ErrOverflow, limit)
	}
	b.data = appendRecord(b.data, record)
	b.records++
	b.bytes += len(record)
	return nil
}

// run is the flusher. It writes one buffer while Append fills the other, so a
// steady load allocates neither.
func (l *Log) run() {
	defer close(l.ended)
	var spare []byte
	var synced uint64
	for {
		b, ok := l.take(spare)
		if !ok {
			break
		}
		began := time.Now()
		if !l.finish(b.index, l.write(&b)) {
			break
		}
		synced = b.index
		l.report(Sync{Index: synced, Records: b.records, Bytes: b.bytes, Took: time.Since(began)})
		spare = b.data[:0]
		if cap(spare) > maxSpare {
			spare = nil
		}
	}
	err := l.Err()
	if err != nil {
		l.report(Sync{Index: synced, Err: err})
	}
	// The directory stays locked until Close, even after a failure: its owner
	// may still be acting on what the log held.
	l.mu.Lock()
	for !l.closing {
		l.work.Wait()
	}
	l.mu.Unlock()
	l.closeErr = errors.Join(err, l.release())
}

// take waits for a write to be due. It returns false if none ever will be.
func (l *Log) take(spare []byte) (batch, bool) {
	l.mu.Lock()
	defer l.mu.Unlock()
	for !l.due && !l.closing && l.err == nil {
		l.work.Wait()
	}
	// Goroutines that are ready to run may have records too. Letting them go
	// first costs nothing when there are none, and saves writes when there are.
	l.mu.Unlock()
	runtime.Gosched()
	l.mu.Lock()
	if !l.due || l.err != nil {
		return batch{}, false
	}
	b := l.buffer
	l.buffer = batch{data: spare, index: b.index}
	l.due = false
	return b, true
}

func (l *Log) write(b *batch) error {
	if l.options.BeforeWrite != nil {
		if err := l.options.BeforeWrite(); err != nil {
			return err
		}
	}
	position := l.position.Load() + 1
	b.data = seal(b.data, l.id, position)
	return l.store.write(position, b.data, b.checkpoint)
}

// finish publishes the result of a write and reports whether it succeeded.
func (l *Log) finish(index uint64, err error) bool {
	var size int64
	if err == nil {
		size, err = l.store.size()
	}
	l.mu.Lock()
	defer l.mu.Unlock()
	if err != nil {
		// The write may have been applied in whole or part, and the kernel may
		// have dropped its pages, so a retry that succeeded would prove nothing.
		l.stop(fmt.Errorf("write failed: %w", err))
		return false
	}
	l.position.Add(1)
	l.synced = index
	l.fileSize = size
	l.wakeWaiters()
	return true
}

func (l *Log) report(s Sync) {
	if l.options.Synced != nil {
		l.options.Synced(s)
	}
}

// stop ends the log's work for good. The caller holds l.mu.
func (l *Log) stop(cause error) {
	if l.err == nil {
		l.err = inDir(l.dir.path, cause)
	}
	l.buffer = batch{}
	l.work.Signal()
	l.wakeWaiters()
}

func (l *Log) wakeWaiters() {
	if l.progress != nil {
		close(l.progress)
		l.progress = nil
	}
}
