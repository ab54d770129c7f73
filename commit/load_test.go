package commit_test

import (
	"bytes"
	"context"
	"errors"
	"runtime"
	"sync"
	"sync/atomic"
	"testing"

	"github.com/nbac/nbac/commit"
	"github.com/nbac/nbac/internal/protocol"
)

// These tests saturate the machine or measure the heap, so none is parallel.

// flood commits transactions on the resource that keeps nothing, and fails the
// test at any other result.
func (c *cluster) flood(origins, participants string, clients, count int, payload []byte) {
	c.t.Helper()
	var left atomic.Int64
	left.Store(int64(count))
	ctx := within(c.t, 4*patience)
	var wg sync.WaitGroup
	for i := range clients {
		node := c.Node(string(origins[i%len(origins)]))
		wg.Go(func() {
			for left.Add(-1) >= 0 {
				tx := node.Begin(ctx)
				for _, p := range participants {
					tx.Add(string(p), commit.NoOp, payload)
				}
				if err := tx.Commit(ctx); err != nil && left.Swap(-1<<40) > -1<<39 {
					c.t.Error(err)
				}
			}
		})
	}
	wg.Wait()
	if c.t.Failed() {
		c.t.FailNow()
	}
}

func TestNothingAbortsUnderSaturatingLoad(t *testing.T) {
	slow(t)
	for name, on := range map[string]bool{"default": false, "one-write": true} {
		t.Run(name, func(t *testing.T) {
			c := start(t, "abc", func(cfg *commit.Config) { cfg.OneWrite = on })
			c.flood("abc", "abc", 1024, 16_000/slowdown, make([]byte, 64))
			c.awaitForgotten("abc")
			for name, s := range c.sites {
				if s.logs.count("[WARN]")+s.logs.count("[ERROR]") > 0 {
					t.Errorf("node %s was not quiet", name)
				}
				if n := c.Node(name); n.Status().Counters.Suspicions > 0 || n.Tracked() > 0 {
					t.Errorf("node %s counts %+v, and still tracks %d things", name, n.Status().Counters, n.Tracked())
				}
			}
		})
	}
}

func TestLargestPayloads(t *testing.T) {
	slow(t)
	if slowdown > 1 {
		t.Skip("under the race detector, one copy of this size can stall heartbeats")
	}
	c := start(t, "abw", func(cfg *commit.Config) { cfg.VoteTimeout = patience })
	tx := c.Node("a").Begin(t.Context())
	payload := bytes.Repeat([]byte("0123456789abcdef"), 4<<20/16)
	for range protocol.MaxNodeBytes / len(payload) {
		tx.Add("b", "ledger", payload)
	}
	must(t, tx.Commit(bounded(t)))
	h := c.sites["b"].of(tx.ID())
	if h.applied != 12 || !bytes.Equal(h.prepared[11].Payload, payload) {
		t.Errorf("%d branches were applied, or a payload was changed", h.applied)
	}
}

func liveHeap() int64 {
	var m runtime.MemStats
	runtime.GC()
	runtime.ReadMemStats(&m)
	return int64(m.HeapAlloc)
}

func TestLogAndMemoryLevelOffWithAParticipantGone(t *testing.T) {
	slow(t)
	c := start(t, "abc")
	// c is lost with a branch that it never reports done.
	reached, _ := c.sites["c"].hold("Commit")
	stuck := c.begin("a", "abc")
	must(t, stuck.Decide(bounded(t)))
	receive(t, reached)
	c.Crash("c")
	c.awaitSuspected("ab", "c")

	const count, size = 12_000 / slowdown, 1 << 10 * slowdown
	round := func() (heap, file int64) {
		c.flood("ab", "ab", 128, count, make([]byte, size))
		c.awaitStatus("ab", "all but one record to go", func(s commit.Status) bool { return s.Open == 1 })
		return liveHeap(), max(c.Node("a").Status().LogFileBytes, c.Node("b").Status().LogFileBytes)
	}
	heap, file := round()
	round()
	laterHeap, laterFile := round()
	t.Logf("heap: %d then %d bytes; log file: %d then %d bytes", heap, laterHeap, file, laterFile)
	if laterHeap-heap > 2*count*64*slowdown {
		t.Errorf("the heap grew by %d bytes a transaction", (laterHeap-heap)/(2*count))
	}
	if laterFile-file > count*size {
		t.Errorf("the log file grew by more than half of what was written")
	}

	// The stuck transaction has come through every checkpoint.
	c.sites["c"].on("Commit", nil)
	c.Restart("a", "b", "c")
	c.awaitForgotten("abc")
	c.expectApplied(stuck.ID(), "abc", 1)
}

// An idle node notes its busy peers' positions, in records that force no write.
func TestUnforcedRecordsDoNotPileUp(t *testing.T) {
	t.Parallel()
	c := start(t, "a")
	c.Node("a").AppendUnforced(5 << 20)
	c.awaitStatus("a", "a checkpoint", func(s commit.Status) bool { return s.LogBytes < 1<<20 })
}

func TestCallersWaitPastTheLimitInFlight(t *testing.T) {
	t.Parallel()
	c := start(t, "abw", func(cfg *commit.Config) { cfg.Limits.InFlight, cfg.VoteTimeout = 2, patience })
	reached, release := c.sites["b"].hold("Prepare")
	results := []<-chan error{c.submit(c.begin("a", "ab")), c.submit(c.begin("a", "ab"))}
	receive(t, reached)
	receive(t, reached)

	impatient := c.begin("a", "ab")
	err := impatient.Commit(briefly(t))
	expectAbort(t, err, commit.CauseCancelled)
	if !errors.Is(err, context.DeadlineExceeded) || len(reached) > 0 {
		t.Errorf("it was sent, or the error hides the context's: %v", err)
	}
	c.commit("w", "a") // a's work for others is not gated
	results = append(results, c.submit(c.begin("a", "ab")))
	release()
	for _, r := range results {
		must(t, receive(t, r))
	}
	eventually(t, func() error { return unless(c.Node("a").Tracked() == 0, "a token or a Tx has leaked") })
}

func TestFullBacklogVotesNo(t *testing.T) {
	t.Parallel()
	for words, limits := range map[string]commit.Limits{"too many branches": {Backlog: 2}, "too many bytes": {BacklogBytes: 50}} {
		t.Run(words, func(t *testing.T) {
			t.Parallel()
			c := start(t, "abw", func(cfg *commit.Config) { cfg.Limits = limits })
			_, release := c.sites["b"].hold("Commit")
			must(t, c.begin("a", "b").Decide(bounded(t)))
			must(t, c.begin("a", "b").Decide(bounded(t)))
			abort := expectAbort(t, c.begin("a", "b").Commit(bounded(t)), commit.CauseUnavailable, words)
			if r := c.Node("b").Status().Resources[0]; r.Backlog != 2 || r.BacklogBytes != 36 || !abort.Temporary() {
				t.Errorf("the resource is %+v, and the abort %+v", r, abort)
			}
			release()
			c.Settle()
			c.commit("a", "b")
		})
	}
}
