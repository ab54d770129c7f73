package wal

import (
	"bytes"
	"encoding/binary"
	"errors"
	"math/rand/v2"
	"os"
	"path/filepath"
	"runtime"
	"testing"

	bolt "go.etcd.io/bbolt"
)

// sample makes a stopped log with every kind of page: a branch, leaves, inline
// and nested buckets, overflow, free pages, and a superseded batch.
func sample(t testing.TB) (dir string, records [][]byte) {
	t.Helper()
	dir = t.TempDir()
	l := open(t, dir, Options{})
	write(t, l, noise(100, 9000))
	l.store.credit = 1 << 20
	records = texts("checkpoint")
	l.Rewrite(records)
	for i := range 30 {
		size := 20 * i
		if i%12 == 5 {
			size = 300 * i
		}
		records = append(records, noise(uint64(i), size))
		write(t, l, records[len(records)-1])
	}
	must(t, l.Close())
	return dir, records
}

// inUse returns the file up to its last page in use, and its newer meta page.
func inUse(t testing.TB, dir string) ([]byte, meta) {
	t.Helper()
	file := readLog(t, dir)
	f, err := openPages(bytes.NewReader(file), int64(len(file)))
	must(t, err)
	return file[:f.pages*pageSize], f.meta
}

func isRefusal(err error) bool {
	return errors.Is(err, ErrDamaged) || errors.Is(err, ErrForeign) || errors.Is(err, ErrNewer)
}

// tamper changes a stopped log through bbolt, so that its pages stay sound.
func tamper(t testing.TB, dir string, change func(tx *bolt.Tx) error) {
	t.Helper()
	db, err := bolt.Open(filepath.Join(dir, logName), 0o600, &bolt.Options{PageSize: pageSize})
	must(t, err)
	must(t, errors.Join(db.Update(change), db.Close()))
}

func key(position uint64) []byte { return binary.BigEndian.AppendUint64(nil, position) }

// TestSeededDamage requires a damaged file to be refused, or else to be as good
// as new: the same records and counts, and fit for further writes.
func TestSeededDamage(t *testing.T) {
	if testing.Short() {
		t.Skip("it takes seconds")
	}
	dir, want := sample(t)
	wantInfo := wantStored(t, dir, want)
	sound, _ := inUse(t, dir)
	random := rand.New(rand.NewPCG(1, 2))
	page := func() int { return random.IntN(len(sound)/pageSize) * pageSize }
	bit := func() byte { return 1 << random.IntN(8) }

	for _, kind := range []struct {
		name   string
		damage func(file []byte) []byte
	}{
		{"bit anywhere", func(f []byte) []byte { f[random.IntN(len(f))] ^= bit(); return f }},
		{"bit in a page's structure", func(f []byte) []byte { f[page()+random.IntN(160)] ^= bit(); return f }},
		{"bit in a meta page", func(f []byte) []byte { f[random.IntN(2)*pageSize+random.IntN(96)] ^= bit(); return f }},
		{"truncated", func(f []byte) []byte { return f[:random.IntN(len(f))] }},
		{"truncated at a page", func(f []byte) []byte { return f[:page()] }},
		{"zeroed sector", func(f []byte) []byte { clear(f[page()+512*random.IntN(8):][:512]); return f }},
		{"zeroed tail", func(f []byte) []byte { clear(f[random.IntN(len(f)):]); return f }},
		{"misplaced page", func(f []byte) []byte { copy(f[page():][:pageSize], f[page():]); return f }},
		{"garbage page", func(f []byte) []byte { copy(f[page():], noise(random.Uint64(), pageSize)); return f }},
	} {
		t.Run(kind.name, func(t *testing.T) {
			refused := 0
			for trial := range 80 {
				writeLog(t, dir, kind.damage(bytes.Clone(sound)))
				var got [][]byte
				l, err := Open(dir, Options{Replay: collect(&got)})
				if isRefusal(err) && len(got) == 0 {
					refused++
					continue
				}
				must(t, err)
				wantRecords(t, got, want)
				if l.ID() != wantInfo.ID || l.Starts() != 2 || l.OpenedAt() != wantInfo.Position {
					t.Fatalf("trial %d: the identity or a count changed", trial)
				}
				got = append(got, noise(0, 5000))
				write(t, l, got[len(got)-1])
				must(t, l.Close())
				wantStored(t, dir, got)
			}
			if refused == 0 {
				t.Fatal("no damage hit anything")
			}
		})
	}
}

