package mesh_test

import (
	"strings"
	"testing"

	"github.com/nbac/nbac/internal/network/mesh"
	"github.com/nbac/nbac/internal/testkit/proctest"
)

func named(cluster string) func(*mesh.Config) { return func(c *mesh.Config) { c.Cluster = cluster } }

func TestClustersWithOneSecretRefuseEachOther(t *testing.T) {
	t.Parallel()
	shop := start(t, "shop", named("shop"))
	lost := start(t, "lost", named("shop"), seeds(shop), listen(proctest.Addr(t)))
	bank := start(t, "bank", named("bank"))
	awaitMesh(t, shop, lost)
	lost.stop(t)
	successor := start(t, "successor", named("bank"), seeds(bank), listen(lost.Addr()))
	awaitMesh(t, bank, successor)

	// A member that has said goodbye is dialled again only if there is a message for it.
	eventually(t, "shop logs different cluster", func() bool {
		shop.Send(lost.cfg.Self.Log, []byte("#"))
		return strings.Contains(shop.logged(), "different cluster")
	})
	successor.awaitLog(t, "different cluster")
	successor.awaitBeats(t, bank, 2)
	if got := len(shop.Peers()) + len(bank.Peers()) + len(successor.Peers()); got != 3 {
		t.Errorf("the peers are %+v, %+v and %+v", shop.Peers(), bank.Peers(), successor.Peers())
	}
	awaitMesh(t, shop, start(t, "unnamed", seeds(shop)))
}

func TestANodeLearnsWhetherItCanBeDialled(t *testing.T) {
	slow(t)
	t.Parallel()
	seed := start(t, "seed")
	fine := start(t, "fine", seeds(seed), stateless)
	eventually(t, "both are dialled", func() bool { return fine.Dialable() == nil && seed.Dialable() == nil })
	for name, addr := range map[string]string{"closed": proctest.Addr(t), "taken": fine.Addr()} {
		hidden := start(t, name, seeds(seed), stateless, func(c *mesh.Config) { c.Advertise = addr })
		hidden.awaitLog(t, "peers cannot dial this node")
		if err := hidden.Dialable(); err == nil || !strings.Contains(err.Error(), addr) {
			t.Errorf("at an address that is %s: %v", name, err)
		}
	}
}

func TestOffersChangeAndTheirFullTextNeedsALink(t *testing.T) {
	t.Parallel()
	nodes := coldCluster(t, 2)
	a, b := nodes[0], nodes[1]
	full := strings.Repeat("f", 100_000)
	b.SetOffers("short", full)
	eventually(t, "the short text", func() bool { return a.latest(b).Offers == "short" })
	eventually(t, "the full text", func() bool { a.Watch(b.cfg.Self.Log); return a.latest(b).Offers == full })
	b.SetOffers("less", "the rest")
	eventually(t, "the next revision", func() bool { a.Watch(b.cfg.Self.Log); return a.latest(b).Offers == "the rest" })
}
