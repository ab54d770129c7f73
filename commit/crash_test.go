package commit_test

import (
	"context"
	"errors"
	"fmt"
	"strings"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"github.com/nbac/nbac/commit"
	"github.com/nbac/nbac/internal/protocol"
)

// A step is a message that the origin sends, or a write to its log. It gets one
// step further each time, until it lives to announce its floor.
func TestOriginDestroyedAtEveryStep(t *testing.T) {
	slow(t)
	t.Parallel()
	for _, participants := range []string{"ab", "bc", "abc"} {
		t.Run(participants, func(t *testing.T) {
			t.Parallel()
			eachMode(t, func(t *testing.T, mode func(*commit.Config)) {
				seen := make(map[bool]int)
				for steps, finished := 0, false; !finished && !t.Failed(); steps++ {
					t.Run(fmt.Sprint(steps), func(t *testing.T) {
						var committed bool
						committed, finished = destroyOrigin(t, start(t, "abc", mode), participants, steps)
						seen[committed]++
					})
				}
				if seen[true] == 0 || seen[false] == 0 {
					t.Errorf("%d runs committed and %d did not: want some of each", seen[true], seen[false])
				}
			})
		})
	}
}

func destroyOrigin(t *testing.T, c *cluster, participants string, steps int) (committed, finished bool) {
	var taken atomic.Int64
	var floor atomic.Bool
	died := make(chan struct{})
	die := sync.OnceFunc(func() { close(died) })
	dead := func() bool {
		if taken.Add(1) <= int64(steps) && !floor.Load() {
			return false
		}
		die()
		return true
	}
	c.Settle()
	c.sites["a"].dropIf(func(e *protocol.Envelope) bool {
		lost := dead()
		if !lost && e.Kind == protocol.Floor {
			floor.Store(true)
			die()
		}
		return lost
	})
	c.sites["a"].beforeWrite(func() error { return unless(!dead(), "the origin is dead") })
	tx := c.begin("a", participants)
	result := c.submit(tx)
	receive(t, died)
	c.Wipe("a")
	c.awaitSuspected("bc", "a") // by then they have read all that it sent
	c.awaitUnlocked("bc")

	survivors := strings.TrimPrefix(participants, "a")
	// A node that knows nothing says so with an error, since a cannot be asked.
	outcome, _ := c.Node("b").Outcome(bounded(t), tx.ID())
	if other, _ := c.Node("c").Outcome(bounded(t), tx.ID()); other != outcome && outcome != commit.Unknown {
		t.Fatalf("it is %v at b, and %v at c", outcome, other)
	}
	told := receive(t, result)
	committed = outcome == commit.Committed
	if committed {
		c.Outcome(tx.ID())
		c.expectApplied(tx.ID(), survivors, 1)
		must(t, unless(!errors.Is(told, commit.ErrAborted), "it committed, and the caller heard: %v", told))
	} else {
		c.expectApplied(tx.ID(), participants, 0)
		must(t, unless(told != nil, "it is %v, and the caller heard that it committed", outcome))
	}
	c.commit("b", "bc")
	return committed, floor.Load()
}

// load runs transactions from every node until it is stopped, and keeps what
// each caller was told.
type load struct {
	stop      func()
	committed atomic.Int64

	mu   sync.Mutex
	told map[commit.ID]error
}

func (c *cluster) startLoad(clients int, participants string) *load {
	ctx, cancel := context.WithCancel(c.t.Context())
	var wg sync.WaitGroup
	l := &load{told: make(map[commit.ID]error), stop: func() { cancel(); wg.Wait() }}
	c.t.Cleanup(l.stop)
	for i := range clients {
		wg.Go(func() {
			for ctx.Err() == nil {
				tx := c.begin(c.names[i%len(c.names)], participants)
				call, cancel := context.WithTimeout(c.t.Context(), patience)
				err := tx.Commit(call)
				cancel()
				l.mu.Lock()
				l.told[tx.ID()] = err
				l.mu.Unlock()
				if err == nil {
					l.committed.Add(1)
				} else {
					time.Sleep(5 * time.Millisecond) // a node that is down refuses at once
				}
			}
		})
	}
	return l
}

// advance waits for more commits.
func (l *load) advance(t *testing.T, count int64) {
	t.Helper()
	goal := l.committed.Load() + count
	eventually(t, func() error { return unless(l.committed.Load() >= goal, "the load makes no progress") })
}

