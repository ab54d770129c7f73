package commit_test

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/nbac/nbac/commit"
	"github.com/nbac/nbac/internal/protocol"
)

// sketch shows a transaction's members: Y for a Yes, D for done, ? for awaited.
func sketch(members []commit.TxMember) string {
	var words []string
	for _, m := range members {
		word := m.Name
		for i, on := range []bool{m.VotedYes, m.Done, m.Awaited} {
			if on {
				word += "YD?"[i : i+1]
			}
		}
		words = append(words, word)
	}
	return strings.Join(words, " ")
}

func (c *cluster) awaitPhase(name string, phase commit.Phase, members string) {
	c.t.Helper()
	c.awaitStatus(name, fmt.Sprint(phase, " with ", members), func(s commit.Status) bool {
		return s.Open == 1 && s.Transactions[0].Phase == phase && sketch(s.Transactions[0].Members) == members
	})
}

func TestStatusFollowsATransaction(t *testing.T) {
	t.Parallel()
	c := start(t, "abw", func(cfg *commit.Config) { cfg.VoteTimeout = patience })
	_, vote := c.sites["b"].hold("Prepare")
	tx := c.Node("a").Begin(t.Context())
	tx.Add("a", "ledger", []byte("confidential"))
	tx.Add("b", "ledger", []byte("confidential"))
	result := c.submit(tx)
	c.awaitPhase("a", commit.PhaseVoting, "aY b? w")
	s := c.Node("a").Status()
	if got := s.Transactions[0]; got.ID != tx.ID() || got.Outcome != commit.Pending || !got.Members[2].Decider ||
		s.InDoubt != 1 || s.OldestInDoubt <= 0 || s.Tolerates != 1 || s.LogBytes == 0 || s.LogFileBytes < s.LogBytes ||
		len(s.Resources) != 1 || s.Resources[0].BacklogBytes != 12 || s.Members[0] != c.Node("b").Status().Self {
		t.Errorf("the status is %+v", s)
	}
	if text, err := json.Marshal(s); err != nil || strings.Contains(string(text), "confidential") {
		t.Errorf("as JSON it is %s, %v", text, err)
	}

	c.sites["b"].mute(protocol.Consensus, protocol.Decided)
	c.sites["w"].mute()
	vote()
	c.awaitPhase("a", commit.PhaseDeciding, "aY bY? w?")
	c.mend()
	must(t, receive(t, result))
	c.awaitForgotten("abw")
	if n := c.Node("a").Status().Counters; n.Syncs == 0 || n.Messages == 0 || n.Bytes <= n.Messages || n.Suspicions > 0 {
		t.Errorf("the counters are %+v", n)
	}
}

func TestReadyFollowsTheMajority(t *testing.T) {
	t.Parallel()
	c := start(t, "abw")
	c.Settle()
	if n := c.Node("a").Status().Counters.Suspicions; n != 0 {
		t.Fatalf("%d suspicions before any fault", n)
	}
	// A handshake that w had all but finished can make it count twice.
	c.Crash("w")
	c.awaitStatus("a", "no tolerance", func(s commit.Status) bool { return s.Tolerates == 0 && s.Counters.Suspicions >= 1 })
	must(t, c.Node("a").Ready())
	c.Crash("b")
	c.awaitSuspected("a", "b")
	expectError(t, c.Node("a").Ready(), `node "a" is not ready`, "too few members")
	c.Restart("w")
	must(t, c.Node("a").Ready())
}

func TestRollingRestartUnderLoad(t *testing.T) {
	slow(t)
	for _, names := range []string{"abw", "abcw"} {
		t.Run(names, func(t *testing.T) {
			t.Parallel()
			c := start(t, names)
			l := c.startLoad(len(names), "ab")
			for _, name := range []string{"w", "a"} {
				l.advance(t, 20)
				must(t, c.Node(name).Drain(bounded(t)))
				must(t, c.sites[name].unlocked())
				c.Restart(name)
			}
			l.advance(t, 20)
			if doubts := c.audit(l, "ab"); doubts > 0 {
				t.Errorf("%d callers were left in doubt", doubts)
			}
			c.awaitForgotten(names)
		})
	}
}

