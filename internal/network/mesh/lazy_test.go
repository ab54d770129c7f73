package mesh_test

import (
	"errors"
	"fmt"
	"math/rand/v2"
	"strings"
	"testing"
	"time"

	"github.com/nbac/nbac/internal/network/mesh"
)

// brief has links rest as soon as they can.
func brief(c *mesh.Config) { c.Idle = 50 * time.Millisecond }

func awaitNoLinks(t testing.TB, nodes ...*node) {
	t.Helper()
	for _, n := range nodes {
		eventually(t, n.name()+" has no link", func() bool { return n.Stats().Links == 0 })
	}
}

// coldCluster is a cluster whose nodes know each other by gossip alone.
func coldCluster(t testing.TB, size int) []*node {
	t.Helper()
	nodes := []*node{start(t, "n0", brief)}
	for i := 1; i < size; i++ {
		nodes = append(nodes, start(t, fmt.Sprint("n", i), seeds(nodes[0]), brief))
	}
	awaitMesh(t, nodes...)
	for _, n := range nodes {
		eventually(t, "the seed is tried", n.settled)
	}
	awaitNoLinks(t, nodes...)
	return nodes
}

func TestLinksAreMadeOnlyForMessages(t *testing.T) {
	slow(t)
	t.Parallel()
	nodes := coldCluster(t, 12)
	a, b := nodes[1], nodes[2]
	a.awaitBeats(t, b, 1)
	b.synced.Store(9)
	eventually(t, "b's position", func() bool { return a.Peers()[3].Synced == 9 }) // n0, n10, n11, n2
	deliver(t, a, b)
	deliver(t, b, a)
	for _, n := range nodes[3:] {
		if got := n.Stats(); got.Dials != 1 || got.Links != 0 {
			t.Errorf("%s counts %+v, want only the dial to its seed", n.name(), got)
		}
	}
	awaitNoLinks(t, a, b)
	requireCalm(t, nodes...)
}

func TestNoMessageIsLostAsLinksRest(t *testing.T) {
	slow(t)
	t.Parallel()
	nodes := coldCluster(t, 2)
	a, b := nodes[0], nodes[1]
	sent := 0
	for range 2 {
		// Links rest as the second turns, so that is when to send.
		for turn := time.Now().Truncate(time.Second).Add(2 * time.Second); time.Now().Before(turn); {
			time.Sleep(time.Until(turn))
		}
		for range 50 {
			a.Send(b.cfg.Self.Log, []byte("#"))
			b.Send(a.cfg.Self.Log, []byte("#"))
			sent++
			time.Sleep(rand.N(100 * time.Microsecond))
		}
	}
	eventually(t, "every message", func() bool {
		return strings.Count(a.from(b), "#") == sent && strings.Count(b.from(a), "#") == sent
	})
	awaitNoLinks(t, a, b)
	requireCalm(t, a, b)
}

func TestCloseDeliversWhatWaitsForALink(t *testing.T) {
	t.Parallel()
	nodes := coldCluster(t, 2)
	a, b := nodes[0], nodes[1]
	b.Send(a.cfg.Self.Log, []byte("last words"))
	b.stop(t)
	eventually(t, "the message", func() bool { return a.from(b) == "last words" })
}

func TestMembersWithNoLinkHearOfADrain(t *testing.T) {
	t.Parallel()
	nodes := coldCluster(t, 3)
	a, drained, stopped := nodes[0], nodes[1], nodes[2]
	for _, n := range nodes[1:] {
		n.SetLeaving(true)
		eventually(t, "a hears", func() bool { return a.latest(n).Leaving && a.trusts(n) })
	}
	drained.SetLeft()
	for _, n := range nodes[1:] {
		n.stop(t)
		eventually(t, "suspicion", func() bool { return a.suspects(n) })
	}
	if !a.latest(drained).Left || a.latest(stopped).Left {
		t.Errorf("a heard %+v and %+v", a.latest(drained), a.latest(stopped))
	}
}

func TestRefusalsNeedNoLink(t *testing.T) {
	slow(t)
	t.Parallel()
	nodes := coldCluster(t, 5)
	a, evicted, named, old := nodes[1], nodes[2], nodes[3], nodes[4]

	a.Refuse(evicted.cfg.Self.Log, "it was evicted")
	eventually(t, "the evicted node stops", func() bool { return errors.Is(evicted.failure(), mesh.ErrRefused) })

	twin := start(t, named.name(), seeds(a))
	twin.awaitLog(t, "refused by a peer: duplicate name")
	deliver(t, a, named)

	// The copy dials only a newcomer, which cannot tell.
	old.synced.Store(100)
	eventually(t, "the position is known", func() bool { return a.Peers()[2].Synced == 100 })
	old.stop(t)
	newcomer := start(t, "newcomer", seeds(a))
	restored := start(t, old.name(), nextBoot(old), func(c *mesh.Config) { c.OpenedAt-- }, seeds(newcomer))
	eventually(t, "the copy stops", func() bool { return errors.Is(restored.failure(), mesh.ErrRestored) })
	if a.trusts(restored) {
		t.Error("the copy was trusted")
	}
}

func TestSettledWaitsForTheWholeRoster(t *testing.T) {
	t.Parallel()
	var roster []mesh.Peer
	for i := range 12 { // more than are dialled at once, and none has met another
		n := start(t, fmt.Sprint("n", i), func(c *mesh.Config) {
			if i == 11 {
				c.Roster = []mesh.Peer{{Identity: mesh.Identity{Name: "b", Log: 7, Boot: 1, Starts: 1}, Synced: 100}}
			}
		})
		roster = append(roster, mesh.Peer{Identity: n.cfg.Self, Addr: n.Addr()})
	}
	b := start(t, "b", func(c *mesh.Config) { c.Self.Log, c.Self.Starts, c.OpenedAt, c.Roster = 7, 2, 99, roster })
	eventually(t, "the roster is tried", b.settled)
	if !errors.Is(b.failure(), mesh.ErrRestored) {
		t.Errorf("once settled, the copy had been told %v", b.failure())
	}
}
