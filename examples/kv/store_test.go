package main

import (
	"context"
	"encoding/json"
	"fmt"
	"path/filepath"
	"strings"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	bolt "go.etcd.io/bbolt"

	"github.com/nbac/nbac/commit"
	"github.com/nbac/nbac/integration"
)

func TestConformance(t *testing.T) {
	t.Parallel()
	check(t, integration.Conformance(integration.Subject[*store]{
		Open: func(dir string) (*store, error) { return openShard(dir, "") },
		Write: func(_ context.Context, _ *store, _ commit.ID, name, v string) ([]byte, error) {
			return json.Marshal(change{Set: map[string]value{name: value(v)}})
		},
		Read: func(ctx context.Context, s *store, name string) (string, error) {
			v, err := s.read(ctx, name)
			return string(v), err
		},
	}))
}

func newStore(t *testing.T) *store {
	s, err := openShard(t.TempDir(), "")
	check(t, err)
	t.Cleanup(func() { check(t, s.Close()) })
	return s
}

func branch(key string, c change) commit.Branch {
	payload, _ := json.Marshal(c)
	return commit.Branch{Key: key, Payload: payload}
}

func set(v string) map[string]value { return map[string]value{"k": value(v)} }

var absent = map[string]value{"k": nil}

// blocked starts a call, and requires it to wait. It needs a synctest bubble.
func blocked(t *testing.T, call func() error) <-chan error {
	t.Helper()
	done := make(chan error, 1)
	go func() { done <- call() }()
	synctest.Wait()
	if len(done) > 0 {
		t.Fatalf("the call did not wait, and returned %v", <-done)
	}
	return done
}

func TestWaitDie(t *testing.T) {
	const shares, waits, dies = "shares", "waits", "dies"
	for name, c := range map[string]struct {
		first, second change
		want          string
	}{
		"older":                  {change{Began: 2, Set: set("1")}, change{Began: 1, Set: set("2")}, waits},
		"younger":                {change{Began: 1, Set: set("1")}, change{Began: 2, Set: set("2")}, dies},
		"younger, alone":         {change{Began: 1, Set: set("1")}, change{Began: 2, Set: set("2"), Alone: true}, waits},
		"younger, holder alone":  {change{Began: 1, Set: set("1"), Alone: true}, change{Began: 2, Set: set("2")}, waits},
		"two tests":              {change{Began: 1, If: absent}, change{Began: 2, If: absent}, shares},
		"a write against a test": {change{Began: 1, If: absent}, change{Began: 2, Set: set("2")}, dies},
		"a test against a write": {change{Began: 1, Set: set("1")}, change{Began: 2, If: absent}, dies},
	} {
		t.Run(name, func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				s := newStore(t)
				ctx := t.Context()
				began := time.Now()
				first := branch("1", c.first)
				second := branch("2", c.second)
				check(t, s.Prepare(ctx, first))
				if c.want == waits {
					done := blocked(t, func() error { return s.Prepare(ctx, second) })
					check(t, s.Abort(ctx, first))
					check(t, <-done)
				} else if err := s.Prepare(ctx, second); (err == nil) != (c.want == shares) || time.Since(began) > 0 {
					t.Fatalf("got %v after %v, want: it %s at once", err, time.Since(began), c.want)
				}
				check(t, s.Abort(ctx, first))
				check(t, s.Abort(ctx, second))
				if len(s.locks.byKey)+len(s.locks.byBranch) > 0 {
					t.Fatalf("locks remain: %v", s.locks.byKey)
				}
			})
		})
	}
}

func TestWaitForLockIsBounded(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		s := newStore(t)
		c := change{Set: set("1"), Alone: true}
		check(t, s.Prepare(t.Context(), branch("1", c)))
		if err := s.Prepare(t.Context(), branch("2", c)); err == nil || !strings.Contains(err.Error(), `key "k" is locked`) {
			t.Fatalf("got %v", err)
		}
	})
}

// After a restart a read waits for Recover, then for each recovered writer,
// even where one that had let go claims the key again.
func TestReadWaitsForPreparedWrites(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		s := newStore(t)
		ctx := t.Context()
		var got value
		done := blocked(t, func() (err error) {
			got, err = s.read(ctx, "k")
			return err
		})
		tester := branch("1", change{If: absent})
		aborted := branch("2", change{Set: set("no")})
		writer := branch("3", change{Set: set("yes")})
		check(t, s.Recover(ctx, []commit.Branch{tester, aborted, writer}))
		check(t, s.Abort(ctx, aborted))
		synctest.Wait()
		if len(done) > 0 {
			t.Fatalf("read %q past a prepared write", got)
		}
		check(t, s.Commit(ctx, writer))
		check(t, <-done)
		if string(got) != "yes" {
			t.Fatalf("read %q", got)
		}
	})
}

func TestWritesThatArriveDuringASyncShareTheNext(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		d := newStore(t).disk
		gate := make(chan struct{})
		began := time.Now()
		first := blocked(t, func() error { return d.update(func(*bolt.Tx) error { <-gate; return nil }) })
		batches := make(map[int]int)
		var writers sync.WaitGroup
		for range 100 {
			writers.Go(func() { _ = d.update(func(tx *bolt.Tx) error { batches[tx.ID()]++; return nil }) })
		}
		synctest.Wait()
		close(gate)
		check(t, <-first)
		writers.Wait()
		if len(batches) != 1 || time.Since(began) > 0 {
			t.Fatalf("batches %v, after an idle wait of %v", batches, time.Since(began))
		}
	})
}

func TestFailedWriteKeepsLocksAndStopsTheDisk(t *testing.T) {
	s := newStore(t)
	ctx := t.Context()
	b := branch("1", change{Set: set("1")})
	check(t, s.Prepare(ctx, b))
	check(t, s.disk.db.Close())
	if err := s.Commit(ctx, b); err == nil || s.locks.find("1") == nil || s.disk.broken.Err() == nil {
		t.Fatalf("Commit: %v; holder: %v; disk: %v", err, s.locks.find("1"), s.disk.broken.Err())
	}
}

func countMarks(s *store) (n int, err error) {
	err = s.disk.db.View(func(tx *bolt.Tx) error {
		n = tx.Bucket(marksBucket).Stats().KeyN
		return nil
	})
	return n, err
}

func TestRecoverDropsMarksThatForgetMissed(t *testing.T) {
	path := filepath.Join(t.TempDir(), "kv.db")
	ctx := t.Context()
	s, err := openStore(path, "")
	check(t, err)
	var b commit.Branch
	for i := range 3 {
		b = branch(fmt.Sprint(i), change{Set: set("1")})
		check(t, s.Prepare(ctx, b))
		check(t, s.Commit(ctx, b))
	}
	check(t, s.Close())
	s, err = openStore(path, "")
	check(t, err)
	defer func() { check(t, s.Close()) }()
	check(t, s.Recover(ctx, []commit.Branch{b}))
	if n, err := countMarks(s); n != 1 {
		t.Fatalf("%d marks (%v), want that of the open branch alone", n, err)
	}
}
