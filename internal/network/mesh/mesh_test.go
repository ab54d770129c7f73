package mesh_test

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"runtime"
	"strings"
	"sync"
	"testing"

	"github.com/nbac/nbac/internal/host/version"
	"github.com/nbac/nbac/internal/network/mesh"
	"github.com/nbac/nbac/internal/testkit/proctest"
)

func listen(addr string) func(*mesh.Config) { return func(c *mesh.Config) { c.Listen = addr } }

func (n *node) settled() bool {
	select {
	case <-n.Settled():
		return true
	default:
		return false
	}
}

func TestOneSeedLetsAllTalkWithNoSuspicion(t *testing.T) {
	t.Parallel()
	nodes := cluster(t, 6)
	for _, a := range nodes {
		for _, b := range nodes {
			if a != b {
				deliver(t, a, b)
			}
		}
		if got := a.Stats(); got.Messages != 5 || got.Dropped != 0 {
			t.Errorf("%s counts %+v, want 5 messages and no drop", a.name(), got)
		}
	}
	requireCalm(t, nodes...)
}

func TestIdlePeersBeatAndNeverSearch(t *testing.T) {
	t.Parallel()
	nodes := cluster(t, 3)
	nodes[0].awaitBeats(t, nodes[1], 2)
	before := searches(nodes...)
	nodes[1].synced.Store(42)
	eventually(t, "the position", func() bool { return nodes[0].Peers()[0].Synced == 42 })
	nodes[0].awaitBeats(t, nodes[1], 2)
	if got := searches(nodes...) - before; got != 0 {
		t.Errorf("%d search messages", got)
	}
	requireCalm(t, nodes...)
}

func TestRestart(t *testing.T) {
	t.Parallel()
	for _, how := range []string{"at the same address", "at a new address", "with a new log"} {
		t.Run(how, func(t *testing.T) {
			t.Parallel()
			a := start(t, "a")
			b, old := start(t, "b", seeds(a)), start(t, "c", seeds(a), listen(proctest.Addr(t)))
			awaitMesh(t, a, b, old)
			old.stop(t)
			c := start(t, "c", map[string][]func(*mesh.Config){
				"at the same address": {nextBoot(old), listen(old.Addr())}, // and with no seed
				"at a new address":    {nextBoot(old), seeds(a)},
				"with a new log":      {seeds(a)},
			}[how]...)
			awaitMesh(t, a, b, c)
			if h := b.history("c"); !h[len(h)-2].Suspected || b.latest(c).Addr != c.Addr() {
				t.Errorf("b heard %+v, want the old boot suspected and then the new at %s", h, c.Addr())
			}
			deliver(t, b, c)
		})
	}
}

func TestNewBootOutwaitsASilentOne(t *testing.T) {
	t.Parallel()
	nodes := cluster(t, 2)
	a, old := nodes[0], nodes[1]
	old.cuts.Store(a.name(), true) // as if its machine had lost power
	b := start(t, old.name(), nextBoot(old), seeds(a))
	awaitMesh(t, a, b)
	deliver(t, a, b)
}

func TestPartitionHeals(t *testing.T) {
	slow(t)
	t.Parallel()
	nodes := cluster(t, 3)
	a, b, c := nodes[0], nodes[1], nodes[2]
	sever(a, c) // the links are idle, and must be found out all the same
	sever(b, c)
	eventually(t, "suspicion", func() bool { return a.suspects(c) && b.suspects(c) && c.suspects(a) && c.suspects(b) })
	a.Send(c.cfg.Self.Log, []byte("lost"))
	if got := a.Stats().Dropped; got != 1 {
		t.Errorf("%d messages to a suspect were dropped, want 1", got)
	}
	mend(nodes...)
	awaitVia(t, a, c, "")
	awaitVia(t, b, c, "")
	deliver(t, c, b)
	requireNoSuspicion(t, a, b)
}

func TestSeedsMayBeHostNamesDownOrOneself(t *testing.T) {
	t.Parallel()
	own, late := proctest.Addr(t), proctest.Addr(t)
	a := start(t, "a", listen(own), func(c *mesh.Config) {
		c.Peers = []string{own, strings.Replace(late, "127.0.0.1", "localhost", 1)}
	})
	eventually(t, "every seed is tried", a.settled)
	a.Send(7, []byte("early"))
	b := start(t, "b", listen(late), func(c *mesh.Config) { c.Self.Log = 7 })
	awaitMesh(t, a, b)
	eventually(t, "the early message", func() bool { return b.from(a) == "early" })
	requireCalm(t, a, b)
}

