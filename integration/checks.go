package integration

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"sync"

	"github.com/nbac/nbac/commit"
	"github.com/nbac/nbac/internal/protocol"
)

// checks are the scripts of Conformance. Each is an order of calls that a node can make.
var checks = []struct {
	name string
	run  func(*trial)
}{
	{"Commit is durable", func(t *trial) {
		t.expect("x", "", "before any write")
		t.set("x", "1")
		t.expect("x", "1", "after Commit")
		t.restart()
		t.expectFree("x", "1", "after a restart")
	}},
	{"repeated Commit", func(t *trial) {
		first := t.set("x", "1")
		t.commit(first)
		t.expect("x", "1", "after a second Commit")
		t.set("x", "2")
		t.commit(first)
		t.expectFree("x", "2", "after Commit came again behind a later transaction")
	}},
	{"repeated Commit after a restart", func(t *trial) {
		first := t.set("x", "1")
		second := t.set("x", "2")
		t.restart(first, second)
		t.restart(first, second) // Recover must keep the marks of open branches
		t.commit(second)
		t.commit(first)
		t.expectFree("x", "2", "after both Commits came again, the older last")
	}},
	{"repeated Abort", func(t *trial) {
		t.set("x", "1")
		b := t.prepare("x", "2")
		t.abort(b)
		t.abort(b)
		t.expectFree("x", "1", "after Abort")
		t.restart()
		t.abort(b)
		t.abort(bare(b))
		t.expect("x", "free", "after Abort came again behind a restart")
	}},
	{"Abort before Prepare", func(t *trial) {
		t.abort(t.begin())
		t.abort(t.write(t.begin(), "x", "1"))
		t.abort(bare(t.write(t.begin(), "x", "2")))
		t.expectFree("x", "", "after Abort")
	}},
	{"a branch keeps its locks", func(t *trial) {
		committed := t.set("x", "1")
		aborted := t.prepare("x", "2")
		t.abort(aborted)
		holder := t.prepare("x", "3")
		t.expectLocked("x", "after Prepare")
		t.commit(committed)
		t.abort(aborted)
		t.expectLocked("x", "after other branches were committed and aborted")
		t.commit(holder)
		t.expectFree("x", "3", "after Commit")
	}},
	{"Recover takes locks again", func(t *trial) {
		x := t.prepare("x", "1")
		y := t.prepare("y", "1")
		t.restart(x, y)
		t.expectLocked("x", "after Recover")
		t.expectLocked("y", "after Recover")
		t.commit(x)
		t.abort(y)
		t.expectFree("x", "1", "after Commit")
		t.expectFree("y", "", "after Abort")
	}},
	{"Recover skips what is applied", func(t *trial) {
		done := t.set("x", "1")
		open := t.prepare("x", "2")
		t.restart(done, open)
		t.commit(done)
		t.expectLocked("x", "after Recover and the older branch's Commit")
		t.commit(open)
		t.expectFree("x", "2", "after Commit")
	}},
	{"a crash before the vote is logged", func(t *trial) {
		b := t.prepare("x", "1")
		t.restart()
		if orphan, ok := t.listed(b); ok {
			t.abort(orphan)
		}
		t.expectFree("x", "", "of a branch that Recover was not given")
	}},
	{"two branches of one transaction", checkSiblings},
	{"concurrent branches", checkConcurrent},
	{"Forgetter", checkForgetter},
	{"Lister", checkLister},
	{"Holder", checkHolder},
	{"adoption after a crash", checkAdoption},
	{"adoption from a live member", beside(checkLiveAdoption)},
	{"two adopters at once", beside(checkRivalAdopters)},
	{"a sibling's start", beside(checkSiblingStart)},
	{"Disown", beside(checkDisown)},
}

