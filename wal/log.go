package wal

import (
	"context"
	"errors"
	"fmt"
	"math"
	"path/filepath"
	"sync"
	"sync/atomic"
	"time"
)

const (
	// MaxRecord is the length of the longest record.
	MaxRecord = 64 << 20

	maxBuffer = 1 << 30 // most bytes that may wait for a write
)

// Options are a log's callbacks. Each may be nil.
type Options struct {
	// Replay gets each stored record in order, during Open. The record is
	// valid only during the call. An error fails Open.
	Replay func(record []byte) error

	// Synced is called after each write but Open's, from the goroutine that
	// writes, with no lock held. The next write waits for it, so it may call
	// any method except Wait and Close.
	Synced func(Sync)

	// BeforeWrite runs before each write but Open's, once the write's records
	// are fixed. Tests and benchmarks use it to delay the write, or fail it.
	BeforeWrite func() error
}

// Sync reports a write, or the failure that stopped the log.
type Sync struct {
	Index          uint64 // every record up to this one is on disk
	Records, Bytes int    // in this write, a checkpoint's included
	Took           time.Duration
	Err            error // reported once, and then the log is stopped for good
}

// Log is an open log. Its methods are safe for concurrent use.
type Log struct {
	options  Options
	dir      *directory
	store    *store // the flusher's, until it ends
	id       uint64
	starts   uint32
	openedAt uint64
	position atomic.Uint64
	ended    chan struct{} // closed when the flusher has ended
	closeErr error         // set before ended is closed

	mu       sync.Mutex
	work     sync.Cond     // wakes the flusher
	progress chan struct{} // closed when synced or err changes; nil if nobody waits
	buffer   batch         // the next write
	limit    int           // bound on the buffer
	due      bool          // the buffer has been flushed
	appended uint64        // the last index given out
	synced   uint64        // the last index on disk
	bytes    int64         // in records stored or buffered
	fileSize int64
	closing  bool
	err      error
}

// Open verifies and replays the log in dir, making both if need be. Before it
// returns it durably raises Starts, so all that was replayed is on disk.
func Open(dir string, o Options) (*Log, error) {
	if dir == "" {
		return nil, errors.New("wal: no directory given")
	}
	if err := makeDir(filepath.Clean(dir)); err != nil {
		return nil, inDir(dir, err)
	}
	d, err := lockDir(dir, true)
	if err != nil {
		return nil, inDir(dir, err)
	}
	l := &Log{options: o, dir: d, limit: maxBuffer, ended: make(chan struct{})}
	l.work.L = &l.mu
	started := false
	defer func() {
		if !started { // deferred, because Replay may panic
			_ = l.release() // the first failure is the one to report
		}
	}()
	if err := l.start(); err != nil {
		return nil, inDir(dir, err)
	}
	started = true
	go l.run()
	return l, nil
}

func (l *Log) start() error {
	if err := l.dir.createIfNew(); err != nil {
		return err
	}
	found, _, err := l.dir.load(l.options.Replay)
	if err != nil {
		return err
	}
	if found.starts == math.MaxUint32 {
		return fmt.Errorf("%w: it has been opened %d times", ErrOverflow, found.starts)
	}
	if err := l.dir.settle(found.id); err != nil {
		return err
	}
	l.store, err = openStore(l.dir.logPath(), found.head)
	if err != nil {
		return err
	}
	if err := l.store.start(found.position + 1); err != nil {
		return err
	}
	l.id = found.id
	l.starts = l.store.head.starts
	l.openedAt = found.position
	l.bytes = found.bytes
	l.position.Store(found.position + 1)
	l.fileSize, err = l.store.size()
	return err
}

func (l *Log) release() (err error) {
	if l.store != nil {
		err = l.store.close()
	}
	return inDir(l.dir.path, errors.Join(err, l.dir.unlock()))
}

// ID returns the log identity: random, not zero, and made with the file.
func (l *Log) ID() uint64 { return l.id }

// Starts returns how often the log has been opened, this time included.
func (l *Log) Starts() uint32 { return l.starts }

// Position counts the synced writes of the log's whole life. It never falls,
// has risen by the time a write is reported, and takes no lock.
func (l *Log) Position() uint64 { return l.position.Load() }

// OpenedAt returns the Position that Open found, before its own write.
func (l *Log) OpenedAt() uint64 { return l.openedAt }

// Append buffers a copy of record and returns its index, counted from 1 at
// each Open. It starts no write and never waits for the disk.
//
// A record longer than [MaxRecord], or a buffer past 1 GiB, stops the log with
// [ErrOverflow]. Once the log is stopped or closed, records are dropped and
// their indexes are never synced.
func (l *Log) Append(record []byte) uint64 {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.appended++
	if l.closing || l.err != nil {
		return l.appended
	}
	if err := l.buffer.add(record, l.limit); err != nil {
		l.stop(err)
		return l.appended
	}
	l.buffer.index = l.appended
	l.bytes += int64(len(record))
	return l.appended
}

// Flush starts a write of all that is buffered, at once or straight after the
// write under way. It does not wait.
func (l *Log) Flush() {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.flush()
}

func (l *Log) flush() {
	if l.buffer.records > 0 || l.buffer.checkpoint {
		l.due = true
		l.work.Signal()
	}
}

// Wait flushes, and returns nil once the record at index is on disk. After an
// error the record may or may not be.
func (l *Log) Wait(ctx context.Context, index uint64) error {
	l.mu.Lock()
	defer l.mu.Unlock()
	if index > l.appended {
		return fmt.Errorf("wal: waiting for record %d, but only %d are appended", index, l.appended)
	}
	l.flush()
	for l.synced < index {
		switch {
		case l.err != nil:
			return l.err
		case l.closing && index > l.buffer.index:
			return inDir(l.dir.path, ErrClosed)
		case ctx.Err() != nil:
			return ctx.Err()
		}
		if l.progress == nil {
			l.progress = make(chan struct{})
		}
		progress := l.progress
		l.mu.Unlock()
		select {
		case <-progress:
		case <-ctx.Done():
		}
		l.mu.Lock()
	}
	return nil
}

// Rewrite starts a checkpoint: in one atomic write, copies of records replace
// everything appended so far, and the space that held it is reused. Buffered
// records are replaced too, and count as synced with that write. The checkpoint
// takes no index, later records follow it, and Append's bounds apply to it.
func (l *Log) Rewrite(records [][]byte) {
	b, err := newCheckpoint(records, l.limit)
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.closing || l.err != nil {
		return
	}
	if err != nil {
		l.stop(err)
		return
	}
	b.index = l.appended
	l.buffer = b
	l.bytes = int64(b.bytes)
	l.flush()
}

// Size returns the bytes in records stored or buffered, and the size of the
// file. It does no I/O.
func (l *Log) Size() (records, file int64) {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.bytes, l.fileSize
}

// Err returns the failure that stopped the log, or nil. Closing is no failure.
func (l *Log) Err() error {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.err
}

// Close writes what is buffered and releases the directory. It returns the
// failure that stopped the log, if there was one. Synced is not called after
// Close returns. Further calls return the same result.
func (l *Log) Close() error {
	l.mu.Lock()
	l.closing = true
	l.flush()
	l.work.Signal()
	l.mu.Unlock()
	<-l.ended
	return l.closeErr
}
