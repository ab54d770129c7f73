package main

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"time"

	bolt "go.etcd.io/bbolt"
	bolterrors "go.etcd.io/bbolt/errors"
)

var (
	dataBucket  = []byte("data")
	marksBucket = []byte("applied") // the keys of applied branches
	metaBucket  = []byte("meta")
	layoutKey   = []byte("layout")
)

// maxBatch bounds the writes that share a sync.
const maxBatch = 1024

// disk is a shard's bbolt file.
type disk struct {
	db      *bolt.DB
	writes  chan write
	stopped chan struct{}

	// broken ends, with the cause, at the first failed write. What that write
	// left in the file is unknown, so no other is tried.
	broken context.Context
	fail   context.CancelCauseFunc
}

type write struct {
	do   func(*bolt.Tx) error
	done chan error
}

func openDisk(path, layout string) (*disk, error) {
	db, err := bolt.Open(path, 0o600, &bolt.Options{Timeout: time.Second, FreelistType: bolt.FreelistMapType})
	if errors.Is(err, bolterrors.ErrTimeout) {
		err = errors.New("another process has it open")
	}
	if err != nil {
		return nil, fmt.Errorf("opening %s: %w", path, err)
	}
	if err := db.Update(func(tx *bolt.Tx) error { return format(tx, layout) }); err != nil {
		return nil, fmt.Errorf("opening %s: %w", path, errors.Join(err, db.Close()))
	}
	d := &disk{db: db, writes: make(chan write, maxBatch), stopped: make(chan struct{})}
	d.broken, d.fail = context.WithCancelCause(context.Background())
	go d.flush()
	return d, nil
}

// format sets up a new file, and refuses one whose keys would now belong elsewhere.
func format(tx *bolt.Tx, layout string) error {
	for _, name := range [][]byte{dataBucket, marksBucket, metaBucket} {
		if _, err := tx.CreateBucketIfNotExists(name); err != nil {
			return err
		}
	}
	meta := tx.Bucket(metaBucket)
	first, _ := tx.Bucket(dataBucket).Cursor().First()
	old := meta.Get(layoutKey)
	if first != nil && string(old) != layout {
		return fmt.Errorf("it was made for the shards %q, not %q, and keys cannot be moved", old, layout)
	}
	return meta.Put(layoutKey, []byte(layout))
}

// close must come after the last write.
func (d *disk) close() error {
	close(d.writes)
	<-d.stopped
	return d.db.Close()
}

// flush is the group commit: a write starts at once, and those that arrive
// meanwhile share the next. DB.Batch would hold a lone write back for company.
func (d *disk) flush() {
	defer close(d.stopped)
	for first := range d.writes {
		batch := []write{first}
		for range len(d.writes) {
			batch = append(batch, <-d.writes)
		}
		if d.broken.Err() == nil {
			if err := d.db.Update(func(tx *bolt.Tx) error { return doAll(tx, batch) }); err != nil {
				d.fail(fmt.Errorf("writing %s: %w", d.db.Path(), err))
			}
		}
		for _, w := range batch {
			w.done <- context.Cause(d.broken)
		}
	}
}

func doAll(tx *bolt.Tx, batch []write) error {
	for _, w := range batch {
		if err := w.do(tx); err != nil {
			return err
		}
	}
	return nil
}

// update returns once what do wrote is durable.
func (d *disk) update(do func(*bolt.Tx) error) error {
	w := write{do, make(chan error, 1)}
	d.writes <- w
	return <-w.done
}

// dataKey has a prefix because bbolt takes no empty key.
func dataKey(key string) []byte { return []byte("/" + key) }

func (d *disk) get(key string) (v value, err error) {
	err = d.db.View(func(tx *bolt.Tx) error {
		v = bytes.Clone(tx.Bucket(dataBucket).Get(dataKey(key)))
		return nil
	})
	return v, err
}

// apply writes a branch's values and its mark, atomically.
func (d *disk) apply(branch string, set map[string]value) error {
	return d.update(func(tx *bolt.Tx) error {
		data := tx.Bucket(dataBucket)
		err := tx.Bucket(marksBucket).Put([]byte(branch), []byte{})
		for key, v := range set {
			if v == nil {
				err = errors.Join(err, data.Delete(dataKey(key)))
			} else {
				err = errors.Join(err, data.Put(dataKey(key), v))
			}
		}
		return err
	})
}

func (d *disk) dropMarks(branches []string) error {
	return d.update(func(tx *bolt.Tx) (err error) {
		for _, branch := range branches {
			err = errors.Join(err, tx.Bucket(marksBucket).Delete([]byte(branch)))
		}
		return err
	})
}

// keepMarks drops every mark that keep rejects, and returns the rest.
func (d *disk) keepMarks(keep func(branch string) bool) (map[string]bool, error) {
	kept := make(map[string]bool)
	var stale []string
	err := d.db.View(func(tx *bolt.Tx) error {
		return tx.Bucket(marksBucket).ForEach(func(k, _ []byte) error {
			branch := string(k)
			if keep(branch) {
				kept[branch] = true
			} else {
				stale = append(stale, branch)
			}
			return nil
		})
	})
	if err != nil {
		return nil, err
	}
	return kept, d.dropMarks(stale)
}
