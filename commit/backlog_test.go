package commit_test

import (
	"context"
	"errors"
	"slices"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/nbac/nbac/commit"
	"github.com/nbac/nbac/internal/protocol"
	"github.com/nbac/nbac/internal/protocol/pace"
)

// Stuck transactions alternate with healthy ones, which gives the floor the most gaps.
func TestABacklogCostsNoMoreAsItGrows(t *testing.T) {
	slow(t)
	t.Parallel()
	const stuck, clients = 10_000, 200
	c := start(t, "abw", func(cfg *commit.Config) { cfg.VoteTimeout = patience })
	a := c.Node("a")
	var tries, flaky atomic.Int64
	jam := func(payloads ...string) {
		c.sites["b"].on("Commit", func(_ context.Context, b commit.Branch) error {
			if p := string(b.Payload); slices.Contains(payloads, p) || p == "flaky" && flaky.Add(-1) >= 0 {
				tries.Add(1)
				return errors.New("jammed")
			}
			return nil
		})
	}
	begin := func(payload string) *commit.Tx {
		tx := a.Begin(t.Context())
		tx.Add("b", "ledger", []byte(payload))
		return tx
	}
	jam("stuck", "bad")
	must(t, begin("bad").Decide(bounded(t)))
	var wg sync.WaitGroup
	for range clients {
		wg.Go(func() {
			for range stuck / clients {
				first, second := begin("stuck"), begin("healthy")
				if err := errors.Join(first.Decide(bounded(t)), second.Decide(bounded(t))); err != nil {
					t.Error(err)
				}
			}
		})
	}
	wg.Wait()
	c.awaitStatus("ab", "only the stuck", func(s commit.Status) bool { return s.Open == stuck+1 })

	// One that fails by chance passes them all. Its rests outlast those of the last to get stuck.
	flaky.Store(2)
	must(t, begin("flaky").Commit(bounded(t)))
	c.awaitStatus("ab", "only the stuck", func(s commit.Status) bool { return s.Open == stuck+1 })

	const healthy = 20
	var floors atomic.Int64
	c.sites["a"].dropIf(func(e *protocol.Envelope) bool {
		if e.Kind == protocol.Floor {
			floors.Add(int64(len(e.AppendTo(nil))))
		}
		return false
	})
	began, tried, before := time.Now(), tries.Load(), a.Status()
	for range healthy {
		must(t, begin("healthy").Commit(bounded(t)))
		c.awaitStatus("a", "its floor", func(s commit.Status) bool { return s.Open == stuck+1 })
	}
	// The whole floor takes two bytes for each gap.
	if after := a.Status(); after.LogBytes-before.LogBytes > healthy*stuck/10 {
		t.Errorf("%d transactions took the log from %d bytes to %d", healthy, before.LogBytes, after.LogBytes)
	}
	eventually(t, func() error { return unless(floors.Load() > 0, "no floor has been sent") })
	if sent := floors.Load(); sent > healthy*stuck/10 {
		t.Errorf("%d transactions sent %d bytes of floor", healthy, sent)
	}
	// A slow machine only lowers the rate.
	if got, most := tries.Load()-tried, pace.Burst*(2+int64(time.Since(began)/time.Second)); got > most {
		t.Errorf("the resource got %d calls, want at most %d", got, most)
	}

	jam("bad")
	c.awaitStatus("abw", "only the bad one", func(s commit.Status) bool { return s.Open == 1 })
}
