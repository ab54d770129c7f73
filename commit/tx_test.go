package commit_test

import (
	"context"
	"errors"
	"fmt"
	"regexp"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/nbac/nbac/commit"
	"github.com/nbac/nbac/internal/protocol"
)

func TestBranchesReachTheirResources(t *testing.T) {
	t.Parallel()
	second := newLedger(t)
	c := start(t, "abw", func(cfg *commit.Config) {
		if cfg.Name == "b" {
			cfg.Resources["second"] = second
		}
	})
	tx := c.Node("w").Begin(t.Context())
	payload := []byte("one")
	tx.Add("a", "ledger", payload)
	copy(payload, "two") // Add has copied it
	tx.Add("b", "ledger", payload)
	tx.Add("b", "ledger", nil)
	tx.Add("b", "second", []byte("three"))
	tx.Add("w", commit.NoOp, nil)
	must(t, tx.Commit(bounded(t)))
	tx.Add("a", "ledger", []byte("too late"))
	must(t, tx.Commit(bounded(t)))
	if logs := &c.sites["w"].logs; logs.count("begin a new Tx") != 1 {
		t.Errorf("the late branch was not logged once: %s", logs)
	}

	keys, payloads := make(map[string]bool), make(map[string]string)
	for name, l := range map[string]*ledger{"a": c.sites["a"].ledger, "b": c.sites["b"].ledger, "second": second} {
		h := l.of(tx.ID())
		for _, b := range h.prepared {
			keys[b.Key] = true
			payloads[name] += string(b.Payload)
			if !regexp.MustCompile(`^nbac-[a-z0-9-]{1,59}$`).MatchString(b.Key) || h.applied != len(h.prepared) {
				t.Errorf("%s has the key %q, and %+v", name, b.Key, h)
			}
		}
	}
	if got := fmt.Sprint(len(keys), payloads); got != "4 map[a:one b:two second:three]" {
		t.Errorf("got %s", got)
	}
	if key := c.sites["a"].of(tx.ID()).prepared[0].Key; !strings.Contains(key, c.Node("a").Status().Self.Log) {
		t.Errorf("the key %q does not bear the log identity", key)
	}
}

func TestOneNoAbortsEveryBranch(t *testing.T) {
	t.Parallel()
	c := start(t, "abc")
	tx := c.begin("a", "abc")
	tx.Add("b", "ledger", []byte("no"))
	got := expectAbort(t, tx.Commit(bounded(t)), commit.CauseRefused, `node "b": resource "ledger": voted No: the ledger says no`)
	if got.Tx != tx.ID() || got.Node != "b" || got.Resource != "ledger" || got.Reason != "the ledger says no" || got.Temporary() {
		t.Errorf("got %+v", got)
	}
	expectAbort(t, tx.Wait(bounded(t)), commit.CauseRefused)
	must(t, tx.Abort())
	c.awaitUnlocked("abc")
	c.expectApplied(tx.ID(), "abc", 0)
}

func TestCommitWaitsForApplyAndDecideDoesNot(t *testing.T) {
	t.Parallel()
	c := start(t, "abw")
	reached, release := c.sites["b"].hold("Commit")
	tx := c.begin("a", "ab")
	result := c.submit(tx)
	must(t, tx.Decide(bounded(t)))
	receive(t, reached)
	must(t, tx.Commit(briefly(t))) // decided, so nil although the context ends
	if err := tx.Abort(); !errors.Is(err, commit.ErrCommitted) {
		t.Errorf("Abort gives %v", err)
	}
	if len(result) > 0 {
		t.Fatal("Commit returned before b had applied")
	}
	release()
	must(t, receive(t, result))
	c.expectApplied(tx.ID(), "ab", 1)
}