// audit stops the load. Each transaction must then be applied once everywhere
// or nowhere, as its caller was told. It returns how many were told of doubt.
func (c *cluster) audit(l *load, participants string) (doubts int) {
	c.t.Helper()
	l.stop()
	c.awaitUnlocked(participants)
	c.awaitUnlocked(participants) // the later nodes may have had news for the earlier
	for id, err := range l.told {
		want := 0
		switch {
		case err == nil:
			want = 1
		case errors.Is(err, commit.ErrInDoubt):
			doubts++
			want = min(1, c.sites[participants[:1]].of(id).applied)
		case !errors.Is(err, commit.ErrAborted):
			c.t.Errorf("a caller heard neither of an abort nor of doubt: %v", err)
		}
		c.expectApplied(id, participants, want)
	}
	return doubts
}

func TestEveryNodeKilledAtOnce(t *testing.T) {
	eachMode(t, func(t *testing.T, mode func(*commit.Config)) {
		c := start(t, "abc", mode)
		l := c.startLoad(24, "abc")
		for range 5 {
			l.advance(t, 200/slowdown)
			c.Restart("a", "b", "c")
		}
		l.advance(t, 200/slowdown)
		if c.audit(l, "abc") == 0 {
			t.Error("no crash caught a transaction in flight")
		}
		c.awaitForgotten("abc")
	})
}

// The decision is not forced, so a power cut can leave only votes and
// acceptances on disk, or in one-write mode only votes.
func TestAcknowledgedCommitSurvivesLosingEveryUnsyncedTail(t *testing.T) {
	t.Parallel()
	eachMode(t, func(t *testing.T, mode func(*commit.Config)) {
		c := start(t, "abc", mode)
		for _, name := range c.names {
			c.sites[name].on("Commit", func(context.Context, commit.Branch) error { c.stallDisk(name); return nil })
		}
		id := c.commit("a", "abc")
		c.Crash("a", "b", "c")
		c.mend()
		for _, s := range c.sites {
			s.on("Commit", nil)
		}
		c.Restart("a", "b", "c")
		if got := c.Outcome(id); got != commit.Committed {
			t.Fatalf("an acknowledged commit is %v", got)
		}
		c.awaitUnlocked("abc")
		c.expectApplied(id, "abc", 1)
		for name, s := range c.sites {
			if got := s.of(id).commits; got != 2 {
				t.Errorf("node %s called Commit %d times: its log should have lost the first", name, got)
			}
		}
	})
}

func TestMinorityNeverDecidesAndCatchesUp(t *testing.T) {
	slow(t)
	t.Parallel()
	eachMode(t, func(t *testing.T, mode func(*commit.Config)) {
		for want, lost := range map[commit.Outcome]protocol.Kind{commit.Committed: protocol.Ask, commit.Aborted: protocol.Vote} {
			t.Run(want.String(), func(t *testing.T) {
				t.Parallel()
				c := start(t, "abc", mode)
				// a holds every Yes and has accepted Commit, but hears of no other
				// acceptance. The others have its Yes, or else do not.
				a := c.logOf("a")
				c.sites["a"].mute(protocol.Consensus, lost)
				for _, name := range []string{"b", "c"} {
					c.sites[name].dropIf(func(e *protocol.Envelope) bool {
						return e.To == a && e.Kind != protocol.Vote && e.Kind != protocol.Query
					})
				}
				tx := c.begin("a", "abc")
				result := c.submit(tx)
				c.awaitStatus("a", "every Yes", func(s commit.Status) bool {
					return s.Open == 1 && s.Transactions[0].Phase != commit.PhaseVoting
				})
				if want == commit.Committed {
					c.Outcome(tx.ID(), "b", "c")
				}
				c.Partition("a")
				c.mend()
				if got := c.Outcome(tx.ID(), "b", "c"); got != want {
					t.Fatalf("the majority says %v", got)
				}
				c.awaitUnlocked("bc")
				c.commit("b", "bc")

				c.awaitStatus("a", "the loss of its majority", func(s commit.Status) bool { return s.Tolerates < 0 })
				expectDoubt(t, tx.Decide(briefly(t)), context.DeadlineExceeded)
				expectOutcome(t, c.Node("a"), tx.ID(), commit.Pending)
				if h := c.sites["a"].of(tx.ID()); h.commits+h.aborts > 0 || c.sites["a"].unlocked() == nil {
					t.Fatalf("the minority acted: %+v", h)
				}
				expectAbort(t, c.begin("a", "aa").Commit(bounded(t)), commit.CauseUnavailable, "1 of 3 deciders")
				c.commit("a", "a") // needs nobody else

				c.Heal()
				if err := receive(t, result); (err == nil) != (want == commit.Committed) || errors.Is(err, commit.ErrInDoubt) {
					t.Fatalf("it is %v, and the caller heard: %v", want, err)
				}
				c.awaitUnlocked("a")
				c.awaitForgotten("abc")
			})
		}
	})
}

