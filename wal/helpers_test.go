package wal

import (
	"bytes"
	"errors"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"go.uber.org/goleak"
)

func TestMain(m *testing.M) {
	if dir := os.Getenv(writerEnv); dir != "" {
		writeUntilKilled(dir)
	}
	goleak.VerifyTestMain(m)
}

func must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// wantErr requires an error of the given kind that names the given cause.
func wantErr(t testing.TB, err, kind error, cause string) {
	t.Helper()
	if !errors.Is(err, kind) || !strings.Contains(err.Error(), cause) {
		t.Fatalf("got error %v; want %q, naming %q", err, kind, cause)
	}
}

func open(t testing.TB, dir string, o Options) *Log {
	t.Helper()
	l, err := Open(dir, o)
	must(t, err)
	t.Cleanup(func() { _ = l.Close() })
	return l
}

// write syncs records as one batch.
func write(t testing.TB, l *Log, records ...[]byte) {
	t.Helper()
	var index uint64
	for _, record := range records {
		index = l.Append(record)
	}
	must(t, l.Wait(t.Context(), index))
}

func collect(into *[][]byte) func([]byte) error {
	return func(record []byte) error {
		*into = append(*into, bytes.Clone(record))
		return nil
	}
}

func texts(s ...string) (records [][]byte) {
	for _, text := range s {
		records = append(records, []byte(text))
	}
	return records
}

func wantRecords(t testing.TB, got, want [][]byte) {
	t.Helper()
	if !slices.EqualFunc(got, want, bytes.Equal) {
		t.Fatalf("got %d records, want %d:\n got %.12q\nwant %.12q", len(got), len(want), got[:min(len(got), 8)], want[:min(len(want), 8)])
	}
}

func wantStored(t testing.TB, dir string, want [][]byte) Info {
	t.Helper()
	var got [][]byte
	info, err := Read(dir, collect(&got))
	must(t, err)
	wantRecords(t, got, want)
	return info
}

func noise(seed uint64, size int) []byte {
	var key [32]byte
	native.PutUint64(key[:], seed)
	block := make([]byte, min(size, 4099)+1) // repeated out of step with pages and parts
	_, _ = rand.NewChaCha8(key).Read(block)
	return bytes.Repeat(block, size/len(block)+1)[:size]
}

func readLog(t testing.TB, dir string) []byte {
	t.Helper()
	file, err := os.ReadFile(filepath.Join(dir, logName))
	must(t, err)
	return file
}

func writeLog(t testing.TB, dir string, file []byte) {
	t.Helper()
	must(t, os.WriteFile(filepath.Join(dir, logName), file, 0o600))
}

func imageOf(file []byte) image { return image{r: bytes.NewReader(file), size: int64(len(file))} }

// gate holds each write until the test lets it through, or fails it.
type gate struct {
	entered chan struct{}
	result  chan error
	syncs   chan Sync
}

func openGated(t *testing.T, dir string) (*Log, gate) {
	t.Helper()
	g := gate{make(chan struct{}, 16), make(chan error), make(chan Sync, 16)}
	l := open(t, dir, Options{
		Synced: func(s Sync) { g.syncs <- s },
		BeforeWrite: func() error {
			g.entered <- struct{}{}
			return <-g.result
		},
	})
	t.Cleanup(func() { close(g.result) })
	return l, g
}

// pass lets one write through and checks its report.
func (g gate) pass(t *testing.T, want Sync) {
	t.Helper()
	g.result <- nil
	got := <-g.syncs
	got.Took = 0
	if got != want {
		t.Fatalf("got %+v, want %+v", got, want)
	}
}
