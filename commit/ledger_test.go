package commit_test

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"sync"
	"sync/atomic"
	"testing"

	"github.com/nbac/nbac/commit"
)

// ledger is a resource that fails the test if its node breaks the contract. It
// outlives restarts, but for its locks. It votes No on the payload "no".
type ledger struct {
	t    *testing.T
	hook atomic.Pointer[hook]

	mu        sync.Mutex
	recovered bool
	open      []commit.Branch          // as Recover last had it
	locks     map[string]commit.Branch // by Key, as are the next two
	marks     map[string]bool
	busy      map[string]bool
	history   map[commit.ID]*history
}

// hook runs at the start of a call, and its error ends the call.
type hook func(ctx context.Context, method string, b commit.Branch) error

// history is what a ledger has seen of one transaction.
type history struct {
	prepared                 []commit.Branch
	commits, applied, aborts int
}

func newLedger(t *testing.T) *ledger {
	return &ledger{
		t: t, locks: map[string]commit.Branch{}, marks: map[string]bool{}, busy: map[string]bool{},
		history: map[commit.ID]*history{},
	}
}

// on sets the hook for one method. A nil f removes it.
func (l *ledger) on(method string, f func(context.Context, commit.Branch) error) {
	h := hook(func(ctx context.Context, m string, b commit.Branch) error {
		if m != method || f == nil {
			return nil
		}
		return f(ctx, b)
	})
	l.hook.Store(&h)
}

// hold makes calls of a method wait until release is called or their context ends.
func (l *ledger) hold(method string) (reached <-chan commit.Branch, release func()) {
	calls, gate := make(chan commit.Branch, 1024), make(chan struct{})
	l.on(method, func(ctx context.Context, b commit.Branch) error {
		calls <- b
		select {
		case <-gate:
			return nil
		case <-ctx.Done():
			return ctx.Err()
		}
	})
	return calls, func() { l.on(method, nil); close(gate) }
}

func (l *ledger) runHook(ctx context.Context, method string, b commit.Branch) error {
	if h := l.hook.Load(); h != nil {
		return (*h)(ctx, method, b)
	}
	return nil
}

func (l *ledger) locked(f func()) {
	l.mu.Lock()
	defer l.mu.Unlock()
	f()
}

func (l *ledger) call(ctx context.Context, method string, b commit.Branch, do func(*history) error) (err error) {
	l.locked(func() {
		if !l.recovered || l.busy[b.Key] {
			l.t.Errorf("%s of %v came before Recover had succeeded, or during another call", method, b.Tx)
		}
		l.busy[b.Key] = true
		if l.history[b.Tx] == nil {
			l.history[b.Tx] = new(history)
		}
	})
	defer l.locked(func() { delete(l.busy, b.Key) })
	err = l.runHook(ctx, method, b)
	if err == nil {
		l.locked(func() { err = do(l.history[b.Tx]) })
	}
	return err
}

func (l *ledger) Prepare(ctx context.Context, b commit.Branch) error {
	return l.call(ctx, "Prepare", b, func(h *history) error {
		if slices.ContainsFunc(h.prepared, func(p commit.Branch) bool { return p.Key == b.Key }) || h.commits > 0 {
			l.t.Errorf("Prepare of %v came again", b.Tx)
		}
		h.prepared = append(h.prepared, b)
		if string(b.Payload) == "no" {
			return errors.New("the ledger says no")
		}
		l.locks[b.Key] = b
		return nil
	})
}

func (l *ledger) Commit(ctx context.Context, b commit.Branch) error {
	return l.call(ctx, "Commit", b, func(h *history) error {
		h.commits++
		if l.marks[b.Key] {
			return nil
		}
		if held, ok := l.locks[b.Key]; !ok || !bytes.Equal(held.Payload, b.Payload) || h.aborts > 0 {
			l.t.Errorf("Commit of %v came with no lock and no mark, another payload, or after Abort", b.Tx)
		}
		delete(l.locks, b.Key)
		l.marks[b.Key] = true
		h.applied++
		return nil
	})
}

func (l *ledger) Abort(ctx context.Context, b commit.Branch) error {
	return l.call(ctx, "Abort", b, func(h *history) error {
		h.aborts++
		if h.commits > 0 {
			l.t.Errorf("Abort of %v came after Commit", b.Tx)
		}
		delete(l.locks, b.Key)
		return nil
	})
}

func (l *ledger) Recover(ctx context.Context, open []commit.Branch) error {
	if err := l.runHook(ctx, "Recover", commit.Branch{}); err != nil {
		return err
	}
	l.locked(func() {
		l.recovered, l.open = true, open
		marks := make(map[string]bool)
		for _, b := range open {
			if l.marks[b.Key] {
				marks[b.Key] = true
			} else {
				l.locks[b.Key] = b
			}
		}
		l.marks = marks
	})
	return nil
}

func (l *ledger) Forget(ctx context.Context, keys []string) error {
	if err := l.runHook(ctx, "Forget", commit.Branch{}); err != nil {
		return err
	}
	l.locked(func() {
		for _, key := range keys {
			delete(l.marks, key)
		}
	})
	return nil
}

// Close is the harness's word that the node has crashed.
func (l *ledger) Close() {
	l.locked(func() {
		if len(l.busy) > 0 {
			l.t.Errorf("calls outlived their node's Close: %v", l.busy)
		}
		l.recovered = false
		clear(l.locks)
	})
}

func (l *ledger) of(id commit.ID) (h history) {
	l.locked(func() {
		if l.history[id] != nil {
			h = *l.history[id]
		}
	})
	return h
}

func (l *ledger) marked() (count int) {
	l.locked(func() { count = len(l.marks) })
	return count
}

func (l *ledger) recoveredWith() (open []commit.Branch) {
	l.locked(func() { open = l.open })
	return open
}

// unlocked returns nil if no branch holds a lock.
func (l *ledger) unlocked() (err error) {
	l.locked(func() {
		if len(l.locks) > 0 {
			err = fmt.Errorf("locks are held by %q", slices.Collect(maps.Keys(l.locks)))
		}
	})
	return err
}
