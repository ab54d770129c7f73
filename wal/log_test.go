package wal

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"runtime"
	"sync"
	"testing"

	"pgregory.net/rapid"
)

func TestIdentityAndCountsSurviveReopening(t *testing.T) {
	dir := filepath.Join(t.TempDir(), "made", "here")
	l := open(t, dir, Options{})
	id := l.ID()
	misplaced := l.OpenedAt() != 0 || l.Position() != 1
	if id == 0 || l.Starts() != 1 || misplaced {
		t.Fatalf("new log: id %d, starts %d, opened at %d, position %d", id, l.Starts(), l.OpenedAt(), l.Position())
	}
	write(t, l, texts("a", "", "bc")...)
	must(t, l.Close())

	var got [][]byte
	l = open(t, dir, Options{Replay: collect(&got)})
	wantRecords(t, got, texts("a", "", "bc"))
	anotherBoot := l.ID() != id || l.Starts() != 2
	if anotherBoot || l.OpenedAt() != 2 || l.Position() != 3 {
		t.Fatalf("reopened: id %d, starts %d, opened at %d, position %d", l.ID(), l.Starts(), l.OpenedAt(), l.Position())
	}
	if index := l.Append([]byte("d")); index != 1 {
		t.Fatalf("first index is %d", index)
	}
	if records, file := l.Size(); records != 4 || file != int64(len(readLog(t, dir))) {
		t.Fatalf("size is %d, %d", records, file)
	}
	if other := open(t, t.TempDir(), Options{}); other.ID() == id {
		t.Fatal("two logs share an identity")
	}
	stat, err := os.Stat(dir)
	must(t, err)
	if runtime.GOOS != "windows" && stat.Mode().Perm() != 0o700 {
		t.Fatalf("directory mode is %v", stat.Mode())
	}
}

func TestRecordsThatArriveDuringAWriteShareTheNext(t *testing.T) {
	dir := t.TempDir()
	l, g := openGated(t, dir)
	l.Flush() // of nothing, so no write
	record := []byte("a")
	l.Append(record)
	record[0] = 'x' // Append has copied it
	l.Flush()
	<-g.entered
	for _, record := range texts("b", "cc", "d") {
		l.Append(record)
		l.Flush()
	}
	if l.Position() != 1 {
		t.Fatal("the position rose before the write")
	}
	g.pass(t, Sync{Index: 1, Records: 1, Bytes: 1})
	g.pass(t, Sync{Index: 4, Records: 3, Bytes: 4})
	must(t, l.Close())
	if info := wantStored(t, dir, texts("a", "b", "cc", "d")); info.Position != 3 {
		t.Fatalf("position is %d", info.Position)
	}
}

func TestAppendStartsNoWrite(t *testing.T) {
	l, g := openGated(t, t.TempDir())
	for range 1000 {
		l.Append(nil)
		runtime.Gosched()
	}
	l.Flush()
	g.pass(t, Sync{Index: 1000, Records: 1000})
}

func TestRewriteReplacesStoredAndBufferedRecords(t *testing.T) {
	dir := t.TempDir()
	l, g := openGated(t, dir)
	l.Append([]byte("being written"))
	l.Flush()
	<-g.entered
	l.Append([]byte("buffered"))
	l.Rewrite(texts("superseded"))
	l.Append([]byte("buffered too"))
	l.Rewrite(texts("x", "y"))
	l.Append([]byte("z"))
	if records, _ := l.Size(); records != 3 {
		t.Fatalf("size is %d", records)
	}
	g.pass(t, Sync{Index: 1, Records: 1, Bytes: 13})
	g.pass(t, Sync{Index: 4, Records: 3, Bytes: 3})
	must(t, l.Close())
	wantStored(t, dir, texts("x", "y", "z"))
}

func TestFailedRewriteKeepsTheOldRecords(t *testing.T) {
	dir := t.TempDir()
	l, g := openGated(t, dir)
	l.Append([]byte("a"))
	l.Flush()
	g.pass(t, Sync{Index: 1, Records: 1, Bytes: 1})
	l.Rewrite(nil)
	g.result <- fs.ErrPermission
	wantErr(t, l.Close(), fs.ErrPermission, "write failed")
	wantStored(t, dir, texts("a"))
}

