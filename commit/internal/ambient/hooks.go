package ambient

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"maps"
	"math/rand/v2"
	"slices"
	"sync"

	"github.com/nbac/nbac/internal/protocol"
)

// Hook is a function that waits for one outcome.
type Hook struct {
	After protocol.Outcome
	Ctx   context.Context
	Func  func(context.Context)
}

// HookTable holds a node's hooks until their transactions end.
//
// A node learns an outcome by taking part. So a part that adds a hook also adds a
// receipt for the node's NoOp resource, whose calls then come here. Parts are
// counted as a database counts them, so that the hooks of a request that a proxy
// repeated cannot run twice.
type HookTable struct {
	Runner HookRunner

	mu      sync.Mutex
	waiting map[string]*hookSet // By transaction.
	running int                 // The calls of Run that are not done.
}

// HookRunner is the node's side of a HookTable.
type HookRunner interface {
	// Run calls the hooks of a transaction that has ended, and must not wait for
	// them. It calls done when they have returned.
	Run(tx string, hooks []Hook, done func())

	// Dropped is told of a hook that came after its part had ended without any.
	// This node will not hear of that transaction's outcome.
	Dropped(tx string)
}

// hookSet is the hooks of one transaction at one node. The table's lock guards it.
type hookSet struct {
	tx      string
	receipt []byte // It is random, so that a set cannot stand in for one that was lost.
	parts   int    // How many parts have been given the receipt.
	hooks   []Hook
	voted   bool             // The node has voted Yes for the receipts.
	outcome protocol.Outcome // It is final once the set has left the table.
}

const (
	// hookMark starts a receipt. Any other payload for NoOp means nothing.
	hookMark = "\x00nbac-hooks-1"

	// maxHooks bounds the hooks of one transaction at one node.
	maxHooks = 100_000

	// maxHookSets bounds the transactions whose hooks wait or run at one node.
	maxHookSets = 100_000
)

var (
	errHooksLost    = errors.New("the hooks of a service were lost, to a restart or an expiry")
	errHooksTooLate = errors.New("a hook was added after its transaction had been submitted")
	errHooksPiledUp = fmt.Errorf("the hooks of %d transactions have not returned", maxHookSets)
	errTooManyHooks = fmt.Errorf("it has more than %d hooks at one service", maxHooks)
)

// AddHook has a function called if the part's transaction has the hook's outcome.
func (p *Part) AddHook(hook Hook) {
	table := &p.host.Hooks
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.hooks == nil && p.over {
		table.Runner.Dropped(p.tx)
		return
	}
	if p.hooks == nil {
		set, doom := table.join(p.tx)
		p.hooks = set
		if doom != nil {
			p.note(doom)
		} else {
			receipt := Item{Node: p.host.self.Name, Resource: protocol.NoOp, Payload: set.receipt}
			p.gather(Work{Tallies: []Tally{{receipt, 1}}})
		}
	}
	if hook.After == protocol.Committed && !p.over {
		p.wrote = true // If the handler fails after this, the hook must not run.
	}
	if !table.add(p.hooks, hook) {
		p.note(Permanent(errTooManyHooks))
	}
}

// join counts a part in its transaction's set. If that cannot be done, it returns
// a doom, and a set that has aborted.
func (t *HookTable) join(tx string) (*hookSet, *Doom) {
	t.mu.Lock()
	defer t.mu.Unlock()
	set := t.waiting[tx]
	aborted := &hookSet{tx: tx, outcome: protocol.Aborted}
	switch {
	case set != nil && set.voted:
		return aborted, TemporaryOf(KindUnavailable, errHooksTooLate)
	case set == nil && len(t.waiting)+t.running >= maxHookSets:
		return aborted, TemporaryOf(KindUnavailable, errHooksPiledUp)
	case set == nil:
		set = &hookSet{tx: tx, receipt: fmt.Appendf(nil, "%s%016x", hookMark, rand.Uint64())}
		if t.waiting == nil {
			t.waiting = make(map[string]*hookSet)
		}
		t.waiting[tx] = set
	}
	set.parts++
	return set, nil
}

// add reports false if the set is full.
func (t *HookTable) add(set *hookSet, hook Hook) bool {
	t.mu.Lock()
	defer t.mu.Unlock()
	if len(set.hooks) == maxHooks {
		return false
	}
	set.hooks = append(set.hooks, hook)
	if set.outcome.Final() {
		t.start(set)
	}
	return true
}

// start runs the hooks of a set that has its outcome, and empties it. It runs under the lock.
func (t *HookTable) start(set *hookSet) {
	due := slices.DeleteFunc(set.hooks, func(h Hook) bool { return h.After != set.outcome })
	set.hooks = nil
	if len(due) == 0 {
		return
	}
	t.running++
	t.Runner.Run(set.tx, due, func() {
		t.mu.Lock()
		defer t.mu.Unlock()
		t.running--
	})
}

// Vote returns a doom unless a NoOp branch's payload has a receipt from every
// part that added a hook here, or has nothing to do with hooks.
func (t *HookTable) Vote(tx string, payload []byte) *Doom {
	if !bytes.HasPrefix(payload, []byte(hookMark)) {
		return nil
	}
	t.mu.Lock()
	defer t.mu.Unlock()
	set := t.waiting[tx]
	if set == nil || !bytes.HasPrefix(payload, set.receipt) {
		return TemporaryOf(KindUnavailable, errHooksLost)
	}
	reported := bytes.Count(payload, set.receipt)
	if reported != set.parts {
		return TemporaryOf(KindLostAnswer, fmt.Errorf("%d calls added hooks here, and the answers of %d reached the origin: "+
			"a proxy may have repeated a request", set.parts, reported))
	}
	set.voted = true
	return nil
}

// Commit runs the hooks of a transaction that has committed. Those that were not
// voted for belong to a call that is no part of it, and are left to Release.
func (t *HookTable) Commit(tx string) {
	t.end(tx, protocol.Committed, func(set *hookSet) bool { return set.voted })
}

// Abort runs the hooks of a transaction that has aborted.
func (t *HookTable) Abort(tx string) {
	t.end(tx, protocol.Aborted, func(*hookSet) bool { return true })
}

// Release aborts a set that has not been voted for. That is safe at any time,
// since the vote would then be No.
func (t *HookTable) Release(tx string) {
	t.end(tx, protocol.Aborted, func(set *hookSet) bool { return !set.voted })
}

func (t *HookTable) end(tx string, outcome protocol.Outcome, applies func(*hookSet) bool) {
	t.mu.Lock()
	defer t.mu.Unlock()
	set := t.waiting[tx]
	if set == nil || !applies(set) {
		return
	}
	delete(t.waiting, tx)
	set.outcome = outcome
	t.start(set)
}

// Held returns the transactions whose hooks have not been voted for.
func (t *HookTable) Held() []string {
	t.mu.Lock()
	defer t.mu.Unlock()
	return slices.DeleteFunc(slices.Collect(maps.Keys(t.waiting)), func(tx string) bool { return t.waiting[tx].voted })
}

// Unfinished counts the transactions whose hooks wait or run.
func (t *HookTable) Unfinished() int {
	t.mu.Lock()
	defer t.mu.Unlock()
	return len(t.waiting) + t.running
}