func TestDrainListsWhatRemains(t *testing.T) {
	t.Parallel()
	c := start(t, "abcw", func(cfg *commit.Config) { cfg.VoteTimeout = patience })
	a := c.Node("a")
	reached, release := c.sites["b"].hold("Prepare")
	voting, unsubmitted, unsent := c.begin("a", "ab"), c.begin("a", "ac"), c.begin("a", "z")
	result := c.submit(voting)
	receive(t, reached)
	ctx, giveUp := context.WithCancel(t.Context())
	gaveUp := make(chan error)
	go func() { gaveUp <- unsent.Commit(ctx) }()
	c.awaitStatus("a", "its own Yes", func(s commit.Status) bool { return !s.Transactions[0].Members[0].Awaited })

	err := a.Drain(briefly(t))
	expectError(t, err, "3 transactions remain", voting.ID().String()+` is voting, and waits for ["b"]`,
		unsubmitted.ID().String()+" is not yet sent", unsent.ID().String()+" is not yet sent")
	if !errors.Is(err, context.DeadlineExceeded) || a.Err() != nil || !a.Status().Self.Draining {
		t.Fatalf("Drain gives %v, and the node %v", err, a.Err())
	}
	expectError(t, a.Ready(), "draining")
	expectAbort(t, c.begin("a", "a").Commit(bounded(t)), commit.CauseUnavailable, "draining")
	c.awaitStatus("c", "the news", func(s commit.Status) bool { return s.Members[0].Draining })
	expectAbort(t, c.begin("c", "a").Commit(bounded(t)), commit.CauseUnavailable, "draining")

	release()
	giveUp()
	expectAbort(t, receive(t, gaveUp), commit.CauseCancelled)
	must(t, errors.Join(receive(t, result), unsubmitted.Commit(bounded(t)), a.Drain(bounded(t))))
	if !errors.Is(a.Err(), commit.ErrClosed) {
		t.Errorf("a drained node gives %v", a.Err())
	}
	c.awaitStatus("bcw", "a to have left", func(s commit.Status) bool { return len(s.Members) == 2 && s.Open == 0 })
}

// loseParticipant crashes c after a commit that it has not applied.
func (c *cluster) loseParticipant() *commit.Tx {
	reached, release := c.sites["c"].hold("Commit")
	tx := c.begin("a", "abc")
	must(c.t, tx.Decide(bounded(c.t)))
	receive(c.t, reached)
	c.Crash("c")
	release()
	c.awaitSuspected("ab", "c")
	return tx
}

func TestEvictAndRelease(t *testing.T) {
	t.Parallel()
	c := start(t, "abcw", func(cfg *commit.Config) { cfg.Retention = time.Microsecond })
	ctx := bounded(t)
	for _, name := range []string{"a", "c", "z"} {
		expectError(t, c.Node("a").Evict(ctx, name), "no member named", "that is down")
	}
	expectError(t, c.Node("a").Release(ctx, "c"), "has been evicted")
	lost := commit.Eviction{Name: "c", Log: c.Node("c").Status().Self.Log}
	tx := c.loseParticipant()
	c.awaitPhase("a", commit.PhaseFinishing, "aYD bYD cY?")
	c.Crash("w") // and so it learns on its return
	c.awaitSuspected("b", "w")

	must(t, c.Node("b").Evict(ctx, "c"))
	must(t, c.Node("b").Evict(ctx, "c"))
	if got := c.Node("a").Status().Evicted; !slices.Equal(got, []commit.Eviction{lost}) {
		t.Fatalf("once Evict has returned, a knows of %v", got)
	}
	c.awaitForgotten("ab")
	if err := tx.Wait(ctx); err == nil || errors.Is(err, commit.ErrAborted) || errors.Is(err, commit.ErrInDoubt) {
		t.Errorf("c never applied it, and Wait gives %v", err)
	}
	c.Restart("a", "b", "w")
	c.awaitStatus("abw", "the eviction", func(s commit.Status) bool { return len(s.Evicted) == 1 && len(s.Members) == 2 && s.Open == 0 })
	if kept := c.Node("a").Status().KeptOutcomes + c.Node("b").Status().KeptOutcomes; kept == 0 {
		t.Error("no outcome is kept")
	}
	expectOutcome(t, c.Node("w"), tx.ID(), commit.Committed) // long past its retention

	must(t, c.Node("w").Release(ctx, "c"))
	c.awaitStatus("abw", "the release", func(s commit.Status) bool { return s.Evicted[0].Released && s.KeptOutcomes == 0 })
}