// TestEveryByteOfStructure flips a bit in each byte of each page's header and
// elements, and of the whole root page's content, which has no checksum.
func TestEveryByteOfStructure(t *testing.T) {
	dir, _ := sample(t)
	file, m := inUse(t, dir)
	want, err := imageOf(file).verify()
	must(t, err)
	for page := range m.pages {
		span := 128
		if page == m.root {
			span = 256
		}
		for i := range span {
			at, bit := int(page)*pageSize+i, byte(1)<<((int(page)+i)%8)
			file[at] ^= bit
			if got, err := imageOf(file).verify(); !isRefusal(err) && (err != nil || got != want) {
				t.Fatalf("byte %d of page %d: got %+v, %v; want %+v", i, page, got, err, want)
			}
			file[at] ^= bit
		}
	}
}

func TestDamageIsNamed(t *testing.T) {
	dir, _ := sample(t)
	sound, m := inUse(t, dir)
	var branch int
	tamper(t, dir, func(tx *bolt.Tx) error {
		branch = int(tx.Bucket(batchesName).Root())
		return nil
	})
	newer, free := int(m.txid%2)*pageSize, int(m.freelist)*pageSize
	const firstChild = pageHeaderSize + 8

	for _, test := range []struct {
		name, cause string
		damage      func(file []byte) []byte
	}{
		{"emptied", "empty", func([]byte) []byte { return nil }},
		{"zeroed", "zeroed", func(f []byte) []byte { clear(f); return f }},
		{"cut in the first meta page", "truncated", func(f []byte) []byte { return f[:100] }},
		{"cut by a byte", "truncated", func(f []byte) []byte { return f[:len(f)-1] }},
		{"newer meta page", "last write may be lost", func(f []byte) []byte { f[newer+64]++; return f }},
		{"older meta page", "last write may be lost", func(f []byte) []byte { f[pageSize-newer+64]++; return f }},
		{"older meta page twice", "one was lost", func(f []byte) []byte { copy(f[newer:][:pageSize], f[pageSize-newer:]); return f }},
		{"record", "fails its checksum", func(f []byte) []byte {
			return bytes.ReplaceAll(f, []byte("checkpoint"), []byte("checkpoinT"))
		}},
		{"cycle", "used twice", func(f []byte) []byte {
			native.PutUint64(f[branch*pageSize+firstChild:], uint64(branch))
			return f
		}},
		{"child beyond the file", "out of range", func(f []byte) []byte {
			native.PutUint64(f[branch*pageSize+firstChild:], 1<<40)
			return f
		}},
		{"live page listed as free", "used twice", func(f []byte) []byte {
			native.PutUint64(f[free+pageHeaderSize:], uint64(branch))
			return f
		}},
		{"free list cut short", "neither used nor free", func(f []byte) []byte { clear(f[free+10:][:2]); return f }},
	} {
		t.Run(test.name, func(t *testing.T) {
			writeLog(t, dir, test.damage(bytes.Clone(sound)))
			wantRefused(t, dir, ErrDamaged, test.cause)
		})
	}
}

