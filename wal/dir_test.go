package wal

import (
	"bufio"
	"bytes"
	"context"
	"fmt"
	"io/fs"
	"os"
	"os/exec"
	"path/filepath"
	"strconv"
	"testing"
)

// wantRefused requires every way into a log to fail alike, to replay nothing
// and to leave the file alone. A leaked lock would show as ErrLocked.
func wantRefused(t *testing.T, dir string, kind error, cause string) {
	t.Helper()
	before, _ := os.ReadFile(filepath.Join(dir, logName))
	var got [][]byte
	_, err := Open(dir, Options{Replay: collect(&got)})
	wantErr(t, err, kind, cause)
	_, err = Read(dir, collect(&got))
	wantErr(t, err, kind, cause)
	wantErr(t, Compact(dir), kind, cause)
	wantRecords(t, got, nil)
	if after, _ := os.ReadFile(filepath.Join(dir, logName)); !bytes.Equal(before, after) {
		t.Fatal("the refused file was changed")
	}
}

func stopped(t *testing.T, records ...string) string {
	t.Helper()
	dir := t.TempDir()
	l := open(t, dir, Options{})
	for _, record := range texts(records...) {
		write(t, l, record)
	}
	must(t, l.Close())
	return dir
}

func TestOpenLogIsLocked(t *testing.T) {
	dir := t.TempDir()
	l := open(t, dir, Options{})
	wantRefused(t, dir, ErrLocked, dir)
	write(t, l, []byte("unharmed"))
}

func TestOnlyOneOfManyOpenersMakesTheLog(t *testing.T) {
	dir, errs := t.TempDir(), make(chan error)
	for range 8 {
		go func() {
			l, err := Open(dir, Options{})
			if err == nil {
				t.Cleanup(func() { _ = l.Close() })
			}
			errs <- err
		}()
	}
	opened := 0
	for range 8 {
		if err := <-errs; err == nil {
			opened++
		} else {
			wantErr(t, err, ErrLocked, "")
		}
	}
	if opened != 1 {
		t.Fatalf("%d opened the log", opened)
	}
}

func TestDeletedLogIsNoFreshStart(t *testing.T) {
	dir := stopped(t, "a")
	must(t, os.Remove(filepath.Join(dir, logName)))
	wantRefused(t, dir, ErrDamaged, "wal.db is missing")

	must(t, os.Remove(filepath.Join(dir, lockName)))
	if starts := open(t, dir, Options{}).Starts(); starts != 1 {
		t.Fatalf("an emptied directory has %d starts", starts)
	}
}

func TestAnotherDirectorysLogIsRefused(t *testing.T) {
	dir := stopped(t, "a")
	writeLog(t, dir, readLog(t, stopped(t, "b")))
	wantRefused(t, dir, ErrForeign, "wal.lock names log")
}

func TestNoLogToReadOrCompact(t *testing.T) {
	for _, dir := range []string{t.TempDir(), filepath.Join(t.TempDir(), "absent")} {
		_, err := Read(dir, nil)
		wantErr(t, err, fs.ErrNotExist, dir)
		wantErr(t, Compact(dir), fs.ErrNotExist, dir)
	}
}

func TestBadDirectory(t *testing.T) {
	for _, dir := range []string{"", filepath.Join(stopped(t), logName)} {
		if _, err := Open(dir, Options{}); err == nil {
			t.Fatalf("opened a log in %q", dir)
		}
	}
}

func TestCrashWhileInstalling(t *testing.T) {
	for _, mark := range []string{"", "12ab", string(make([]byte, markSize))} {
		dir := stopped(t, "a")
		must(t, os.WriteFile(filepath.Join(dir, lockName), []byte(mark), 0o600))
		must(t, os.WriteFile(filepath.Join(dir, tempName), []byte("half made"), 0o600))
		l := open(t, dir, Options{})
		must(t, l.Close())
		wantStored(t, dir, texts("a"))
		if got, _ := os.ReadFile(filepath.Join(dir, lockName)); string(got) != markOf(l.ID()) {
			t.Fatalf("mark %q became %q", mark, got)
		}
		_, err := os.Stat(filepath.Join(dir, tempName))
		wantErr(t, err, fs.ErrNotExist, "")
	}

	dir := t.TempDir() // the crash came before the first rename
	must(t, os.WriteFile(filepath.Join(dir, lockName), nil, 0o600))
	must(t, os.WriteFile(filepath.Join(dir, tempName), []byte("half made"), 0o600))
	write(t, open(t, dir, Options{}), []byte("a"))
}

func TestCompactShrinksTheFile(t *testing.T) {
	dir := t.TempDir()
	l := open(t, dir, Options{})
	write(t, l, noise(1, 12<<20))
	want := [][]byte{noise(2, 5<<20), []byte("a"), noise(3, 5000)}
	l.Rewrite(want[:1])
	write(t, l, want[1])
	write(t, l, want[2])
	must(t, l.Close())

	before := wantStored(t, dir, want)
	must(t, Compact(dir))
	after := wantStored(t, dir, want)
	if after.FileSize > 8<<20 || before.FileSize < 12<<20 {
		t.Fatalf("the file went from %d to %d bytes", before.FileSize, after.FileSize)
	}
	if (after != Info{ID: l.ID(), Starts: 1, Position: l.Position(), Version: 2, Records: 3, FileSize: after.FileSize}) {
		t.Fatalf("before %+v, after %+v", before, after)
	}
}

const writerEnv = "WAL_TEST_WRITER"

// writeUntilKilled counts upwards in a log, with checkpoints and compactions,
// and prints each number once it is on disk.
func writeUntilKilled(dir string) {
	check := func(err error) {
		if err != nil {
			panic(err)
		}
	}
	for {
		var all [][]byte
		l, err := Open(dir, Options{Replay: collect(&all)})
		check(err)
		for i := range 8 {
			all = append(all, counted(len(all)))
			index := l.Append(all[len(all)-1])
			if i == 3 {
				l.Rewrite(all)
			}
			check(l.Wait(context.Background(), index))
			_, err := fmt.Println(len(all))
			check(err)
		}
		check(l.Close())
		check(Compact(dir))
	}
}

func counted(n int) []byte { return noise(uint64(n), n%5*500) }

func TestKilledWriterLosesNothingAcknowledged(t *testing.T) {
	if testing.Short() {
		t.Skip("it takes seconds")
	}
	dir := t.TempDir()
	for lines := 1; lines <= 16; lines++ {
		writer := exec.CommandContext(t.Context(), os.Args[0])
		writer.Env, writer.Stderr = append(os.Environ(), writerEnv+"="+dir), os.Stderr
		out, err := writer.StdoutPipe()
		must(t, err)
		must(t, writer.Start())
		var acknowledged, seen int
		for scanner := bufio.NewScanner(out); scanner.Scan(); {
			acknowledged, err = strconv.Atoi(scanner.Text())
			must(t, err)
			seen++
			if seen == lines {
				must(t, writer.Process.Kill())
			}
		}
		if err := writer.Wait(); seen < lines {
			t.Fatalf("the writer ended by itself: %v", err)
		}
		var got, want [][]byte
		_, err = Read(dir, collect(&got))
		must(t, err)
		for n := range max(len(got), acknowledged) {
			want = append(want, counted(n))
		}
		wantRecords(t, got, want)
	}
}
