package main

import (
	"cmp"
	"context"
	"fmt"
	"slices"
	"sync"
	"sync/atomic"

	"github.com/nbac/nbac/commit"
)

// holder is a branch that holds its locks, or wants them.
type holder struct {
	change
	tx        commit.ID
	branch    string      // its Branch.Key
	committed atomic.Bool // it is only writing, and waits for nobody
	released  chan struct{}
}

// mayWaitFor is the rule of wait-die, which keeps waits from forming a cycle
// across shards: the older waits for the younger, and the younger gives up.
// A transaction with one branch holds nothing while it waits and waits for
// nothing while it holds, so it can be in no cycle. Nor can a committed one.
func (h *holder) mayWaitFor(other *holder) bool {
	if h.Alone || other.Alone || other.committed.Load() {
		return true
	}
	return cmp.Or(cmp.Compare(h.Began, other.Began), cmp.Compare(h.tx.String(), other.tx.String())) < 0
}

// locks is a shard's lock table. A written key is locked exclusively, and one
// that is only tested is shared.
type locks struct {
	mu       sync.Mutex
	byKey    map[string][]*holder
	byBranch map[string]*holder
}

func newLocks() *locks {
	return &locks{byKey: make(map[string][]*holder), byBranch: make(map[string]*holder)}
}

// acquire takes all of h's locks at once, or none.
func (l *locks) acquire(ctx context.Context, h *holder) error {
	for {
		key, other := l.try(h)
		if other == nil {
			return nil
		}
		if !h.mayWaitFor(other) || await(ctx, other.released) != nil {
			return fmt.Errorf("key %q is locked by transaction %v", key, other.tx)
		}
	}
}

// try takes h's locks, or returns a holder that is in the way.
func (l *locks) try(h *holder) (string, *holder) {
	l.mu.Lock()
	defer l.mu.Unlock()
	for key := range h.keys {
		for _, other := range l.byKey[key] {
			if h.writes(key) || other.writes(key) {
				return key, other
			}
		}
	}
	l.add(h)
	return "", nil
}

// restore takes h's locks whoever holds them. After a restart two branches can
// claim one key, if the first had let go and the log had yet to record that.
func (l *locks) restore(h *holder) {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.add(h)
}

func (l *locks) add(h *holder) {
	l.byBranch[h.branch] = h
	for key := range h.keys {
		l.byKey[key] = append(l.byKey[key], h)
	}
}

// find returns nil for a branch that holds nothing.
func (l *locks) find(branch string) *holder {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.byBranch[branch]
}

// release lets go of whatever a branch holds.
func (l *locks) release(branch string) {
	l.mu.Lock()
	defer l.mu.Unlock()
	h := l.byBranch[branch]
	if h == nil {
		return
	}
	delete(l.byBranch, branch)
	for key := range h.keys {
		l.byKey[key] = slices.DeleteFunc(l.byKey[key], func(other *holder) bool { return other == h })
		if len(l.byKey[key]) == 0 {
			delete(l.byKey, key)
		}
	}
	close(h.released)
}

// awaitWriters waits for those that are to write key, since one of them may
// have committed on another shard already. Any that come later are ordered
// after the reader, which therefore cannot starve.
func (l *locks) awaitWriters(ctx context.Context, key string) error {
	l.mu.Lock()
	holders := slices.Clone(l.byKey[key])
	l.mu.Unlock()
	for _, h := range holders {
		if h.writes(key) && await(ctx, h.released) != nil {
			return fmt.Errorf("key %q is locked by transaction %v", key, h.tx)
		}
	}
	return nil
}

func await(ctx context.Context, c <-chan struct{}) error {
	select {
	case <-c:
		return nil
	case <-ctx.Done():
		return ctx.Err()
	}
}
