package commit_test

import (
	"errors"
	"net"
	"slices"
	"sync"
	"testing"
	"time"

	"github.com/nbac/nbac/commit"
	"github.com/nbac/nbac/internal/protocol"
)

// join adds a durable member under a new name, and waits for the members that are up to meet it.
func (c *cluster) join(name string, resources map[string]commit.Resource) (*commit.Node, commit.Config) {
	c.t.Helper()
	cfg := lone(c.t, nil)
	cfg.Name, cfg.Resources, cfg.Secret = name, resources, c.sites[c.names[0]].config.Secret
	var up []*commit.Node
	for _, name := range c.names {
		if node := c.Node(name); node.Err() == nil {
			up, cfg.Peers = append(up, node), append(cfg.Peers, node.Addr())
		}
	}
	node := open(c.t, cfg)
	for _, other := range up {
		awaitMet(c.t, other, node)
		awaitMet(c.t, node, other)
	}
	return node, cfg
}

func TestDrainHandsOnOutcomes(t *testing.T) {
	slow(t)
	t.Parallel()
	c := start(t, "abcd")
	two, lone := c.commit("a", "a"), c.begin("a", "aa")
	must(t, lone.Commit(bounded(t)))
	must(t, c.Node("a").Drain(bounded(t)))
	for _, name := range []string{"b", "c"} { // and its heirs hand them on in turn
		expectOutcome(t, c.Node(name), two, commit.Committed)
		expectOutcome(t, c.Node(name), lone.ID(), commit.Committed)
		must(t, c.Node(name).Drain(bounded(t)))
	}
	c.awaitStatus("d", "the others to have left", func(s commit.Status) bool {
		return !slices.ContainsFunc(s.Members, func(m commit.Member) bool { return m.Name != "d" && (!m.Suspected || !m.Draining) })
	})
	c.flush("d")
	c.Restart("d")
	expectOutcome(t, c.Node("d"), two, commit.Committed)
	must(t, c.Node("d").Drain(bounded(t)))
}

func TestWitnessLearnsBeforeItForgets(t *testing.T) {
	slow(t)
	t.Parallel()
	for _, lost := range []protocol.Kind{0, protocol.Floor} {
		c := start(t, "abw")
		c.sites["a"].mute(lost)
		id := c.commit("a", "ab")
		c.awaitForgotten("abw")
		c.Wipe("a")
		c.Wipe("b")
		expectOutcome(t, c.Node("w"), id, commit.Committed)
	}
}

func TestDrainRefusesToTakeAKeptOutcomeAway(t *testing.T) {
	slow(t)
	t.Parallel()
	c, d := startWithDatabase(t, func(cfg *commit.Config) { cfg.Retention = time.Microsecond })
	b := c.logOf("b")
	for _, name := range []string{"a", "w"} {
		c.sites[name].dropIf(func(e *protocol.Envelope) bool { return e.To == b && e.Kind != protocol.Prepare })
	}
	tx := c.begin("a", "a")
	tx.Add("b", "db", nil)
	must(t, tx.Decide(bounded(t)))
	key := d.awaitPrepared(t)
	c.Wipe("b")
	c.awaitSuspected("aw", "b")
	must(t, c.Node("a").Evict(bounded(t), "b"))
	must(t, c.Node("a").Drain(bounded(t)))
	expectError(t, c.Node("w").Drain(within(t, time.Second)), "has not drained", "can take over the outcomes")

	c.Restart("b")
	must(t, c.Node("w").Drain(bounded(t)))
	d.await(t, "the commit", func() bool { return d.ended[key] == "committed" })
}

func TestMemberThatHasLeftGivesWay(t *testing.T) {
	t.Parallel()
	c := start(t, "abo", func(cfg *commit.Config) { cfg.VoteTimeout = patience })
	must(t, c.Node("o").Drain(bounded(t)))
	c.commit("a", "ab") // it fills a seat meanwhile
	w, cfg := c.join("w", nil)
	must(t, w.Close())
	c.awaitSuspected("ab", "w")

	reached, _ := c.sites["b"].hold("Prepare")
	result := c.submit(c.begin("a", "ab"))
	receive(t, reached)
	c.awaitPhase("a", commit.PhaseVoting, "aY b? w")
	open(t, cfg)
	c.Crash("b")
	expectAbort(t, receive(t, result), commit.CauseSuspected)
}

