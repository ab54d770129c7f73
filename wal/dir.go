package wal

import (
	"crypto/rand"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"strconv"

	bolt "go.etcd.io/bbolt"
)

const (
	logName  = "wal.db"
	tempName = "wal.db.tmp"
	lockName = "wal.lock"
)

// directory is a locked log directory. The lock is on a file of its own, so
// that it holds while the log is made, verified or replaced.
type directory struct {
	path string
	lock *os.File // nil when reading a log that was copied without it
	mark string   // what the lock file holds: empty until a log has been made
}

const markSize = 17

func markOf(id uint64) string { return fmt.Sprintf("%016x\n", id) }

// lockDir takes the directory for one writer, or for any number of readers.
func lockDir(path string, write bool) (*directory, error) {
	f, err := lock(filepath.Join(path, lockName), write)
	if !write && errors.Is(err, fs.ErrNotExist) {
		return &directory{path: path}, nil
	}
	if err != nil {
		return nil, err
	}
	mark, err := io.ReadAll(io.LimitReader(f, markSize))
	if err != nil {
		return nil, errors.Join(err, unlock(f))
	}
	return &directory{path: path, lock: f, mark: string(mark)}, nil
}

func (d *directory) unlock() error {
	if d.lock == nil {
		return nil
	}
	return unlock(d.lock)
}

func (d *directory) logPath() string { return filepath.Join(d.path, logName) }

// load verifies the log and only then replays it. The error matches
// fs.ErrNotExist if there has never been one.
func (d *directory) load(replay func(record []byte) error) (s summary, size int64, err error) {
	err = d.withImage(func(m image) error {
		size = m.size
		s, err = m.verify()
		if err != nil {
			return err
		}
		// A mark that does not parse was torn by a crash, and is made again.
		if id, err := strconv.ParseUint(d.mark[:min(len(d.mark), markSize-1)], 16, 64); err == nil && d.mark == markOf(id) && id != s.id {
			return fmt.Errorf("%w: %s is log %016x, and %s names log %016x", ErrForeign, logName, s.id, lockName, id)
		}
		return m.replay(replay)
	})
	return s, size, err
}

func (d *directory) withImage(use func(image) error) error {
	f, err := os.Open(d.logPath())
	if errors.Is(err, fs.ErrNotExist) && d.mark != "" {
		return damagedf("%s is missing from a directory that held a log; to start as a new log, remove %s too", logName, lockName)
	}
	if err != nil {
		return err
	}
	defer f.Close() //nolint:errcheck // only read
	stat, err := f.Stat()
	if err != nil {
		return err
	}
	if !stat.Mode().IsRegular() {
		return fmt.Errorf("%w: %s is not a regular file", ErrForeign, logName)
	}
	return use(image{r: f, size: stat.Size()})
}

// createIfNew makes a log with a fresh identity, unless there is or was one.
func (d *directory) createIfNew() error {
	if _, err := os.Lstat(d.logPath()); !errors.Is(err, fs.ErrNotExist) {
		return err
	}
	if d.mark != "" {
		return nil
	}
	h := head{version: formatVersion, first: 1}
	for h.id == 0 {
		if err := binary.Read(rand.Reader, binary.BigEndian, &h.id); err != nil {
			return err
		}
	}
	return d.install(h, 0, func(*store) error { return nil })
}

// install builds a log under a temporary name and renames it into place, so
// that a crash leaves the old file or the new. fill adds the batches.
func (d *directory) install(h head, position uint64, fill func(*store) error) (err error) {
	temp := filepath.Join(d.path, tempName)
	if err := os.WriteFile(temp, nil, 0o600); err != nil {
		return err
	}
	defer func() {
		if err != nil {
			err = errors.Join(err, d.removeTemp())
		}
	}()
	s, err := openStore(temp, h)
	if err != nil {
		return err
	}
	s.db.AllocSize = 0 // no room to spare
	err = s.update(func(tx *bolt.Tx) error {
		_, err := tx.CreateBucket(batchesName)
		return err
	})
	if err == nil {
		err = fill(s)
	}
	if err == nil {
		err = s.update(func(tx *bolt.Tx) error { return s.putHead(tx, position) })
	}
	err = errors.Join(err, s.close())
	if err != nil {
		return err
	}
	if err := os.Rename(temp, d.logPath()); err != nil {
		return err
	}
	return syncDir(d.path)
}

func (d *directory) removeTemp() error {
	err := os.Remove(filepath.Join(d.path, tempName))
	if !errors.Is(err, fs.ErrNotExist) {
		return err
	}
	return nil
}

// settle finishes whatever a crash in install left undone, and then marks the
// directory as holding log id.
func (d *directory) settle(id uint64) error {
	if err := errors.Join(d.removeTemp(), syncDir(d.path)); err != nil {
		return err
	}
	if d.mark == markOf(id) {
		return nil
	}
	d.mark = markOf(id)
	if _, err := d.lock.WriteAt([]byte(d.mark), 0); err != nil {
		return err
	}
	return d.lock.Sync()
}

// makeDir is os.MkdirAll with each new entry synced into its parent.
func makeDir(path string) error {
	parent := filepath.Dir(path)
	if _, err := os.Stat(path); !errors.Is(err, fs.ErrNotExist) || parent == path {
		return err
	}
	if err := makeDir(parent); err != nil {
		return err
	}
	if err := os.Mkdir(path, 0o700); err != nil && !errors.Is(err, fs.ErrExist) {
		return err
	}
	return syncDir(parent)
}