func TestFailedWriteStopsTheLogForGood(t *testing.T) {
	dir := t.TempDir()
	l, g := openGated(t, dir)
	kept := l.Append([]byte("kept"))
	l.Flush()
	g.pass(t, Sync{Index: 1, Records: 1, Bytes: 4})

	full := errors.New("disk full")
	lost := l.Append([]byte("lost"))
	waited := make(chan error)
	go func() { waited <- l.Wait(t.Context(), lost) }()
	g.result <- full
	wantErr(t, <-waited, full, dir)
	if s := <-g.syncs; !errors.Is(s.Err, full) || s.Index != kept {
		t.Fatalf("reported %+v", s)
	}

	l.Rewrite(nil)
	wantErr(t, l.Wait(t.Context(), l.Append([]byte("late"))), full, "")
	must(t, l.Wait(t.Context(), kept))
	wantErr(t, l.Err(), full, "")
	_, err := Open(dir, Options{})
	wantErr(t, err, ErrLocked, "")
	wantErr(t, l.Close(), full, "")
	wantErr(t, l.Close(), full, "")
	if len(g.syncs) != 0 || l.Position() != 2 {
		t.Fatalf("%d more reports, position %d", len(g.syncs), l.Position())
	}
	wantStored(t, dir, texts("kept"))
}

func TestErrorFromBboltStopsTheLog(t *testing.T) {
	dir := t.TempDir()
	l := open(t, dir, Options{})
	write(t, l, []byte("kept"))
	l.store.db.MaxSize = 1 << 16 // as good as a full disk
	if err := l.Wait(t.Context(), l.Append(noise(0, 1<<20))); err == nil || l.Close() == nil {
		t.Fatal("the failure was not reported")
	}
	wantStored(t, dir, texts("kept"))
}

func TestBounds(t *testing.T) {
	huge := make([]byte, MaxRecord+1)
	for name, test := range map[string]struct {
		overflow func(*Log)
		cause    string
	}{
		"record":            {func(l *Log) { l.Append(huge) }, "a record of 67108865 bytes"},
		"checkpoint record": {func(l *Log) { l.Rewrite([][]byte{huge}) }, "a record of 67108865 bytes"},
		"checkpoint":        {func(l *Log) { l.Rewrite([][]byte{huge[:600], huge[:600]}) }, "more than 1000 bytes"},
		"buffer": {func(l *Log) {
			for range 1001 {
				l.Append(nil)
			}
		}, "more than 1000 bytes"},
	} {
		t.Run(name, func(t *testing.T) {
			dir := t.TempDir()
			l, g := openGated(t, dir)
			l.limit = 1000
			l.Append([]byte("under way"))
			l.Flush()
			<-g.entered
			test.overflow(l)
			wantErr(t, l.Err(), ErrOverflow, test.cause)
			g.pass(t, Sync{Index: 1, Records: 1, Bytes: 9})
			wantErr(t, (<-g.syncs).Err, ErrOverflow, test.cause)
			wantErr(t, l.Close(), ErrOverflow, test.cause)
			wantStored(t, dir, texts("under way"))
		})
	}
}

func TestLongestRecord(t *testing.T) {
	if testing.Short() {
		t.Skip("it takes seconds")
	}
	dir, want := t.TempDir(), [][]byte{{1}, noise(1, MaxRecord), {2}}
	l := open(t, dir, Options{})
	write(t, l, want...)
	must(t, l.Close())
	wantStored(t, dir, want)
}

func TestWait(t *testing.T) {
	l, g := openGated(t, t.TempDir())
	must(t, l.Wait(t.Context(), 0))
	if l.Wait(t.Context(), 1) == nil {
		t.Fatal("waited for a record that was never appended")
	}
	ctx, cancel := context.WithCancel(t.Context())
	go func() {
		<-g.entered
		cancel()
	}()
	wantErr(t, l.Wait(ctx, l.Append(nil)), context.Canceled, "")
	g.pass(t, Sync{Index: 1, Records: 1})
	must(t, l.Wait(ctx, 1))
}

func TestCloseWritesTheBuffer(t *testing.T) {
	dir := t.TempDir()
	l := open(t, dir, Options{})
	index := l.Append([]byte("a"))
	must(t, l.Close())
	must(t, l.Close())
	must(t, l.Err())
	must(t, l.Wait(t.Context(), index))
	l.Rewrite(nil)
	wantErr(t, l.Wait(t.Context(), l.Append([]byte("late"))), ErrClosed, "")
	wantStored(t, dir, texts("a"))
}

func TestSyncedMayDriveTheLog(t *testing.T) {
	dir, done := t.TempDir(), make(chan struct{})
	var l *Log
	l = open(t, dir, Options{Synced: func(Sync) {
		switch l.Position() {
		case 2:
			l.Rewrite(texts("b"))
		case 3:
			l.Append([]byte("c"))
			l.Flush()
		case 4:
			close(done)
		}
	}})
	write(t, l, []byte("a"))
	<-done
	must(t, l.Close())
	wantStored(t, dir, texts("b", "c"))
}