func TestMemberKilledInMidDrainIsSuspected(t *testing.T) {
	t.Parallel()
	c := start(t, "abcw", func(cfg *commit.Config) { cfg.VoteTimeout = 10 * patience })
	reached, _ := c.sites["b"].hold("Prepare")
	result := c.submit(c.begin("a", "ab"))
	receive(t, reached)
	expectError(t, c.Node("b").Drain(briefly(t)), "1 transactions remain")
	c.awaitStatus("acw", "the news", func(s commit.Status) bool {
		return slices.ContainsFunc(s.Members, func(m commit.Member) bool { return m.Draining })
	})
	c.Crash("b")
	expectAbort(t, receive(t, result), commit.CauseSuspected)
}

func TestMemberThatHasDrainedIsUnavailable(t *testing.T) {
	t.Parallel()
	c := start(t, "abcw", func(cfg *commit.Config) { cfg.VoteTimeout = 10 * patience })
	must(t, c.Node("b").Drain(bounded(t)))
	c.awaitStatus("a", "b to have left", func(s commit.Status) bool { return len(s.Members) == 2 })
	for range 2 {
		abort := expectAbort(t, c.begin("a", "ab").Commit(bounded(t)), commit.CauseUnavailable, "drained")
		must(t, unless(abort.Temporary(), "it is not temporary"))
		must(t, c.Node("a").Close())
		c.Restart("a")
	}
	c.Restart("b")
	c.commit("a", "ab")
}

func TestLostLogIsFoundAcrossTheCluster(t *testing.T) {
	t.Parallel()
	c := start(t, "abcd")
	for round := 1; round <= 2; round++ {
		c.loseParticipant()
		c.Wipe("c")
		c.Restart("c")
		c.Restart("d") // it no longer knows that c had another log
		must(t, c.Node("d").Evict(bounded(t), "c"))
		c.awaitStatus("abcd", "the eviction", func(s commit.Status) bool { return len(s.Evicted) == round && s.Open == 0 })
	}
}

func TestOutcomeKeptForTwoGoesWithTheSecondRelease(t *testing.T) {
	t.Parallel()
	c := start(t, "abcde")
	reached, _ := c.sites["d"].hold("Commit")
	c.sites["e"].hook.Store(c.sites["d"].hook.Load())
	must(t, c.begin("a", "abcde").Decide(bounded(t)))
	receive(t, reached)
	receive(t, reached)
	c.Crash("d", "e")
	c.awaitSuspected("a", "d")
	c.awaitSuspected("a", "e")
	a, ctx := c.Node("a"), bounded(t)
	must(t, errors.Join(a.Evict(ctx, "d"), a.Evict(ctx, "e")))
	c.awaitForgotten("abc")
	must(t, a.Release(ctx, "d"))
	c.Restart("a")
	c.awaitStatus("a", "it to be kept", func(s commit.Status) bool { return s.KeptOutcomes == 1 })
	must(t, c.Node("a").Release(ctx, "e"))
	c.awaitStatus("abc", "it to go", func(s commit.Status) bool { return s.KeptOutcomes == 0 })
}

func TestNoAnswerIsNotUnknown(t *testing.T) {
	slow(t)
	t.Parallel()
	silent, err := net.Listen("tcp", "127.0.0.1:0")
	must(t, err)
	t.Cleanup(func() { _ = silent.Close() })
	c, d := startWithDatabase(t, func(cfg *commit.Config) {
		if cfg.Name == "b" {
			cfg.VoteTimeout, cfg.Peers = 100*time.Millisecond, append(cfg.Peers, silent.Addr().String())
		}
	})
	pending, aborted := c.begin("a", ""), c.begin("a", "")
	must(t, aborted.Abort())
	d.do(func() { d.held[pending.ID()], d.held[aborted.ID()] = true, true })
	d.await(t, "the first answers", func() bool { return !d.held[aborted.ID()] })
	d.do(func() { must(t, unless(d.held[pending.ID()], "the work of a pending transaction was released")) })
}

func TestDrainEndsWhileCallersGoOn(t *testing.T) {
	t.Parallel()
	c := start(t, "abw")
	c.commit("a", "ab")
	a := c.Node("a")
	var callers sync.WaitGroup
	defer callers.Wait()
	defer func() { _ = a.Close() }()
	for range 256 {
		callers.Go(func() {
			for a.Err() == nil {
				_ = a.Begin(t.Context()).Abort()
			}
		})
	}
	must(t, a.Drain(bounded(t)))
}
