package wal

import (
	"bytes"
	"encoding/binary"
	"fmt"
	"hash/crc32"
	"os"
	"path/filepath"
	"strings"
	"testing"

	bolt "go.etcd.io/bbolt"
)

// TestFormatIsPinned lists, with bbolt itself, what a fixed history stores. If
// it fails, logs in the field can no longer be read: raise the version instead.
func TestFormatIsPinned(t *testing.T) {
	dir := t.TempDir()
	d, err := lockDir(dir, true)
	must(t, err)
	must(t, d.install(head{version: 1, id: 0x0102030405060708, first: 1}, 0, func(*store) error { return nil }))
	must(t, d.unlock())
	l := open(t, dir, Options{})
	l.Rewrite(texts("ab", ""))
	must(t, l.Close())
	l = open(t, dir, Options{})
	write(t, l, bytes.Repeat([]byte{0xee}, partSize))
	must(t, l.Close())

	var got strings.Builder
	var list func(path string, b *bolt.Bucket) error
	list = func(path string, b *bolt.Bucket) error {
		fmt.Fprintf(&got, "%s sequence %d\n", path, b.Sequence())
		return b.ForEach(func(k, v []byte) error {
			if v == nil {
				return list(fmt.Sprintf("%s/%x", path, k), b.Bucket(k))
			}
			fmt.Fprintf(&got, "%s/%x %d bytes %.44x\n", path, k, len(v), v)
			return nil
		})
	}
	tamper(t, dir, func(tx *bolt.Tx) error {
		return tx.ForEach(func(name []byte, b *bolt.Bucket) error { return list(string(name), b) })
	})
	mark, err := os.ReadFile(filepath.Join(dir, "wal.lock"))
	must(t, err)
	fmt.Fprintf(&got, "wal.lock %s", mark)

	// Version 2 differs in the head's version, and so in its checksum.
	want, err := os.ReadFile("testdata/version1.txt")
	must(t, err)
	raised := strings.NewReplacer("\r", "", "77616c00000001", "77616c00000002", "7571f2a0", "68f1d93e")
	if got.String() != raised.Replace(string(want)) {
		t.Fatalf("the format changed:\n%s", &got)
	}
}

func TestNewerFormatIsRefused(t *testing.T) {
	dir := stopped(t, "a")
	tamper(t, dir, func(tx *bolt.Tx) error {
		b := []byte("nbac-wal\x00\x00\x00\x03 and whatever version 3 holds")
		b = binary.BigEndian.AppendUint32(b, crc32.Checksum(b, castagnoli))
		if err := tx.DeleteBucket(batchesName); err != nil {
			return err
		}
		return tx.Bucket(headName).Put(headName, b)
	})
	wantRefused(t, dir, ErrNewer, "version 3")
}

func TestLongBatchIsWrittenOnce(t *testing.T) {
	l := open(t, t.TempDir(), Options{})
	write(t, l, noise(0, 1<<20))
	for position := uint64(3); position < 20; position++ {
		tx, err := l.store.db.Begin(true)
		must(t, err)
		must(t, putBatch(tx, position, noise(0, 200)))
		must(t, tx.Commit())
		// The root, the free list, a branch, and a leaf that may split.
		if stats := tx.Stats(); stats.GetPageCount() > 5 {
			t.Fatalf("a short batch at %d dirtied %d pages", position, stats.GetPageCount())
		}
	}
}

func TestCheckpointLeavesAShortFreeList(t *testing.T) {
	if testing.Short() {
		t.Skip("it takes seconds")
	}
	l := open(t, t.TempDir(), Options{})
	var grown int64
	for round := range 4 {
		for range 128 {
			write(t, l, noise(0, 30<<10))
			f, err := openPages(l.store.file, l.fileSize)
			must(t, err)
			free, err := f.page(f.freelist)
			must(t, err)
			if len(free) > pageSize {
				t.Fatalf("each write stores a free list of %d bytes", len(free))
			}
			if round == 0 {
				grown = int64(f.pages)
			} else if int64(f.pages) > grown*5/4 {
				t.Fatalf("%d pages in use became %d in round %d", grown, f.pages, round)
			}
		}
		l.Rewrite(nil)
	}
}

func FuzzBatch(f *testing.F) {
	f.Add([]byte{})
	f.Add(appendRecord(appendRecord(nil, []byte("vote")), nil))
	f.Add([]byte("\xff\xff\xff\xff\xff\xff\xff\xff\xff\x01"))
	f.Fuzz(func(t *testing.T, data []byte) {
		// Sealed, so that the fuzzer gets past the checksum.
		var records, again [][]byte
		sealed := seal(bytes.Clone(data), 1, 2)
		if err := eachRecord(sealed, 1, 2, collect(&records)); err != nil {
			wantErr(t, err, ErrDamaged, "overruns")
		}
		wantErr(t, eachRecord(sealed, 1, 3, collect(&again)), ErrDamaged, "checksum")

		records = append(records, data)
		b, err := newCheckpoint(records, maxBuffer)
		must(t, err)
		must(t, eachRecord(seal(b.data, 1, 2), 1, 2, collect(&again)))
		wantRecords(t, again, records)
	})
}

// FuzzFile overwrites part of a sound file.
func FuzzFile(f *testing.F) {
	dir, want := sample(f)
	sound, m := inUse(f, dir)
	f.Add(uint8(m.root), uint16(10), []byte{0xff, 0xff})
	f.Add(uint8(m.freelist), uint16(10), []byte{0xff, 0xff})
	f.Add(uint8(0), uint16(200), []byte("harmless"))
	f.Fuzz(func(t *testing.T, page uint8, offset uint16, patch []byte) {
		file := bytes.Clone(sound)
		copy(file[(int(page)*pageSize+int(offset)%pageSize)%len(file):], patch)
		if _, err := imageOf(file).verify(); isRefusal(err) {
			return
		}
		var got [][]byte
		must(t, imageOf(file).replay(collect(&got)))
		wantRecords(t, got, want)
	})
}
