package wal

import (
	"errors"

	bolt "go.etcd.io/bbolt"
)

// Info describes a stopped log.
type Info struct {
	ID       uint64 // as [Log.ID]
	Starts   uint32 // as [Log.Starts] at the last Open
	Position uint64 // as [Log.Position]
	Version  int    // of the format
	Records  int    // how many are stored
	FileSize int64  // in bytes
}

// Read verifies the stopped log in dir and then passes each record to replay,
// which may be nil. A record is valid only during the call. Read changes
// nothing. Its error matches [io/fs.ErrNotExist] if dir never held a log.
func Read(dir string, replay func(record []byte) error) (_ Info, err error) {
	d, err := lockDir(dir, false)
	if err != nil {
		return Info{}, inDir(dir, err)
	}
	defer func() { err = inDir(dir, errors.Join(err, d.unlock())) }()
	s, size, err := d.load(replay)
	if err != nil {
		return Info{}, err
	}
	return Info{ID: s.id, Starts: s.starts, Position: s.position, Version: int(s.version), Records: s.records, FileSize: size}, nil
}

// Compact gives the free space in a stopped log's file back to the file
// system. The records, identity, starts and position stay as they are. It
// needs room for a copy of the records; a crash leaves the old file or the new.
func Compact(dir string) (err error) {
	d, err := lockDir(dir, true)
	if err != nil {
		return inDir(dir, err)
	}
	defer func() { err = inDir(dir, errors.Join(err, d.unlock())) }()
	old, _, err := d.load(nil)
	if err != nil {
		return err
	}
	return d.install(old.head, old.position, func(s *store) error {
		return d.withImage(func(m image) error { return copyBatches(s, m) })
	})
}

// copyBatches copies in steps, since bbolt holds a transaction in memory.
func copyBatches(to *store, from image) error {
	const step = 4 << 20
	var (
		held [][]byte
		size int
		next = to.head.first
	)
	write := func(tx *bolt.Tx) error {
		for _, batch := range held {
			if err := putBatch(tx, next, batch); err != nil {
				return err
			}
			next++
		}
		held = nil
		size = 0
		return nil
	}
	_, _, err := from.scan(func(_ head, _ uint64, batch []byte) error {
		held = append(held, batch)
		size += len(batch)
		if size < step {
			return nil
		}
		return to.update(write)
	})
	if err != nil {
		return err
	}
	return to.update(write)
}