func TestEvictedLogIsRefusedAndAFreshOneTakesTheName(t *testing.T) {
	t.Parallel()
	c := start(t, "abc")
	c.loseParticipant()
	must(t, c.Node("a").Evict(bounded(t), "c"))
	c.Restart("c")
	receive(t, c.Node("c").Done())
	expectError(t, c.Node("c").Err(), "evicted", "empty data directory")
	c.Wipe("c")
	c.Restart("c")
	c.commit("a", "abc")
}

func TestFreshLogNeverSpeaksForTheOneItReplaces(t *testing.T) {
	t.Parallel()
	c := start(t, "abc")
	old := c.Node("c").Status().Self.Log
	tx := c.loseParticipant()
	c.Wipe("c")
	c.Restart("c")
	c.commit("c", "abc")
	c.awaitPhase("a", commit.PhaseFinishing, "aYD bYD cY?")
	c.expectApplied(tx.ID(), "c", 0)

	must(t, c.Node("a").Evict(bounded(t), "c"))
	c.awaitForgotten("abc")
	if got := c.Node("c").Status().Evicted; len(got) != 1 || got[0].Log != old {
		t.Errorf("the evictions are %v, want only the log %s", got, old)
	}
	c.commit("a", "abc")
}

// strand leaves b holding a transaction in doubt, with a and w down. b has
// every Yes or only its own, while a and w have chosen Commit.
func strand(t *testing.T, everyYes bool) (*cluster, commit.ID) {
	c := start(t, "abw", func(cfg *commit.Config) { cfg.VoteTimeout = patience })
	b := c.logOf("b")
	c.sites["a"].dropIf(func(e *protocol.Envelope) bool {
		return e.Kind != protocol.Prepare && (e.Kind != protocol.Vote || e.To == b && !everyYes)
	})
	c.sites["w"].dropIf(func(e *protocol.Envelope) bool { return e.To == b })
	c.sites["b"].mute(protocol.Consensus)
	tx := c.begin("a", "ab")
	must(t, tx.Decide(bounded(t)))
	c.awaitPhase("a", commit.PhaseFinishing, "aYD bY? w") // a has the decision on disk
	c.Crash("a", "w")
	c.mend()
	c.awaitSuspected("b", "a")
	c.awaitSuspected("b", "w")
	return c, tx.ID()
}

func TestInspect(t *testing.T) {
	t.Parallel()
	c, id := strand(t, true)
	c.awaitPhase("b", commit.PhaseRecovering, "aY? bY w?")
	self := commit.Account{Node: "b", Log: c.Node("b").Status().Self.Log, Outcome: commit.Pending, Open: true, Accepted: commit.Committed}
	eventually(t, func() error {
		e, err := c.Node("b").Inspect(bounded(t), id)
		return errors.Join(err, unless(e.Outcome == commit.Pending && sketch(e.Members) == "aY bY w" &&
			slices.Equal(e.Unreachable, []string{"a", "w"}) && slices.Equal(e.Accounts, []commit.Account{self}), "got %+v", e))
	})
	c.Restart("a", "w")
	c.Outcome(id)
	e, err := c.Node("w").Inspect(bounded(t), id)
	if err != nil || e.Outcome != commit.Committed || len(e.Accounts) != 3 || e.Accounts[0].Node != "w" || len(e.Unreachable) > 0 {
		t.Errorf("got %+v, %v", e, err)
	}
}