func TestCloseRacesWithWriters(t *testing.T) {
	dir := t.TempDir()
	l := open(t, dir, Options{})
	var acknowledged sync.Map
	var writers sync.WaitGroup
	for w := range 16 {
		writers.Go(func() {
			for i := 0; ; i++ {
				record := fmt.Sprint(w, "/", i)
				index := l.Append([]byte(record))
				if err := l.Wait(t.Context(), index); err != nil {
					if !errors.Is(err, ErrClosed) {
						t.Error(err)
					}
					return
				}
				acknowledged.Store(index, record)
				if i == 50 && l.Close() != nil {
					t.Error("Close failed")
				}
			}
		})
	}
	writers.Wait()
	var want [][]byte
	for index := uint64(1); ; index++ {
		record, ok := acknowledged.Load(index)
		if !ok {
			break
		}
		want = append(want, []byte(record.(string)))
	}
	wantStored(t, dir, want)
}

func TestFailedReplayReleasesTheLog(t *testing.T) {
	dir := t.TempDir()
	l := open(t, dir, Options{})
	write(t, l, []byte("a"))
	must(t, l.Close())

	_, err := Open(dir, Options{Replay: func([]byte) error { return fs.ErrInvalid }})
	wantErr(t, err, fs.ErrInvalid, dir)
	func() {
		defer func() { _ = recover() }()
		_, _ = Open(dir, Options{Replay: func([]byte) error { panic("in Replay") }})
	}()
	if starts := open(t, dir, Options{}).Starts(); starts != 2 {
		t.Fatalf("starts is %d", starts)
	}
}

func TestFileLevelsOffBehindAStuckRecord(t *testing.T) {
	l := open(t, t.TempDir(), Options{})
	var settled int64
	for round := range 20 {
		for i := range 16 {
			write(t, l, noise(0, 100), noise(0, 700*i*i))
		}
		l.Rewrite(texts("stuck"))
		_, file := l.Size()
		if round == 3 {
			settled = file
		} else if round > 3 && file != settled {
			t.Fatalf("the file grew from %d to %d bytes in round %d", settled, file, round)
		}
	}
}

// TestDeepTreeIsReclaimed takes the tree to three levels and back.
func TestDeepTreeIsReclaimed(t *testing.T) {
	if testing.Short() {
		t.Skip("it takes seconds")
	}
	dir := t.TempDir()
	for round := range 3 {
		l := open(t, dir, Options{})
		l.store.db.NoSync = true // only the shape of the tree matters here
		l.Rewrite(nil)
		var want [][]byte
		for i := range 2000 {
			want = append(want, noise(uint64(i), i*7%1200/(round+1)))
			write(t, l, want[i])
			if i%100 == 0 {
				_, err := image{l.store.file, l.fileSize}.verify()
				must(t, err)
			}
		}
		must(t, l.Close())
		wantStored(t, dir, want)
	}
}

// TestAgainstAList runs random operations on a log and on a plain list.
func TestAgainstAList(t *testing.T) {
	sizes := rapid.SampledFrom([]int{0, 1, 127, 128, 900, maxInline - 6, maxInline - 5, pageSize, partSize - 7, partSize - 6, 3 * partSize})
	batch := rapid.SliceOfN(rapid.Map(sizes, func(n int) []byte { return noise(uint64(n), n) }), 0, 3)
	dir := t.TempDir()
	l := open(t, dir, Options{})
	var want [][]byte
	for seed := range 300 {
		records := batch.Example(seed)
		switch rapid.IntRange(0, 9).Example(seed + 1000) {
		case 9:
			l.Rewrite(records)
			want = records
		case 8, 7:
			must(t, l.Close())
			if seed%2 == 0 {
				must(t, Compact(dir))
			}
			var got [][]byte
			before := l
			l = open(t, dir, Options{Replay: collect(&got)})
			wantRecords(t, got, want)
			if l.ID() != before.ID() || l.Starts() != before.Starts()+1 || l.OpenedAt() != before.Position() {
				t.Fatalf("step %d: reopening changed the identity or a count", seed)
			}
		case 6, 5:
			for _, record := range records {
				l.Append(record)
			}
			want = append(want, records...)
		default:
			write(t, l, records...)
			want = append(want, records...)
		}
	}
	must(t, l.Close())
	wantStored(t, dir, want)
}