func TestRestoredDirectory(t *testing.T) {
	t.Parallel()
	for name, rewind := range map[string]func(*mesh.Config){
		"behind in its position": func(c *mesh.Config) { c.OpenedAt-- },
		"behind in its starts":   func(c *mesh.Config) { c.Self.Starts-- },
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			nodes := cluster(t, 2)
			a, old := nodes[0], nodes[1]
			old.synced.Store(100)
			deliver(t, old, a)
			eventually(t, "the position is known", func() bool { return a.Peers()[0].Synced == 100 })
			old.stop(t)
			restored := start(t, old.name(), nextBoot(old), rewind, seeds(a))
			eventually(t, "the seed is tried", restored.settled)
			if err := restored.failure(); !errors.Is(err, mesh.ErrRestored) || a.trusts(restored) {
				t.Errorf("once settled, the copy had been told %v", err)
			}
			a.awaitLog(t, "restored from an older copy")
			restored.stop(t)
			awaitMesh(t, a, start(t, old.name(), nextBoot(old), seeds(a))) // the real one
		})
	}
}

func TestRefusedLogIsToldWhy(t *testing.T) {
	t.Parallel()
	nodes := cluster(t, 2)
	a, b := nodes[0], nodes[1]
	a.Refuse(b.cfg.Self.Log, "it was evicted")
	eventually(t, "b stops", func() bool { return b.failure() != nil })
	if err := b.failure(); !errors.Is(err, mesh.ErrRefused) || !strings.Contains(err.Error(), "it was evicted") {
		t.Errorf("b was told %v", err)
	}
	if got := a.Peers(); len(got) != 0 {
		t.Errorf("a still has %+v", got)
	}
	b.stop(t)
	awaitMesh(t, a, start(t, b.name(), seeds(a))) // the name is free for a new log
}

func TestDuplicateNameIsLoggedOnBothSides(t *testing.T) {
	t.Parallel()
	nodes := cluster(t, 2)
	a, b := nodes[0], nodes[1]
	twin := start(t, b.name(), seeds(a))
	a.awaitLog(t, "refused a peer: duplicate name")
	twin.awaitLog(t, "refused by a peer: duplicate name")
	b.awaitLog(t, "duplicate name")
	deliver(t, a, b)
	requireNoSuspicion(t, a, b)
}

func TestLeavingAndForgetting(t *testing.T) {
	t.Parallel()
	nodes := cluster(t, 2)
	a, b := nodes[0], nodes[1]
	b.SetLeaving(true)
	eventually(t, "a hears", func() bool { return a.latest(b).Leaving })
	a.Forget(b.cfg.Self.Log)
	if len(a.Peers()) != 1 {
		t.Error("a member with a link was forgotten")
	}
	b.Send(a.cfg.Self.Log, []byte("last words"))
	b.stop(t)
	eventually(t, "suspicion", func() bool { return a.suspects(b) })
	a.Forget(b.cfg.Self.Log)
	if len(a.Peers()) != 0 || a.from(b) != "last words" || a.logged() != "" {
		t.Errorf("a has the peers %+v, and received %q", a.Peers(), a.from(b))
	}
	awaitMesh(t, a, start(t, b.name(), nextBoot(b), seeds(a)))
}

// It is not parallel, since it takes every core.
func TestNoSuspicionWhileEveryCoreIsBusy(t *testing.T) {
	slow(t)
	nodes := cluster(t, 3)
	ctx, cancel := context.WithCancel(t.Context())
	var load sync.WaitGroup
	defer load.Wait()
	defer cancel()
	for range 4 * runtime.GOMAXPROCS(0) {
		load.Go(func() {
			for block := make([]byte, 1<<16); ctx.Err() == nil; {
				block = bytes.Clone(block)
			}
		})
	}
	for i, n := range nodes {
		defer chatter(t, n, nodes[(i+1)%len(nodes)])()
	}
	nodes[0].awaitBeats(t, nodes[1], 26) // twice the silence that is allowed
	requireNoSuspicion(t, nodes...)
}

func stateless(c *mesh.Config) { c.Stateless, c.Offers = true, strings.Repeat("\xff", 256) }

func TestOnlyAFinishedDrainIsLeft(t *testing.T) {
	t.Parallel()
	a := start(t, "a")
	for _, finished := range []bool{false, true} {
		b := start(t, fmt.Sprint(finished), seeds(a), stateless)
		awaitMesh(t, a, b)
		b.SetLeaving(true)
		eventually(t, "a hears", func() bool { return a.latest(b).Leaving })
		if finished {
			b.SetLeft()
		}
		b.stop(t)
		eventually(t, "suspicion", func() bool { return a.suspects(b) })
		want := mesh.Peer{
			Identity: b.cfg.Self, Addr: b.Addr(), Wire: 3, Build: mesh.Build{Version: version.Build(), Wire: version.Wire, Log: version.Log}, Stateless: true, Offers: b.cfg.Offers,
			Suspected: true, Leaving: true, Left: finished,
		}
		if got := a.latest(b); got != want {
			t.Errorf("a heard %+v, want %+v", got, want)
		}
	}
}
