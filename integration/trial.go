package integration

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"os"
	"runtime/debug"
	"sync/atomic"
	"time"

	"github.com/hashicorp/go-hclog"

	"github.com/nbac/nbac/commit"
	"github.com/nbac/nbac/internal/protocol"
)

// trial plays a node's part in one check. After its first failure its methods
// do nothing, so a check reads as a plain script.
type trial struct {
	subject  Subject[commit.Resource]
	*replica // the one that calls go to
	replicas []*replica
	boot     uint64
	seq      *atomic.Uint64
	made     []commit.Branch
	err      error
}

// replica is a member's use of the subject.
type replica struct {
	dir      string
	log      uint64
	resource commit.Resource // nil while it is closed
}

func try(s Subject[commit.Resource], check func(*trial)) error {
	t := &trial{subject: s, boot: rand.Uint64(), seq: new(atomic.Uint64)}
	t.addReplica()
	if t.err == nil {
		check(t)
	}
	failure := t.err
	undo := failure != nil && !errors.Is(failure, errHung)
	for _, t.replica = range t.replicas {
		for i := 0; undo && t.resource != nil && i < len(t.made); i++ { // leave nothing prepared in an external database
			t.err = nil
			t.must("Abort", func(ctx context.Context) error { return t.resource.Abort(ctx, t.made[i]) })
		}
		t.err = nil
		t.close()
		failure = cmp.Or(failure, t.err, os.RemoveAll(t.dir))
	}
	return failure
}

// addReplica opens the subject on an empty directory, and turns to it.
func (t *trial) addReplica() *replica {
	dir, err := os.MkdirTemp("", "nbac-conformance-")
	t.replica = &replica{dir: dir, log: rand.Uint64()}
	t.err = cmp.Or(t.err, err)
	t.replicas = append(t.replicas, t.replica)
	t.restart()
	return t.replica
}

var errHung = errors.New("hangs")

// bounded gives up on a call that hangs, and turns a panic into an error.
func bounded(what string, call func() error) error {
	done := make(chan error, 1)
	go func() {
		defer func() {
			p := recover()
			if p != nil {
				done <- fmt.Errorf("panic: %v\n%s", p, debug.Stack())
			}
		}()
		done <- call()
	}()
	select {
	case err := <-done:
		return err
	case <-time.After(patience):
		return fmt.Errorf("%s %w: it must return soon after its context ends", what, errHung)
	}
}

// attempt makes one call, whose context ends after a time.
func attempt(timeout time.Duration, call func(context.Context) error) error {
	ctx, cancel := context.WithTimeout(context.Background(), timeout)
	defer cancel()
	return bounded("the call", func() error { return call(ctx) })
}

// How long a call is given to succeed, and to show that it waits for a lock.
const (
	callTimeout = patience / 3
	lockTimeout = 100 * time.Millisecond
)

// must makes a call that has to succeed.
func (t *trial) must(what string, call func(context.Context) error) {
	if t.err != nil {
		return
	}
	if err := attempt(callTimeout, call); err != nil {
		t.err = fmt.Errorf("%s: %w", what, err)
	}
}

// insist is must for the calls that a node retries.
func (t *trial) insist(what string, call func(context.Context) error) {
	const tries = 8
	t.must(what, func(ctx context.Context) error {
		err := call(ctx)
		for i := 1; i < tries && err != nil && ctx.Err() == nil; i++ {
			time.Sleep(5 * time.Millisecond << i)
			err = call(ctx)
		}
		return err
	})
}

func (t *trial) require(ok bool, format string, args ...any) {
	if t.err == nil && !ok {
		t.err = fmt.Errorf(format, args...)
	}
}

func (t *trial) close() {
	r := t.resource
	if r != nil && t.err == nil {
		t.resource = nil
		t.must("Close", func(context.Context) error { return closeResource(r) })
	}
}

