package wal

import (
	"encoding/binary"
	"errors"
	"io"
	"os"
	"runtime/debug"
	"time"

	bolt "go.etcd.io/bbolt"
	bolterrors "go.etcd.io/bbolt/errors"
)

// store writes a log file through bbolt. One goroutine uses it at a time.
type store struct {
	db     *bolt.DB
	file   *os.File // bbolt's own handle
	head   head
	credit int  // bytes reclaimed and not yet written again
	wedged bool // bbolt panicked, and may still hold its mutexes
}

// openStore opens a file that is verified, or new and empty.
func openStore(path string, h head) (*store, error) {
	s := &store{head: h}
	err := s.guard(func() (err error) {
		s.db, err = bolt.Open(path, 0o600, &bolt.Options{
			Timeout:      time.Nanosecond, // zero would wait for ever
			PageSize:     pageSize,
			NoStatistics: true,
			OpenFile: func(name string, flag int, mode os.FileMode) (_ *os.File, err error) {
				s.file, err = os.OpenFile(name, flag&^os.O_CREATE, mode)
				return s.file, err
			},
		})
		return err
	})
	switch {
	case errors.Is(err, bolterrors.ErrTimeout):
		return nil, ErrLocked
	case s.wedged:
		return nil, errors.Join(err, s.close())
	case err != nil:
		return nil, err
	}
	return s, nil
}

// guard turns a panic or a memory fault in bbolt into an error. Either means
// that the file changed or became unreadable after it was verified.
func (s *store) guard(call func() error) (err error) {
	defer debug.SetPanicOnFault(debug.SetPanicOnFault(true))
	defer func() {
		cause := recover()
		if cause != nil {
			s.wedged = true
			err = damagedf("the file changed or became unreadable while open: %v", cause)
		}
	}()
	return call()
}

// update is one atomic, synced change to the file.
func (s *store) update(change func(tx *bolt.Tx) error) error {
	return s.guard(func() error { return s.db.Update(change) })
}

// start records one more opening, as an empty batch at position.
func (s *store) start(position uint64) error {
	// A killed process can leave its last commit in the page cache alone.
	// That must reach the disk before the pages that it freed are reused.
	if err := s.db.Sync(); err != nil {
		return err
	}
	s.head.starts++
	s.head.version = formatVersion
	return s.update(func(tx *bolt.Tx) error {
		if err := putBatch(tx, position, seal(nil, s.head.id, position)); err != nil {
			return err
		}
		return s.putHead(tx, position)
	})
}

// write adds a sealed batch. A checkpoint supersedes all before it.
func (s *store) write(position uint64, batch []byte, checkpoint bool) error {
	return s.update(func(tx *bolt.Tx) error {
		if err := putBatch(tx, position, batch); err != nil {
			return err
		}
		if checkpoint {
			s.head.first = position
			if err := s.putHead(tx, position); err != nil {
				return err
			}
		}
		s.credit -= footprint(len(batch))
		if s.credit < 0 {
			return s.reclaim(tx.Bucket(batchesName))
		}
		return nil
	})
}

// reclaim deletes superseded batches at the pace at which new ones are added.
// Deleting them all at the checkpoint would slow every write after it, as bbolt
// stores its whole list of free pages with each commit.
func (s *store) reclaim(b *bolt.Bucket) error {
	const lead = 64 << 10 // so that few short writes have to do this
	oldest, _ := b.Cursor().First()
	var key [8]byte
	for position := binary.BigEndian.Uint64(oldest); position < s.head.first && s.credit < lead; position++ {
		binary.BigEndian.PutUint64(key[:], position)
		size, err := deleteBatch(b, key[:])
		if err != nil {
			return err
		}
		s.credit += footprint(size)
	}
	s.credit = max(s.credit, lead)
	return nil
}

// footprint is about how much of the file a batch takes.
func footprint(size int) int {
	const overhead = elementSize + 8
	if size > maxInline {
		return overhead + (size/pageSize+1)*pageSize
	}
	return overhead + size
}

// putHead stores the head in the transaction that leaves the log at position.
func (s *store) putHead(tx *bolt.Tx, position uint64) error {
	b, err := tx.CreateBucketIfNotExists(headName)
	if err != nil {
		return err
	}
	s.head.skew = uint64(tx.ID()) - position
	return b.Put(headName, s.head.encode())
}

// putBatch stores a sealed batch, which bbolt reads until tx ends.
func putBatch(tx *bolt.Tx, position uint64, batch []byte) error {
	b := tx.Bucket(batchesName)
	if b == nil {
		return damagedf("the batches vanished while the log was open")
	}
	b.FillPercent = 1 // keys only ascend, so room left in a page is wasted
	if err := b.SetSequence(position); err != nil {
		return err
	}
	var key [8]byte
	binary.BigEndian.PutUint64(key[:], position)
	if len(batch) <= maxInline {
		return b.Put(key[:], batch)
	}
	parts, err := b.CreateBucket(key[:])
	for i := uint32(0); err == nil && len(batch) > 0; i++ {
		n := min(len(batch), partSize)
		err = parts.Put(binary.BigEndian.AppendUint32(key[:0], i), batch[:n])
		batch = batch[n:]
	}
	return err
}

// deleteBatch returns the length of the batch that it deletes.
func deleteBatch(b *bolt.Bucket, key []byte) (size int, err error) {
	batch := b.Get(key)
	if batch != nil {
		return len(batch), b.Delete(key)
	}
	err = b.Bucket(key).ForEach(func(_, part []byte) error {
		size += len(part)
		return nil
	})
	return size, errors.Join(err, b.DeleteBucket(key))
}

// size returns the length of the file. bbolt does not use the file's offset.
func (s *store) size() (int64, error) { return s.file.Seek(0, io.SeekEnd) }

func (s *store) close() error {
	if s.wedged {
		// bbolt's Close could wait for ever. Its mapping is lost, not its lock.
		return unlock(s.file)
	}
	return s.db.Close()
}
