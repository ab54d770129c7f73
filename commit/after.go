package commit

import (
	"context"
	"fmt"
	"runtime/debug"
	"time"

	"github.com/nbac/nbac/commit/internal/ambient"
	"github.com/nbac/nbac/internal/protocol"
)

// AfterCommit has f called once if the transaction that ctx carries commits. It is
// for what must not happen otherwise, such as dropping a cache's entry or sending
// mail. It works at the origin and at any called service. If ctx carries no
// transaction, f is called at once, before AfterCommit returns.
//
// Hooks run after this service's own branches have the outcome, in the order in
// which they were added, and in the background: Run may return first. Their context
// has the values of ctx, carries no transaction, and ends when the node stops. A
// panic in one is logged. [Node.Drain] waits for them.
//
// Each try has its own hooks. They are kept in memory, and die with the process.
// What must not be lost belongs in a job that is written inside the transaction.
func AfterCommit(ctx context.Context, f func(context.Context)) {
	if f != nil && ambient.From(ctx) == nil {
		f(Detach(ctx))
		return
	}
	addHook(ctx, protocol.Committed, f)
}

// AfterAbort is like [AfterCommit], but f is called if the try aborts, even if a
// later try commits. If ctx carries no transaction, f is never called.
func AfterAbort(ctx context.Context, f func(context.Context)) { addHook(ctx, protocol.Aborted, f) }

func addHook(ctx context.Context, after protocol.Outcome, f func(context.Context)) {
	part := ambient.From(ctx)
	if part != nil && f != nil {
		part.AddHook(ambient.Hook{After: after, Ctx: ambient.Lasting(ctx), Func: f})
	}
}

// noOp is the resource NoOp. It holds no data. A node that has hooks takes part in
// their transaction through it, and so hears the outcome.
type noOp struct{ hooks *ambient.HookTable }

var _ Holder = (*noOp)(nil)

func (r *noOp) Bind(site Site) { r.hooks = &ambient.HostOf(site).Hooks }

func (r *noOp) Recover(context.Context, []Branch) error { return nil }

func (r *noOp) Prepare(_ context.Context, b Branch) error {
	if len(b.Payload) == 0 {
		return nil
	}
	doom := r.hooks.Vote(b.Tx.String(), b.Payload)
	if doom != nil {
		return doom
	}
	return nil
}

func (r *noOp) Commit(_ context.Context, b Branch) error {
	r.hooks.Commit(b.Tx.String())
	return nil
}

func (r *noOp) Abort(_ context.Context, b Branch) error {
	r.hooks.Abort(b.Tx.String())
	return nil
}

func (r *noOp) Held() []ID {
	var ids []ID
	for _, tx := range r.hooks.Held() {
		id, _ := ParseID(tx) // A member wrote it.
		ids = append(ids, id)
	}
	return ids
}

func (r *noOp) Release(tx ID) { r.hooks.Release(tx.String()) }

// hookRunner runs the hooks of one node.
type hookRunner struct{ node *Node }

// Run starts a goroutine that Close does not wait for, so a hook may call Close.
func (h hookRunner) Run(tx string, hooks []ambient.Hook, done func()) {
	id, _ := ParseID(tx) // A member wrote it.
	go func() {
		defer done()
		if !h.awaitOwnBranches(id) {
			return
		}
		for _, hook := range hooks {
			h.call(id, hook)
		}
	}()
}

// Dropped is told of a hook that can never run.
func (h hookRunner) Dropped(tx string) {
	const late = "a hook that was added after its function or handler had returned is ignored"
	if h.node.misuses.fresh(late) {
		h.node.logger.Warn(late, "tx", tx)
	}
}

// awaitOwnBranches waits until the node's resources have a transaction's outcome.
// It reports false if the node stops before they have.
func (h hookRunner) awaitOwnBranches(id ID) bool {
	n := h.node
	for pause := 100 * time.Microsecond; ; pause = min(2*pause, 100*time.Millisecond) {
		applied := false
		n.loop.step(func() { applied = h.ownBranchesApplied(id) })
		if applied {
			return true
		}
		if !sleep(n.loop.ctx, pause) {
			return false
		}
	}
}

// ownBranchesApplied runs under the node's lock.
func (h hookRunner) ownBranchesApplied(id ID) bool {
	t, open := h.node.loop.core.Status().Transaction(id.id)
	if !open {
		return true
	}
	for i, m := range t.Desc.Members {
		if m.Log == h.node.loop.self.Log && t.Desc.Participates(i) {
			return t.Marks[i]&protocol.HasApplied != 0
		}
	}
	return true
}

func (h hookRunner) call(id ID, hook ambient.Hook) {
	n := h.node
	ctx, cancel := context.WithCancel(hook.Ctx)
	defer cancel()
	defer context.AfterFunc(n.loop.ctx, cancel)()
	defer func() {
		p := recover()
		if p != nil {
			n.logger.Error("a hook panicked", "tx", id.String(), "error", fmt.Sprint(p), "stack", string(debug.Stack()))
		}
	}()
	hook.Func(ctx)
}
