package integration

import (
	"cmp"
	"context"
	"errors"
	"math/rand/v2"
	"reflect"
	"sync"

	"github.com/nbac/nbac/commit"
	"github.com/nbac/nbac/internal/protocol/txn"
)

// The checks of commit.Adoptable. A lost member may be dead, or only slow.

func (t *trial) adoptable() bool {
	_, ok := t.resource.(commit.Adoptable)
	return ok
}

func (t *trial) disown(log uint64) {
	t.insist("Disown", func(ctx context.Context) error { return t.resource.(commit.Adoptable).Disown(ctx, txn.KeyPrefix(log)) })
}

// find returns another member's prepared branch as an adopter is given it.
func (t *trial) find(b commit.Branch, when string) commit.Branch {
	found, ok := t.listed(b)
	t.require(ok, "%s, Prepared does not list another member's prepared branch %s", when, b.Key)
	return found
}

// adopt ends another member's branch, twice, as two deciders may have it do.
func (t *trial) adopt(b commit.Branch, end func(commit.Branch), when string) {
	found := t.find(b, when)
	end(found)
	_, ok := t.listed(b)
	t.require(!ok, "Prepared still lists %s after an adopter's Commit or Abort", found.Key)
	end(found)
}

// checkAdoption keeps the directory, in which a Subject may have its database.
func checkAdoption(t *trial) {
	if !t.adoptable() {
		t.require(!t.subject.Stateless, "%T is not a commit.Adoptable, so no stateless member can have it", t.resource)
		return
	}
	x := t.prepare("x", "1")
	y := t.prepare("y", "1")
	lost := t.log
	never := t.begin()
	t.close()
	t.log = rand.Uint64()
	t.restart()
	t.disown(lost)
	t.commit(never)
	t.abort(never)
	t.expectLocked("x", "at a new member")
	t.adopt(x, t.commit, "after a crash and Disown")
	t.adopt(y, t.abort, "after a crash and Disown")
	t.expectFree("x", "1", "after an adopter's Commit")
	t.expectFree("y", "", "after an adopter's Abort")
}

// beside makes a check that has two replicas open on one database. It starts at the owner.
func beside(check func(t *trial, owner, sibling *replica)) func(*trial) {
	return func(t *trial) {
		if !t.adoptable() {
			return
		}
		t.set("shared", "1")
		if t.err != nil {
			return
		}
		owner := t.replica
		sibling := t.addReplica()
		t.expect("shared", "1", "at a replica that was opened on another directory")
		same := reflect.ValueOf(owner.resource).Comparable() && owner.resource == sibling.resource
		if same {
			sibling.resource = nil // to be closed once
			t.require(false, "Open returned the same resource for two replicas")
		}
		t.replica = owner
		switch {
		case t.err == nil:
			check(t, owner, sibling)
		case !t.subject.Stateless && !errors.Is(t.err, errHung):
			t.err = nil
		}
	}
}

func checkLiveAdoption(t *trial, owner, sibling *replica) {
	x := t.prepare("x", "1")
	y := t.prepare("y", "1")
	t.replica = sibling
	t.find(x, "once Prepare has returned")
	t.disown(owner.log)
	t.adopt(x, t.commit, "after Disown")
	t.adopt(y, t.abort, "after Disown")
	t.expectFree("x", "1", "after an adopter's Commit")
	t.expectFree("y", "", "after an adopter's Abort")
	held := t.prepare("y", "2")

	t.replica = owner // which wakes, and learns the outcomes
	t.commit(x)
	t.abort(y)
	t.replica = sibling
	t.expect("x", "free", "after the owner's own Commit came behind the adopter's")
	t.expectLocked("y", "after the owner's own Abort came behind the adopter's")
	t.commit(held)
	t.expect("y", "2", "after Commit")
}

func checkRivalAdopters(t *trial, owner, sibling *replica) {
	b := t.prepare("x", "1")
	t.replica = sibling
	t.disown(owner.log)
	found := t.find(b, "after Disown")
	t.addReplica()
	first := *t
	second := *t
	first.replica = sibling
	var wg sync.WaitGroup
	wg.Go(func() { first.commit(found) })
	wg.Go(func() { second.commit(found) })
	wg.Wait()
	t.err = cmp.Or(first.err, second.err)
	t.expectFree("x", "1", "after two adopters' Commits")
}

// checkSiblingStart catches a Recover that takes the whole database for its own.
func checkSiblingStart(t *trial, owner, sibling *replica) {
	x := t.prepare("x", "1")
	y := t.write(t.begin(), "y", "1")
	t.replica = sibling
	t.restart()
	t.replica = owner
	t.must("Prepare of work that was begun before a sibling started", func(ctx context.Context) error { return t.resource.Prepare(ctx, y) })
	t.commit(x)
	t.commit(y)
	t.expectFree("x", "1", "of a branch that was prepared before a sibling started")
	t.expectFree("y", "1", "of a branch that was begun before a sibling started")
}

func checkDisown(t *trial, owner, sibling *replica) {
	spared := t.write(t.begin(), "x", "1")
	t.replica = sibling
	t.disown(rand.Uint64())
	t.replica = owner
	t.must("Prepare after another member was disowned", func(ctx context.Context) error { return t.resource.Prepare(ctx, spared) })
	t.commit(spared)

	// Disown need not reach the work. But work that it has ended must get no Yes.
	b := t.write(t.begin(), "y", "1")
	t.replica = sibling
	t.disown(owner.log)
	t.replica = owner
	if t.err != nil {
		return
	}
	vote := attempt(callTimeout, func(ctx context.Context) error { return t.resource.Prepare(ctx, b) })
	t.require(!errors.Is(vote, errHung), "Prepare: %w", vote)
	end := t.commit
	want := "1"
	if vote != nil {
		end = t.abort
		want = ""
	}
	end(b)
	t.replica = sibling
	t.expectFree("y", want, "after Disown, and the outcome that the owner's vote allowed")
}