func TestMissingAndMisplacedBatches(t *testing.T) {
	// Position 1 is Open's own write.
	for name, test := range map[string]struct {
		change func(batches *bolt.Bucket) error
		cause  string
	}{
		"head":    {func(b *bolt.Bucket) error { return b.Delete(key(1)) }, "batch 1 is missing"},
		"middle":  {func(b *bolt.Bucket) error { return b.Delete(key(3)) }, "batch 3 is missing"},
		"tail":    {func(b *bolt.Bucket) error { return b.Delete(key(5)) }, "batch 5 is missing"},
		"part":    {func(b *bolt.Bucket) error { return b.Bucket(key(4)).Delete([]byte{0, 0, 0, 0}) }, "part 0 of batch 4"},
		"ending":  {func(b *bolt.Bucket) error { return b.Bucket(key(4)).Delete([]byte{0, 0, 0, 1}) }, "batch 4 fails"},
		"copied":  {func(b *bolt.Bucket) error { return b.Put(key(3), bytes.Clone(b.Get(key(2)))) }, "batch 3 fails"},
		"all":     {func(b *bolt.Bucket) error { return b.Tx().DeleteBucket(batchesName) }, "the buckets are not"},
		"no head": {func(b *bolt.Bucket) error { return b.Tx().DeleteBucket(headName) }, "the head is missing"},
		// As if the last write's meta page had reached the disk without its data.
		"last write": {func(b *bolt.Bucket) error { return errors.Join(b.Delete(key(5)), b.SetSequence(4)) }, "the data is of commit"},
	} {
		t.Run(name, func(t *testing.T) {
			dir := stopped(t, "a", "b", string(noise(0, partSize)), "d")
			tamper(t, dir, func(tx *bolt.Tx) error { return test.change(tx.Bucket(batchesName)) })
			wantRefused(t, dir, ErrDamaged, test.cause)
		})
	}
}

func TestForeignFiles(t *testing.T) {
	dir := t.TempDir()
	tamper(t, dir, func(tx *bolt.Tx) error {
		_, err := tx.CreateBucket([]byte("accounts"))
		return err
	})
	wantRefused(t, dir, ErrForeign, "no log in it")

	writeLog(t, dir, bytes.Repeat([]byte("some text\n"), 2000))
	wantRefused(t, dir, ErrForeign, "not a bbolt database")

	must(t, os.Remove(filepath.Join(dir, logName)))
	db, err := bolt.Open(filepath.Join(dir, logName), 0o600, &bolt.Options{PageSize: 4 * pageSize})
	must(t, err)
	must(t, db.Close())
	wantRefused(t, dir, ErrForeign, "pages of 16384 bytes")

	dir = t.TempDir()
	must(t, os.Mkdir(filepath.Join(dir, logName), 0o700))
	wantRefused(t, dir, ErrForeign, "not a regular file")
}

func TestDamageWhileOpenStopsTheLog(t *testing.T) {
	if runtime.GOOS == "windows" {
		t.Skip("Windows does not let a mapped file be truncated")
	}
	for name, damage := range map[string]func(f *os.File, size int64) error{
		"emptied":   func(f *os.File, _ int64) error { return f.Truncate(0) },
		"truncated": func(f *os.File, _ int64) error { return f.Truncate(2 * pageSize) },
		"zeroed":    func(f *os.File, size int64) error { _, err := f.Write(make([]byte, size)); return err },
	} {
		t.Run(name, func(t *testing.T) {
			dir, want := sample(t)
			sound := readLog(t, dir)
			l := open(t, dir, Options{})
			f, err := os.OpenFile(filepath.Join(dir, logName), os.O_WRONLY, 0)
			must(t, err)
			must(t, errors.Join(damage(f, int64(len(sound))), f.Close()))
			wantErr(t, l.Wait(t.Context(), l.Append(nil)), ErrDamaged, "while open")
			wantErr(t, l.Close(), ErrDamaged, "while open")

			writeLog(t, dir, sound) // and no lock is left
			var got [][]byte
			open(t, dir, Options{Replay: collect(&got)})
			wantRecords(t, got, want)
		})
	}
}
