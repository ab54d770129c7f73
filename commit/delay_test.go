package commit_test

import (
	"context"
	"errors"
	"slices"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/nbac/nbac/commit"
	"github.com/nbac/nbac/internal/protocol"
)

// tape records protocol messages, to send them again.
type tape struct {
	mu   sync.Mutex
	sent []taped
}

type taped struct {
	from    string
	to      uint64
	kind    protocol.Kind
	encoded []byte
}

// record tapes what a node sends, and loses those for which lose is true.
func (c *cluster) record(tp *tape, name string, lose func(*protocol.Envelope) bool) {
	c.sites[name].dropIf(func(e *protocol.Envelope) bool {
		tp.mu.Lock()
		defer tp.mu.Unlock()
		tp.sent = append(tp.sent, taped{name, e.To, e.Kind, e.AppendTo(nil)})
		return lose != nil && lose(e)
	})
}

// replay sends the taped messages again, and returns once they have been taken.
func (c *cluster) replay(tp *tape, kinds ...protocol.Kind) {
	c.t.Helper()
	c.mend()
	tp.mu.Lock()
	sent := slices.DeleteFunc(slices.Clone(tp.sent), func(m taped) bool { return len(kinds) > 0 && !slices.Contains(kinds, m.kind) })
	tp.mu.Unlock()
	if len(sent) == 0 {
		c.t.Fatal("nothing was taped")
	}
	for _, m := range sent {
		c.Node(m.from).Resend(m.to, m.encoded)
	}
	for _, name := range c.names { // links keep order, so the answers come after
		_, err := c.Node(name).Inspect(bounded(c.t), commit.ID{})
		must(c.t, err)
	}
}

func TestPrepareThatArrivesAfterItsAbort(t *testing.T) {
	t.Parallel()
	for name, heardAbort := range map[string]bool{"Abort was delivered": true, "Abort was lost": false} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			c := start(t, "abc")
			var tp tape
			b := c.logOf("b")
			c.record(&tp, "a", func(e *protocol.Envelope) bool { return e.To == b && (e.Kind == protocol.Prepare || !heardAbort) })
			c.sites["c"].dropIf(func(e *protocol.Envelope) bool { return e.To == b && !heardAbort })
			tx := c.begin("a", "b")
			tx.Add("c", "ledger", []byte("no"))
			expectAbort(t, tx.Decide(bounded(t)), commit.CauseRefused)
			if heardAbort {
				c.awaitForgotten("a")
			}
			c.Restart("b")
			c.replay(&tp, protocol.Prepare)
			c.awaitForgotten("abc")
			if h := c.sites["b"].of(tx.ID()); len(h.prepared) > 0 {
				t.Errorf("Prepare was called: %+v", h)
			}
			expectOutcome(t, c.Node("b"), tx.ID(), commit.Aborted)
		})
	}
}

func TestLostRepliesAreDoubtNeverAbort(t *testing.T) {
	slow(t)
	t.Parallel()
	eachMode(t, func(t *testing.T, mode func(*commit.Config)) {
		c := start(t, "abc", mode)
		a := c.logOf("a")
		for _, name := range []string{"b", "c"} {
			c.sites[name].dropIf(func(e *protocol.Envelope) bool { return e.To == a })
		}
		tx := c.begin("a", "bc")
		ctx, cancel := context.WithCancel(t.Context())
		c.sites["b"].on("Commit", func(context.Context, commit.Branch) error { cancel(); return nil })
		expectDoubt(t, tx.Commit(ctx), context.Canceled)
		if err := tx.Abort(); !errors.Is(err, commit.ErrInDoubt) {
			t.Errorf("Abort gives %v", err)
		}
		expectOutcome(t, c.Node("c"), tx.ID(), commit.Committed)
		c.mend()
		must(t, tx.Wait(bounded(t)))
		c.expectApplied(tx.ID(), "bc", 1)
	})
}

func TestLostMessagesAreSentAgain(t *testing.T) {
	t.Parallel()
	for name, kind := range map[string]protocol.Kind{
		"Prepare": protocol.Prepare, "Vote": protocol.Vote, "Consensus": protocol.Consensus, "Done": protocol.Done, "Floor": protocol.Floor,
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			c := start(t, "abw", func(cfg *commit.Config) { cfg.VoteTimeout = patience })
			for _, s := range c.sites {
				lost := make(map[uint64]bool) // the node's lock guards it
				s.dropIf(func(e *protocol.Envelope) bool {
					first := e.Kind == kind && !lost[e.To]
					lost[e.To] = lost[e.To] || first
					return first
				})
			}
			c.commit("a", "ab")
			c.awaitForgotten("abw")
		})
	}
}

func TestOldMessagesAfterForgetting(t *testing.T) {
	t.Parallel()
	c := start(t, "abw", func(cfg *commit.Config) { cfg.Retention = time.Hour })
	var tp tape
	for _, name := range c.names {
		c.record(&tp, name, nil)
	}
	committed, refused := c.commit("a", "ab"), c.begin("b", "a")
	refused.Add("b", "ledger", []byte("no"))
	expectAbort(t, refused.Commit(bounded(t)), commit.CauseRefused)
	c.awaitForgotten("abw")
	check := func() {
		t.Helper()
		c.replay(&tp)
		c.awaitForgotten("abw")
		c.awaitUnlocked("ab")
		c.expectApplied(committed, "ab", 1)
		c.expectApplied(refused.ID(), "ab", 0)
		for _, name := range c.names {
			expectOutcome(t, c.Node(name), committed, commit.Committed)
			expectOutcome(t, c.Node(name), refused.ID(), commit.Aborted)
		}
	}
	check()
	c.Restart("a", "b", "w")
	check()
}

func TestOldMessagesInventNoOutcomeAfterRetention(t *testing.T) {
	t.Parallel()
	c := start(t, "abw", func(cfg *commit.Config) { cfg.Retention = 200 * time.Millisecond })
	var tp tape
	for _, name := range c.names {
		c.record(&tp, name, nil)
	}
	id := c.commit("a", "ab")
	c.awaitForgotten("abw")
	eventually(t, func() error {
		o, err := c.Node("w").Outcome(bounded(t), id)
		return errors.Join(err, unless(o == commit.Unknown, "past its retention it is %v", o))
	})
	c.replay(&tp)
	c.awaitForgotten("abw")
	c.expectApplied(id, "ab", 1)
	for _, name := range c.names {
		expectOutcome(t, c.Node(name), id, commit.Unknown)
	}
}

// A synctest bubble's clock starts on 1 January 2000. So the node starts twice
// at the same instant, decades back, then two days on, then in the present.
func TestWallClockHasNoEffect(t *testing.T) {
	t.Parallel()
	l := newLedger(t)
	cfg := lone(t, l)
	var ids []commit.ID
	run := func(t *testing.T) {
		node := open(t, cfg)
		tx := node.Begin(t.Context())
		tx.Add("a", "ledger", nil)
		must(t, tx.Commit(t.Context()))
		if slices.Contains(ids, tx.ID()) {
			t.Errorf("the ID %v came again", tx.ID())
		}
		ids = append(ids, tx.ID())
		for _, id := range ids {
			expectOutcome(t, node, id, commit.Committed)
		}
		must(t, node.Close())
		l.Close()
	}
	run(t)
	synctest.Test(t, run)
	synctest.Test(t, run)
	synctest.Test(t, func(t *testing.T) {
		time.Sleep(48 * time.Hour)
		run(t)
	})
	run(t)
}
