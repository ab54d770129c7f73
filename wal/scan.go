package wal

import (
	"bytes"
	"encoding/binary"
	"fmt"
	"io"
)

// image is a log file that nobody is writing.
type image struct {
	r    io.ReaderAt
	size int64
}

// summary is what a sound image holds.
type summary struct {
	head
	position uint64
	records  int
	bytes    int64
}

// verify checks every page, batch and record.
func (m image) verify() (summary, error) {
	var records int
	var size int64
	h, position, err := m.scan(func(h head, position uint64, batch []byte) error {
		return eachRecord(batch, h.id, position, func(record []byte) error {
			records++
			size += int64(len(record))
			return nil
		})
	})
	return summary{head: h, position: position, records: records, bytes: size}, err
}

// replay visits every record, if visit is not nil.
func (m image) replay(visit func(record []byte) error) error {
	if visit == nil {
		return nil
	}
	_, _, err := m.scan(func(h head, position uint64, batch []byte) error {
		return eachRecord(batch, h.id, position, visit)
	})
	return err
}

// scan checks the structure of the file, visits its sealed batches in order,
// and returns its head and position.
func (m image) scan(visit func(h head, position uint64, batch []byte) error) (head, uint64, error) {
	f, err := openPages(m.r, m.size)
	if err != nil {
		return head{}, 0, err
	}
	h, batches, err := readRoot(f)
	if err != nil {
		return head{}, 0, err
	}
	next := h.first
	began := false
	err = f.walk(batches, func(e entry) error {
		if !began && len(e.key) == 8 { // superseded batches may come first
			next = min(next, binary.BigEndian.Uint64(e.key))
			began = true
		}
		if len(e.key) != 8 || binary.BigEndian.Uint64(e.key) != next {
			return damagedf("batch %d is missing or out of place", next)
		}
		batch, err := readBatch(f, e, next)
		if err == nil && next >= h.first {
			err = visit(h, next, batch)
		}
		next++
		return err
	})
	if err != nil {
		return head{}, 0, err
	}
	position := batches.sequence()
	if next-1 != position || next < h.first {
		return head{}, 0, damagedf("batch %d is missing or out of place: the last should be %d", next, position)
	}
	if f.txid != position+h.skew {
		return head{}, 0, damagedf("the data is of commit %d and the meta page of commit %d", position+h.skew, f.txid)
	}
	return h, position, f.checkFreelist()
}

// readRoot returns the head and the bucket of batches.
func readRoot(f *pageFile) (h head, batches entry, err error) {
	var heads entry
	var buckets int
	err = f.walkRoot(func(e entry) error {
		buckets++
		if bytes.Equal(e.key, headName) {
			heads = e
		} else if bytes.Equal(e.key, batchesName) && !heads.bucket {
			batches = e
		}
		return nil
	})
	if err != nil {
		return h, batches, err
	}
	if !heads.bucket && !batches.bucket {
		return h, batches, fmt.Errorf("%w: it is a bbolt database with no log in it", ErrForeign)
	}
	// The head comes first, since a newer version may have other buckets.
	h, err = readHead(f, heads)
	if err != nil {
		return h, batches, err
	}
	if !batches.bucket || buckets != 2 {
		return h, batches, damagedf("the buckets are not %q and %q", batchesName, headName)
	}
	return h, batches, nil
}

func readHead(f *pageFile, bucket entry) (head, error) {
	var found []entry
	if bucket.bucket {
		err := f.walk(bucket, func(e entry) error {
			found = append(found, e)
			return nil
		})
		if err != nil {
			return head{}, err
		}
	}
	if len(found) != 1 || found[0].bucket || !bytes.Equal(found[0].key, headName) {
		return head{}, damagedf("the head is missing")
	}
	return decodeHead(found[0].value)
}

// readBatch returns a sealed batch, joining its parts if it has any.
func readBatch(f *pageFile, e entry, position uint64) ([]byte, error) {
	if !e.bucket {
		return e.value, nil
	}
	var parts [][]byte
	err := f.walk(e, func(part entry) error {
		if part.bucket || len(part.key) != 4 || binary.BigEndian.Uint32(part.key) != uint32(len(parts)) {
			return damagedf("part %d of batch %d is missing", len(parts), position)
		}
		parts = append(parts, part.value)
		return nil
	})
	return bytes.Join(parts, nil), err
}