func TestWaitOutlastsAParticipantThatCommitDoesNot(t *testing.T) {
	t.Parallel()
	c := start(t, "abw")
	reached, release := c.sites["b"].hold("Commit")
	tx := c.begin("a", "ab")
	expectDoubt(t, tx.Wait(briefly(t)), context.DeadlineExceeded) // it does not submit
	result := c.submit(tx)
	receive(t, reached)
	c.Crash("b")
	must(t, receive(t, result))
	err := tx.Wait(briefly(t))
	if !errors.Is(err, context.DeadlineExceeded) || errors.Is(err, commit.ErrAborted) || errors.Is(err, commit.ErrInDoubt) {
		t.Fatalf("with b down, Wait gives %v", err)
	}
	release()
	c.Restart("b")
	must(t, tx.Wait(bounded(t)))
	c.expectApplied(tx.ID(), "ab", 1)
}

func TestWaysToEndBeforeSubmitting(t *testing.T) {
	t.Parallel()
	c := start(t, "abw", func(cfg *commit.Config) {
		if cfg.Name == "w" {
			cfg.TxExpiry = time.Millisecond
		}
	})
	ended, cancel := context.WithCancel(t.Context())
	cancel()

	aborted := c.begin("a", "ab")
	must(t, aborted.Abort())
	must(t, aborted.Abort())
	expectAbort(t, aborted.Commit(bounded(t)), commit.CauseCancelled, "its caller aborted it")
	c.awaitForgotten("ab")
	for _, name := range []string{"a", "b"} {
		if h := c.sites[name].of(aborted.ID()); h.aborts != 1 || len(h.prepared) > 0 {
			t.Errorf("%s should have had one Abort and no Prepare: %+v", name, h)
		}
	}
	expectAbort(t, c.begin("a", "ab", commit.WithExpiry(time.Millisecond)).Wait(bounded(t)), commit.CauseCancelled, "expired")
	expectAbort(t, c.begin("w", "ab").Wait(bounded(t)), commit.CauseCancelled, "expired")
	for _, err := range []error{c.Node("a").Begin(ended).Wait(bounded(t)), c.begin("a", "ab").Commit(ended)} {
		expectAbort(t, err, commit.CauseCancelled)
		if !errors.Is(err, context.Canceled) {
			t.Errorf("%v hides the context's error", err)
		}
	}
	expectOutcome(t, c.Node("w"), aborted.ID(), commit.Aborted)
}

func TestSubmittedTxOutlivesItsBeginContext(t *testing.T) {
	t.Parallel()
	c := start(t, "abw")
	ctx, cancel := context.WithCancel(t.Context())
	tx := c.Node("a").Begin(ctx)
	tx.Add("b", "ledger", nil)
	c.sites["b"].on("Prepare", func(context.Context, commit.Branch) error { cancel(); return nil })
	must(t, tx.Commit(bounded(t)))
}

func TestFirstOfSubmitAbortAndExpiryWins(t *testing.T) {
	slow(t)
	t.Parallel()
	c := start(t, "abw")
	committed := make(map[commit.ID]bool)
	for i := range 240 / slowdown {
		ctx := bounded(t)
		begun, cancel := context.WithCancel(ctx)
		tx := c.Node("a").Begin(begun, commit.WithExpiry(time.Duration(1+i*i*i)*time.Microsecond))
		tx.Add("b", "ledger", nil)
		var told [3]error
		var abort error
		racers := []func(){
			func() { told[0] = tx.Commit(ctx) }, func() { told[1] = tx.Decide(ctx) }, func() { told[2] = tx.Wait(ctx) },
			func() { abort = tx.Abort() }, cancel, func() { tx.Add("a", commit.NoOp, nil) },
		}
		var wg sync.WaitGroup
		for j := range racers {
			wg.Go(racers[(i+j)%len(racers)])
		}
		wg.Wait()
		won := told[0] == nil
		for _, err := range told {
			if (err == nil) != won || !won && !errors.Is(err, commit.ErrAborted) {
				t.Fatalf("callers were told %v", told)
			}
		}
		if won && abort == nil || !won && errors.Is(abort, commit.ErrCommitted) {
			t.Fatalf("Abort gave %v, and Commit %v", abort, told[0])
		}
		committed[tx.ID()] = won
	}
	c.awaitForgotten("abw")
	wins := make(map[bool]int)
	for id, won := range committed {
		wins[won]++
		if h := c.sites["b"].of(id); (h.applied == 1) != won || (len(h.prepared) == 1) != won {
			t.Errorf("%v: committed is %v, and b saw %+v", id, won, h)
		}
	}
	if len(wins) != 2 || c.Node("a").Tracked() > 0 {
		t.Errorf("the race went %v, and the node still tracks %d things", wins, c.Node("a").Tracked())
	}
}

