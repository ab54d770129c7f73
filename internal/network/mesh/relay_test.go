package mesh_test

import (
	"errors"
	"fmt"
	"slices"
	"strings"
	"testing"

	"github.com/nbac/nbac/internal/network/mesh"
)

func (n *node) via(peer *node) string { return n.latest(peer).Via }

func awaitVia(t testing.TB, a, b *node, relay string) {
	t.Helper()
	eventually(t, fmt.Sprintf("%s and %s talk via %q", a.name(), b.name(), relay), func() bool {
		return a.trusts(b) && b.trusts(a) && a.via(b) == relay && b.via(a) == relay
	})
}

// relayed cuts a link on which a is sending, until stop, and waits for the relay.
func relayed(t *testing.T, cut func(a, b *node)) (a, b, relay *node, stop func()) {
	t.Helper()
	nodes := cluster(t, 3)
	a, b, relay = nodes[0], nodes[1], nodes[2]
	stop = chatter(t, a, b)
	cut(a, b)
	awaitVia(t, a, b, relay.name())
	return a, b, relay, stop
}

func cutFrom(names ...string) func(*mesh.Config) {
	return func(c *mesh.Config) { c.Cut = func(peer string) bool { return slices.Contains(names, peer) } }
}

func searches(nodes ...*node) (total uint64) {
	for _, n := range nodes {
		total += n.Stats().Searches
	}
	return total
}

// awaitSearchesEnd waits for a stretch, longer than any pause between calls, in
// which nobody searches. The first two nodes keep the time.
func awaitSearchesEnd(t *testing.T, nodes ...*node) {
	t.Helper()
	defer chatter(t, nodes[0], nodes[1])()
	eventually(t, "the searches end", func() bool {
		before := searches(nodes...)
		nodes[0].awaitBeats(t, nodes[1], 25)
		return searches(nodes...) == before
	})
}

func TestCutLinkIsRelayedWithNoSuspicionUntilItHeals(t *testing.T) {
	slow(t)
	t.Parallel()
	for name, cut := range map[string]func(a, b *node){
		"both ways":       sever,
		"from the sender": func(a, b *node) { a.cuts.Store(b.name(), true) },
		"to the sender":   func(a, b *node) { b.cuts.Store(a.name(), true) },
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			a, b, relay, _ := relayed(t, cut)
			deliver(t, a, b)
			deliver(t, b, a)
			a.awaitLog(t, "through a relay")
			awaitSearchesEnd(t, a, b, relay) // by heartbeats that are relayed too
			if got := relay.from(a) + relay.from(b); got != "" {
				t.Errorf("the relay's handler was given %q", got)
			}

			mend(a, b)
			awaitVia(t, a, b, "")
			eventually(t, "the relay is relieved", func() bool { return relay.Stats().Relaying == 0 })
			deliver(t, b, a)
			requireNoSuspicion(t, a, b, relay)
		})
	}
}

func TestNoMessageIsLostWhenTheLinkBecomesDirectAgain(t *testing.T) {
	t.Parallel()
	a, b, relay, stop := relayed(t, sever)
	stop()
	mend(a, b)
	sent := 0
	eventually(t, "a direct link", func() bool {
		a.Send(b.cfg.Self.Log, []byte("#"))
		b.Send(a.cfg.Self.Log, []byte("#"))
		sent++
		return a.via(b) == "" && b.via(a) == "" && relay.Stats().Relaying == 0
	})
	eventually(t, "every message", func() bool {
		return strings.Count(a.from(b), "#") == sent && strings.Count(b.from(a), "#") == sent
	})
}

func TestCutFromTheStart(t *testing.T) {
	t.Parallel()
	for name, options := range map[string][2]func(*mesh.Config){
		"both ways": {cutFrom("b"), cutFrom("a")},
		"one way":   {cutFrom("b"), cutFrom()},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			relay := start(t, "relay")
			a, b := start(t, "a", seeds(relay), options[0]), start(t, "b", seeds(relay), options[1])
			a.Send(b.cfg.Self.Log, []byte("early"))
			awaitVia(t, a, b, "relay")
			eventually(t, "the early message", func() bool { return b.from(a) == "early" })
			large := strings.Repeat("0123456789", 100_000)
			b.Send(a.cfg.Self.Log, []byte(large))
			eventually(t, "a large message", func() bool { return a.from(b) == large })
			requireNoSuspicion(t, a, b, relay)
		})
	}
}

func TestChainOfRelays(t *testing.T) {
	slow(t)
	t.Parallel()
	var chain []*node
	for i := range 5 {
		neighbors := []string{fmt.Sprint("n", i-1), fmt.Sprint("n", i+1)}
		chain = append(chain, start(t, fmt.Sprint("n", i), seeds(chain[max(0, i-1):]...), func(c *mesh.Config) {
			c.Cut = func(peer string) bool { return !slices.Contains(neighbors, peer) }
		}))
	}
	chatter(t, chain[0], chain[4])
	eventually(t, "a chain", func() bool { return chain[0].via(chain[4]) == "n1" && chain[4].via(chain[0]) == "n3" })
	deliver(t, chain[0], chain[4])
	deliver(t, chain[4], chain[0])
	awaitSearchesEnd(t, chain...)
}