// restart replaces the resource, and tells the new one which branches are open.
func (t *trial) restart(open ...commit.Branch) {
	t.close()
	var r commit.Resource
	t.must("Open", func(context.Context) (err error) {
		r, err = t.subject.Open(t.dir)
		return err
	})
	if t.err == nil {
		t.resource = r
	}
	if h, ok := t.resource.(commit.Holder); ok {
		log := t.log
		site := commit.Site{Node: "conformance", Resource: "subject", Logger: hclog.NewNullLogger(), Key: func(tx commit.ID) string { return earlyKey(log, tx) }}
		t.must("Bind", func(context.Context) error { h.Bind(site); return nil })
	}
	t.insist("Recover", func(ctx context.Context) error { return r.Recover(ctx, open) })
}

// earlyKey is Site.Key.
func earlyKey(log uint64, tx commit.ID) string {
	id, _ := protocol.ParseID(tx.String())
	return protocol.Key{Log: log, Tx: id, Branch: protocol.MaxBranches - 1}.String()
}

// qualify makes a name that no other trial uses.
func (t *trial) qualify(name string) string { return fmt.Sprintf("%s-%x", name, t.boot) }

// begin returns the first branch of a new transaction, with no work done for it.
func (t *trial) begin() commit.Branch {
	return t.branch(protocol.ID{Boot: t.boot, Seq: t.seq.Add(1)}, 0)
}

// sibling returns another branch of b's transaction.
func (t *trial) sibling(b commit.Branch) commit.Branch {
	k, _ := protocol.ParseKey(b.Key)
	return t.branch(k.Tx, k.Branch+1)
}

func (t *trial) branch(id protocol.ID, index int) commit.Branch {
	tx, _ := commit.ParseID(id.String())
	b := commit.Branch{Tx: tx, Key: protocol.Key{Log: t.log, Tx: id, Branch: index}.String()}
	t.made = append(t.made, b)
	return b
}

// write does all that comes before Prepare.
func (t *trial) write(b commit.Branch, name, value string) commit.Branch {
	var payload []byte
	t.must("Write", func(ctx context.Context) (err error) {
		payload, err = t.subject.Write(ctx, t.resource, b.Tx, t.qualify(name), value)
		return err
	})
	if t.err == nil {
		b.Payload = payload
	}
	return b
}

// prepare returns a new branch that has voted Yes.
func (t *trial) prepare(name, value string) commit.Branch {
	b := t.write(t.begin(), name, value)
	t.must("Prepare of a value that no open branch writes", func(ctx context.Context) error { return t.resource.Prepare(ctx, b) })
	return b
}

func (t *trial) commit(b commit.Branch) {
	t.insist("Commit", func(ctx context.Context) error { return t.resource.Commit(ctx, b) })
}

func (t *trial) abort(b commit.Branch) {
	t.insist("Abort", func(ctx context.Context) error { return t.resource.Abort(ctx, b) })
}

// set commits a new branch and returns it.
func (t *trial) set(name, value string) commit.Branch {
	b := t.prepare(name, value)
	t.commit(b)
	return b
}

func (t *trial) expect(name, want, when string) {
	t.must("Read "+when, func(ctx context.Context) error {
		got, err := t.subject.Read(ctx, t.resource, t.qualify(name))
		if err == nil && got != want {
			err = fmt.Errorf("got %q, want %q", got, want)
		}
		return err
	})
}

// expectFree checks a value, and that it can be written again.
func (t *trial) expectFree(name, want, when string) {
	t.expect(name, want, when)
	t.set(name, "free")
	t.expect(name, "free", "after a later Commit")
}

// expectLocked checks that a rival gets no Yes, and aborts it as a node would.
func (t *trial) expectLocked(name, when string) {
	if t.subject.Unlocked || t.err != nil {
		return
	}
	rival := t.begin()
	err := attempt(lockTimeout, func(ctx context.Context) (err error) {
		b := rival
		b.Payload, err = t.subject.Write(ctx, t.resource, b.Tx, t.qualify(name), "rival")
		if err != nil {
			return err
		}
		return t.resource.Prepare(ctx, b)
	})
	t.require(!errors.Is(err, errHung), "waiting for a lock: %w", err)
	t.require(err != nil, "%s, a second branch that writes the same value got a Yes", when)
	t.abort(rival)
}

// bare is b as a node gives it when it holds no Yes for it.
func bare(b commit.Branch) commit.Branch {
	b.Payload = nil
	return b
}