// checkSiblings catches marks and locks that go by Tx instead of Key. A
// resource may refuse a second branch, but must not lose it.
func checkSiblings(t *trial) {
	x := t.write(t.begin(), "x", "1")
	y := t.write(t.sibling(x), "y", "1")
	if t.err != nil {
		return
	}
	vote := attempt(callTimeout, func(ctx context.Context) error {
		return errors.Join(t.resource.Prepare(ctx, x), t.resource.Prepare(ctx, y))
	})
	t.require(!errors.Is(vote, errHung), "Prepare: %w", vote)
	end := t.commit
	want := "1"
	if vote != nil {
		end = t.abort
		want = ""
	}
	end(x)
	end(y)
	t.expectFree("x", want, "of the first branch's value")
	t.expectFree("y", want, "of the second branch's value")
}

func checkConcurrent(t *trial) {
	var wg sync.WaitGroup
	forks := make([]trial, 4)
	for i := range forks {
		forks[i] = *t
		wg.Go(func() {
			t := &forks[i]
			name := fmt.Sprint("x", i)
			for _, value := range []string{"1", "2", "3"} {
				t.set(name, value)
				t.abort(t.prepare(name, "aborted"))
				t.expect(name, value, "after Commit and Abort")
			}
		})
	}
	wg.Wait()
	for _, f := range forks {
		t.err = cmp.Or(t.err, f.err)
		t.made = append(t.made, f.made...)
	}
}

func checkForgetter(t *trial) {
	if _, ok := t.resource.(commit.Forgetter); !ok {
		return
	}
	forget := func(keys ...string) {
		t.insist("Forget", func(ctx context.Context) error { return t.resource.(commit.Forgetter).Forget(ctx, keys) })
	}
	kept := t.set("x", "1")
	forgotten := t.set("x", "2")
	forget(forgotten.Key)
	forget(forgotten.Key, t.begin().Key)
	t.expect("x", "2", "after Forget")
	t.restart(kept)
	t.commit(kept)
	t.expectFree("x", "2", "after Commit came again for a key that was not forgotten")
}

// listed returns b as a sweep would find it, if the resource is a Lister that lists it.
func (t *trial) listed(b commit.Branch) (orphan commit.Branch, ok bool) {
	l, ok := t.resource.(commit.Lister)
	if !ok {
		return orphan, false
	}
	var keys []string
	t.insist("Prepared", func(ctx context.Context) (err error) {
		keys, err = l.Prepared(ctx)
		return err
	})
	own, _ := protocol.ParseKey(b.Key)
	for _, key := range []string{b.Key, earlyKey(own.Log, b.Tx)} {
		if t.err == nil && slices.Contains(keys, key) {
			return commit.Branch{Tx: b.Tx, Key: key}, true
		}
	}
	return orphan, false
}

func checkLister(t *trial) {
	if _, ok := t.resource.(commit.Lister); !ok {
		return
	}
	sweep := func(b commit.Branch, end func(commit.Branch)) {
		orphan, ok := t.listed(b)
		t.require(ok, "after a restart, Prepared does not list the prepared branch %s", b.Key)
		end(orphan)
		_, ok = t.listed(b)
		t.require(!ok, "Prepared still lists %s after its Commit or Abort", orphan.Key)
	}
	x := t.prepare("x", "1")
	y := t.prepare("y", "1")
	t.restart() // as with a new log, which knows of neither
	sweep(x, t.commit)
	sweep(y, t.abort)
	t.expectFree("x", "1", "after Commit with no payload")
	t.expectFree("y", "", "after Abort with no payload")
}

func checkHolder(t *trial) {
	h, ok := t.resource.(commit.Holder)
	if !ok {
		return
	}
	held := func(b commit.Branch) bool {
		var ids []commit.ID
		t.must("Held", func(context.Context) error { ids = h.Held(); return nil })
		return t.err == nil && slices.Contains(ids, b.Tx)
	}
	release := func(b commit.Branch) {
		t.must("Release", func(context.Context) error { h.Release(b.Tx); return nil })
	}
	release(t.begin())
	b := t.write(t.begin(), "x", "1")
	if held(b) {
		release(b)
	}
	t.require(!held(b), "Held lists a transaction after its Release")
	t.expectFree("x", "", "after the work was released")

	b = t.prepare("y", "1")
	t.require(!held(b), "Held lists a transaction whose work is prepared")
	release(b) // the node acts on a list that may be stale
	t.commit(b)
	t.expectFree("y", "1", "after a late Release and Commit")
}