func TestMistakesAreNamedAndPrepareNothing(t *testing.T) {
	t.Parallel()
	c := start(t, "abw", func(cfg *commit.Config) { cfg.Limits.Branches = 16 })
	big := make([]byte, 4<<20+1)
	add := func(node, resource string, payload []byte, times int) func(*commit.Tx) {
		return func(tx *commit.Tx) {
			for range times {
				tx.Add(node, resource, payload)
			}
		}
	}
	for _, m := range []struct {
		cause commit.Cause
		words string
		make  func(*commit.Tx)
	}{
		{commit.CauseInvalid, "4194305 bytes, over the 4194304 of Limits.Payload", add("b", "ledger", big, 1)},
		{commit.CauseInvalid, "over the limit of 50331648 for one node", add("b", "ledger", big[1:], 13)},
		{commit.CauseInvalid, "16 branches of Limits.Branches", add("b", "ledger", nil, 16)},
		{commit.CauseInvalid, "129 bytes long, over the limit of 128", add(strings.Repeat("n", 129), "ledger", nil, 1)},
		{commit.CauseInvalid, "a resource's name is empty", add("b", "", nil, 1)},
		{commit.CauseInvalid, "without control characters", add("b\n", "ledger", nil, 1)},
		{commit.CauseInvalid, "receipt of another transaction", func(tx *commit.Tx) { tx.AddReceipt(commit.Receipt{Node: "b", Resource: "ledger"}) }},
		{commit.CauseUnknownResource, `node "a": resource "nope"`, add("a", "nope", nil, 1)},
	} {
		tx := c.begin("a", "a")
		m.make(tx)
		abort := expectAbort(t, tx.Commit(bounded(t)), m.cause, m.words)
		if abort.Temporary() || len(c.sites["a"].of(tx.ID()).prepared) > 0 {
			t.Errorf("%q is temporary, or a branch was prepared", m.words)
		}
	}
	for _, bad := range []commit.TxOption{commit.WithExpiry(0), commit.WithVoteTimeout(-1), commit.WithVoteTimeout(1 << 62)} {
		expectAbort(t, c.begin("a", "ab", bad).Commit(bounded(t)), commit.CauseInvalid, "must be positive")
	}
	expectAbort(t, c.begin("a", "aw").Commit(bounded(t)), commit.CauseUnknownResource, `node "w": resource "ledger"`)
	expectAbort(t, c.begin("a", "az", commit.WithVoteTimeout(time.Millisecond)).Commit(bounded(t)), commit.CauseUnknownNode, `node "z"`)
	c.awaitUnlocked("ab")
	must(t, c.begin("a", strings.Repeat("ab", 8)).Commit(bounded(t)))
}

func TestReceiptsOfAResourceFormOneBranch(t *testing.T) {
	t.Parallel()
	c := start(t, "abw", func(cfg *commit.Config) { cfg.Limits = commit.Limits{Branches: 2, Payload: 4} })
	withReceipts := func(payloads ...string) *commit.Tx {
		tx := c.Node("a").Begin(t.Context())
		tx.Add("b", "ledger", []byte("own"))
		for _, p := range payloads {
			tx.AddReceipt(commit.Receipt{Tx: tx.ID(), Node: "b", Resource: "ledger", Payload: []byte(p)})
		}
		return tx
	}
	tx := withReceipts("12", "3", "4")
	must(t, tx.Commit(bounded(t)))
	tx.AddReceipt(commit.Receipt{Tx: tx.ID(), Node: "b", Resource: "ledger"}) // too late, and harmless
	got := make(map[string]bool)
	for _, b := range c.sites["b"].of(tx.ID()).prepared {
		got[string(b.Payload)] = true
	}
	if len(got) != 2 || !got["own"] || !got["1234"] {
		t.Errorf("the payloads are %v", got)
	}
	expectAbort(t, withReceipts("123", "45").Commit(bounded(t)), commit.CauseInvalid, "Limits.Payload")
}