func TestForceRefusals(t *testing.T) {
	t.Parallel()
	c := start(t, "abw", func(cfg *commit.Config) { cfg.VoteTimeout = patience })
	a, ctx := c.Node("a"), bounded(t)
	id := c.commit("a", "ab")
	expectError(t, a.Force(ctx, id, commit.Pending, ""), "only Committed or Aborted")
	expectError(t, a.Force(ctx, id, commit.Aborted, ""), "was not forced", "contradict its known outcome")
	expectError(t, a.Force(ctx, id, commit.Committed, ""), "already has that outcome")
	expectError(t, a.Force(ctx, commit.ID{}, commit.Aborted, ""), "holds no record")

	reached, release := c.sites["b"].hold("Prepare")
	tx := c.begin("a", "ab")
	result := c.submit(tx)
	receive(t, reached)
	expectError(t, a.Force(ctx, tx.ID(), commit.Aborted, ""), "a majority of its deciders can be reached")
	release()
	must(t, receive(t, result))
}

func TestForceCommit(t *testing.T) {
	t.Parallel()
	c, id := strand(t, true)
	must(t, c.Node("b").Force(bounded(t), id, commit.Committed, "both disks burnt"))
	c.Restart("b") // it is on disk
	c.awaitUnlocked("b")
	c.expectApplied(id, "b", 1)
	if c.sites["b"].logs.count("both disks burnt") != 1 {
		t.Error("the act was not logged")
	}
	c.Restart("a", "w")
	c.awaitForgotten("abw")
	for _, name := range c.names {
		if got := c.Node(name).Status().Contradictions; len(got) > 0 {
			t.Errorf("node %s reports %q", name, got)
		}
	}
}

func TestForcedAbortThatIsContradicted(t *testing.T) {
	t.Parallel()
	c, id := strand(t, false)
	b := c.Node("b")
	expectError(t, b.Force(bounded(t), id, commit.Committed, ""), `no evidence that node "a" voted Yes`)
	must(t, b.Force(bounded(t), id, commit.Aborted, "a guess"))
	c.awaitUnlocked("b")
	if e, err := b.Inspect(bounded(t), id); e.Outcome != commit.Aborted || e.Cause != commit.CauseForced {
		t.Fatalf("got %+v, %v", e, err)
	}
	c.Restart("a", "w")
	c.awaitStatus("b", "the alarm", func(s commit.Status) bool {
		return len(s.Contradictions) > 0 && strings.Contains(s.Contradictions[0], id.String()+": aborted here, but committed at")
	})
	if c.sites["b"].logs.count("[ERROR] nbac: SPLIT OUTCOME") == 0 {
		t.Error("the split was not logged")
	}
}

// w never learned that Commit was chosen, and a is gone, so no two nodes hold
// different outcomes. w's acceptance is all that is left to warn by.
func TestForcedAbortThatOverrulesAnAcceptance(t *testing.T) {
	t.Parallel()
	c, id := strand(t, false)
	must(t, c.Node("b").Force(bounded(t), id, commit.Aborted, "a guess"))
	c.Restart("w")
	c.awaitStatus("w", "the alarm", func(s commit.Status) bool { return len(s.Contradictions) > 0 })
	if c.sites["w"].logs.count("POSSIBLE SPLIT OUTCOME") == 0 {
		t.Error("it was not logged")
	}
}

func TestForceThatGivesUpDoesNotDenyTheAct(t *testing.T) {
	t.Parallel()
	c, id := strand(t, false)
	ctx, cancel := context.WithCancel(t.Context())
	b := c.Node("b")
	c.sites["b"].beforeWrite(func() error { <-ctx.Done(); <-b.Done(); return nil })
	result := make(chan error)
	go func() { result <- b.Force(ctx, id, commit.Aborted, "in haste") }()
	eventually(t, func() error { return unless(c.sites["b"].logs.count("in haste") > 0, "no act was logged") })
	cancel()
	expectError(t, receive(t, result), "may have been forced")
}