func TestTwoFaults(t *testing.T) {
	t.Parallel()
	c := start(t, "abcde", func(cfg *commit.Config) { cfg.Faults = 2 })
	if got := c.Node("a").Status().Tolerates; got != 2 {
		t.Errorf("five nodes tolerate %d", got)
	}
	c.sites["a"].mute(protocol.Vote, protocol.Consensus)
	tx := c.begin("a", "abc")
	c.submit(tx)
	c.awaitYes("bc")
	c.Wipe("a", "b")
	if got := c.Outcome(tx.ID()); got != commit.Aborted {
		t.Fatalf("without the origin's vote it is %v", got)
	}
	c.awaitUnlocked("c")
	c.commit("c", "cd")
	c.Crash("e")
	c.awaitSuspected("c", "e")
	expectAbort(t, c.begin("c", "cd").Commit(bounded(t)), commit.CauseUnavailable, "2 of 5 deciders")
}

func TestMixedOneWriteSettings(t *testing.T) {
	c := start(t, "abc", func(cfg *commit.Config) { cfg.OneWrite = cfg.Name == "a" })
	l := c.startLoad(12, "abc")
	for _, name := range c.names {
		l.advance(t, 100/slowdown)
		c.Restart(name)
	}
	l.advance(t, 100/slowdown)
	c.audit(l, "abc")
	c.awaitForgotten("abc")
}

// With the witness's disk stalled and b's acceptance lost, a decision takes the
// witness's unforced acceptance. Only the origin's setting may allow that.
func TestOriginSetsTheMode(t *testing.T) {
	t.Parallel()
	c := start(t, "abw", func(cfg *commit.Config) { cfg.OneWrite = cfg.Name != "b" })
	c.stallDisk("w")
	c.sites["b"].mute(protocol.Consensus)
	must(t, c.begin("a", "ab").Decide(bounded(t)))
	c.sites["b"].drop.Store(nil)
	c.sites["a"].mute(protocol.Consensus, protocol.Decided)
	expectDoubt(t, c.begin("b", "ab").Decide(briefly(t)), context.DeadlineExceeded)
}

func TestFailedWriteStopsTheNode(t *testing.T) {
	t.Parallel()
	c := start(t, "abc")
	b := c.Node("b")
	unsent := c.begin("b", "ab")
	must(t, b.Err())
	var leaked atomic.Bool
	c.sites["b"].dropIf(func(e *protocol.Envelope) bool {
		leaked.CompareAndSwap(false, e.Kind == protocol.Vote)
		return false
	})
	c.sites["b"].on("Prepare", func(context.Context, commit.Branch) error {
		c.sites["b"].beforeWrite(func() error { return syscall.ENOSPC })
		return nil
	})
	expectAbort(t, c.begin("a", "ab").Commit(bounded(t)), commit.CauseSuspected, `node "b"`)
	receive(t, b.Done())
	if leaked.Load() {
		t.Error("a vote left the node without being on disk")
	}
	for what, err := range map[string]error{
		"Err": b.Err(), "Ready": b.Ready(), "Close": b.Close(), "Drain": b.Drain(bounded(t)),
		"an unsent Tx": unsent.Commit(bounded(t)), "a new Tx": c.begin("b", "b").Commit(bounded(t)),
	} {
		if !errors.Is(err, syscall.ENOSPC) {
			t.Errorf("%s gives %v, want the cause", what, err)
		}
	}
	if c.sites["b"].logs.count("the node has stopped") != 1 {
		t.Error("it was not logged once")
	}
	c.mend()
	c.sites["b"].on("Prepare", nil)
	c.Restart("b")
	c.commit("a", "ab")
	c.awaitUnlocked("ab")
}

func TestFailedWriteLeavesItsCallerInDoubt(t *testing.T) {
	t.Parallel()
	c := start(t, "a")
	c.sites["a"].beforeWrite(func() error { return syscall.EIO })
	tx := c.begin("a", "a")
	expectDoubt(t, tx.Commit(bounded(t)), syscall.EIO)
	c.Crash("a")
	c.expectApplied(tx.ID(), "a", 0)
}

func TestHungDiskStopsTheNode(t *testing.T) {
	t.Parallel()
	c := start(t, "abw")
	c.commit("a", "ab")
	w := c.Node("w")
	c.stallDisk("w")
	c.commit("a", "ab")
	eventually(t, func() error {
		w.HangFor(1)
		return unless(w.Err() != nil, "the node runs on")
	})
	expectError(t, w.Err(), "write to the log has not ended")
	c.awaitSuspected("ab", "w")
	c.commit("a", "ab")
	c.Crash("w")
}