func TestEmptyTransactionCommits(t *testing.T) {
	t.Parallel()
	node := start(t, "a").Node("a")
	tx := node.Begin(t.Context())
	must(t, tx.Commit(bounded(t)))
	must(t, tx.Wait(bounded(t)))
	expectOutcome(t, node, tx.ID(), commit.Committed)
}

func TestLateVoteAbortsAndCancelsPrepare(t *testing.T) {
	t.Parallel()
	c := start(t, "abw")
	reached, _ := c.sites["b"].hold("Prepare")
	tx := c.begin("a", "b", commit.WithVoteTimeout(50*time.Millisecond))
	if abort := expectAbort(t, tx.Commit(bounded(t)), commit.CauseDeadline, `node "b"`); !abort.Temporary() {
		t.Error("a missed deadline is not temporary")
	}
	c.awaitForgotten("ab")
	if h := c.sites["b"].of(tx.ID()); h.aborts != 1 || len(reached) > 1 {
		t.Errorf("b saw %+v", h)
	}
}

func TestParticipantKnownToBeDownIsRefusedUnsent(t *testing.T) {
	t.Parallel()
	c := start(t, "abw")
	c.Crash("b")
	c.awaitSuspected("a", "b")

	// The suspicion itself has the members ask each other who is down, at about this time.
	var sent atomic.Int32
	count := func(e *protocol.Envelope) bool {
		if e.Kind != protocol.RosterQuery && e.Kind != protocol.RosterAnswer {
			sent.Add(1)
		}
		return false
	}
	c.sites["a"].drop.Store(&count)
	expectAbort(t, c.begin("a", "ab").Commit(bounded(t)), commit.CauseSuspected, `node "b"`)
	if sent.Load() > 0 {
		t.Errorf("%d messages were sent", sent.Load())
	}
}

func TestOutcomeFromAnyNode(t *testing.T) {
	t.Parallel()
	c := start(t, "abcd")
	reached, release := c.sites["b"].hold("Prepare")
	tx := c.begin("a", "abc")
	expectEverywhere := func(id commit.ID, want commit.Outcome) {
		t.Helper()
		for _, name := range c.names {
			expectOutcome(t, c.Node(name), id, want)
		}
	}
	expectEverywhere(tx.ID(), commit.Pending) // not yet submitted
	result := c.submit(tx)
	receive(t, reached)
	expectEverywhere(tx.ID(), commit.Pending)
	release()
	must(t, receive(t, result))
	expectEverywhere(tx.ID(), commit.Committed)
	expectEverywhere(commit.ID{}, commit.Unknown)
	c.awaitForgotten("abc")
	c.Wipe("a")
	c.Restart(c.names...)
	expectEverywhere(tx.ID(), commit.Committed)

	// d took no part. It cannot tell, and must not guess.
	c.sites["d"].mute(protocol.Query)
	if o, err := c.Node("d").Outcome(briefly(t), tx.ID()); o != commit.Unknown || !errors.Is(err, context.DeadlineExceeded) {
		t.Errorf("with no answers it is %v, %v", o, err)
	}
	c.mend()
	c.Crash("b", "c")
	o, err := c.Node("d").Outcome(bounded(t), tx.ID())
	expectError(t, err, `cannot be reached: ["b" "c"]`)
	if o != commit.Unknown || c.Node("d").Tracked() > 0 {
		t.Errorf("it is %v, or a query has leaked", o)
	}
}