func TestAnotherRelayTakesOver(t *testing.T) {
	slow(t)
	t.Parallel()
	for name, fail := range map[string]func(t *testing.T, relay *node, all []*node){
		"from one that stops": func(t *testing.T, relay *node, _ []*node) { relay.stop(t) },
		"from one that falls silent": func(_ *testing.T, relay *node, all []*node) {
			for _, n := range all {
				sever(relay, n)
			}
		},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			nodes := cluster(t, 4)
			a, b, first, second := nodes[0], nodes[1], nodes[2], nodes[3]
			chatter(t, a, b)
			sever(a, b)
			eventually(t, "a relay", func() bool { return a.via(b) != "" })
			if a.via(b) != first.name() {
				first, second = second, first
			}
			fail(t, first, nodes)
			awaitVia(t, a, b, second.name())
			deliver(t, a, b)
		})
	}
}

func TestPartitionThatHealsAtOneLinkIsRelayedThroughIt(t *testing.T) {
	slow(t)
	t.Parallel()
	nodes := cluster(t, 4)
	for _, a := range nodes[:2] {
		for _, b := range nodes[2:] {
			chatter(t, a, b)
			sever(a, b)
		}
	}
	eventually(t, "suspicion", func() bool { return nodes[0].suspects(nodes[3]) && nodes[3].suspects(nodes[0]) })
	awaitSearchesEnd(t, nodes...)
	nodes[1].cuts.Delete("n2")
	nodes[2].cuts.Delete("n1")
	eventually(t, "a chain", func() bool { return nodes[0].via(nodes[3]) == "n1" })
	awaitMesh(t, nodes...)
	deliver(t, nodes[0], nodes[3])
}

func TestDeadPeerIsSoughtOnlyByWhoeverHasAMessageForIt(t *testing.T) {
	slow(t)
	t.Parallel()
	nodes := cluster(t, 7)
	live, dead := nodes[:6], nodes[6]
	dead.stop(t)
	for _, a := range live {
		eventually(t, "suspicion", func() bool { return a.suspects(dead) })
	}
	awaitSearchesEnd(t, live...)
	if searches(live...) != 0 {
		t.Errorf("%d search messages, with nothing to send", searches(live...))
	}
	chatter(t, live[2], dead)
	eventually(t, "a search", func() bool { return searches(live...) > 0 })
	// To three helpers, to all five, and twice to five who each pass it to three.
	awaitSearchesEnd(t, live...)
	if searches(live...) > 3+5+2*(5+5*3) {
		t.Errorf("the search took %d messages", searches(live...))
	}
	for _, a := range live {
		if h := a.history(dead.name()); len(h) != 2 || !h[1].Suspected || a.Stats().Relaying != 0 {
			t.Errorf("%s heard %+v, want trust and then suspicion for good", a.name(), h)
		}
	}
}

func TestDeathIsNoticedThroughARelay(t *testing.T) {
	slow(t)
	t.Parallel()
	for name, die := range map[string]func(t *testing.T, b, relay *node){
		"by a reset": func(t *testing.T, b, _ *node) { b.stop(t) },
		"by silence": func(_ *testing.T, b, relay *node) { sever(b, relay) },
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			a, b, relay, _ := relayed(t, sever)
			die(t, b, relay)
			eventually(t, "suspicion", func() bool { return a.suspects(b) })
			heard := len(a.history(b.name()))
			eventually(t, "the relay hangs up", func() bool { return relay.Stats().Relaying == 0 })
			awaitSearchesEnd(t, a, relay)
			if len(a.history(b.name())) != heard {
				t.Error("the suspicion wavered")
			}
		})
	}
}

func TestRestoredDirectoryIsCaughtThroughARelay(t *testing.T) {
	t.Parallel()
	relay := start(t, "relay") // which has no memory of b
	a := start(t, "a", seeds(relay), cutFrom("b"), func(c *mesh.Config) {
		c.Roster = []mesh.Peer{{Identity: mesh.Identity{Name: "b", Log: 7, Boot: 1, Starts: 1}, Synced: 100}}
	})
	b := start(t, "b", seeds(relay), cutFrom("a"), func(c *mesh.Config) { c.Self.Log, c.Self.Starts, c.OpenedAt = 7, 2, 99 })
	eventually(t, "the copy stops", func() bool { return errors.Is(b.failure(), mesh.ErrRestored) })
	if a.trusts(b) {
		t.Error("the copy was trusted")
	}
}
