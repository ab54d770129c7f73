package sim

import (
	"io"
	"time"

	"github.com/nbac/nbac/internal/protocol"
)

// Churn simulates one seed of a cluster whose replicas start and end by the
// hundred, under gossip that is late, stale, repeated and reordered. It returns
// how many boots have run.
func Churn(seed uint64, trace io.Writer) (boots int, err error) {
	w := newWorld(seed, trace)
	g := &gossip{world: w, byID: make(map[uint64]*boot), detectors: make(map[*boot]*detector), isolatedAt: make(map[*host]time.Duration)}
	err = guard(func() {
		g.populate()
		g.churn()
		g.checkRecovery()
		g.checkIsolation()
		g.checkForgotten()
		w.gossip = nil
		w.calm()
	})
	return len(g.boots), err
}

const (
	churnWitnesses = 3
	// settleTime is how long it takes for every end to be known everywhere.
	settleTime = maxListingLag + 10*askInterval
	// retryTime is how much longer one that was wrongly found dead may go unasked.
	retryTime = 200 * askInterval
)

func (g *gossip) replicas() []*host { return g.hosts[churnWitnesses:] }

func (g *gossip) populate() {
	g.weather = fair()
	g.gossip = g
	database := new(store)
	for i := range maxHosts {
		h := g.addHost()
		h.bare = i < churnWitnesses
		h.stateless = !h.bare
		h.resources[1].store = database
		g.start(h)
	}
	g.beat()
	g.run(settleTime)
}

// runMisled lets time pass, while gossip goes on telling falsehoods.
func (g *gossip) runMisled(d time.Duration) {
	for range d / (3 * ms) {
		g.after(g.upTo(d), nil, g.mislead)
	}
	g.run(d)
}

// churn is a crash loop or a rolling deploy, or both, with transactions all through it.
func (g *gossip) churn() {
	g.chances = chances{loss: g.sometimes(0.2), duplicates: g.sometimes(0.3), slowNetwork: g.sometimes(0.1), slowGossip: g.rng.Float64()}
	draining := [...]float64{0, 0.5, 1}[g.rng.IntN(3)]
	for len(g.boots) < 200 {
		h := g.replicas()[g.rng.IntN(len(g.replicas()))]
		switch {
		case g.chance(0.01):
			g.restart(g.hosts[g.rng.IntN(churnWitnesses)])
		case g.chance(draining):
			g.drain(h)
		default:
			g.restart(h)
		}
		if g.chance(0.2) {
			g.transact(false)
		}
		g.runMisled(g.upTo(30 * ms))
	}
	g.chances = chances{}
	g.runMisled(5 * voteTimeout) // Drains end or are given up.
	for _, h := range g.hosts {
		g.start(h)
	}
}

// checkNewTrust holds the table to its invariant, from outside: a boot that has
// ended can gain trust only by a word of its own that was still on its way.
func (g *gossip) checkNewTrust(b, subject *boot) {
	if subject.ended && g.now > g.ends[subject.self.Boot].at+maxDatagramLag {
		g.violate("resurrection", "%s trusts boot %x of %s, which has long ended", b.name, subject.self.Boot, subject.self.Name)
	}
	for _, h := range []*host{b.host, subject.host} {
		since, isolated := g.isolatedAt[h]
		if isolated && g.now > since+maxDatagramLag {
			g.violate("isolation", "%s trusts %s again, though %s is still cut off", b.name, subject.name, h.name)
		}
	}
}

// checkDisown requires that a member which has heard nobody for a whole round ends no sibling's work.
func (g *gossip) checkDisown(b *boot) {
	since, isolated := g.isolatedAt[b.host]
	if isolated && g.now > since+2*retry {
		g.violate("isolation", "%s is cut off, and disowns a sibling", b.name)
	}
}

// checkRecovery requires right verdicts, and so commits, while gossip is still wrong.
func (g *gossip) checkRecovery() {
	g.runMisled(settleTime)
	g.checkCompleteness()
	g.runMisled(retryTime)
	g.checkAccuracy()
	first := len(g.txs)
	for range 30 {
		origin := g.replicas()[g.rng.IntN(len(g.replicas()))].boot
		g.submit(g.begin(origin, []protocol.Branch{{Node: protocol.Anywhere, Resource: "db"}}))
		g.runMisled(askInterval)
	}
	g.runMisled(voteTimeout)
	for _, tx := range g.txs[first:] {
		if tx.outcome != protocol.Committed {
			g.violate("abort validity", "%v has not committed, though the churn is long over", tx.id)
		}
	}
}

func (g *gossip) checkCompleteness() {
	for _, b := range g.running() {
		for _, p := range b.core.Status().Peers() {
			if !p.Suspected && g.byID[p.Boot].ended {
				g.violate("completeness", "%s still trusts boot %x of %s", b.name, p.Boot, p.Name)
			}
		}
	}
}

func (g *gossip) checkAccuracy() {
	for _, b := range g.running() {
		trusted := 0
		for _, p := range b.core.Status().Peers() {
			if !p.Suspected {
				trusted++
			}
		}
		if trusted != len(g.hosts)-1 {
			g.violate("accuracy", "%s trusts %d of the %d others", b.name, trusted, len(g.hosts)-1)
		}
	}
}

// checkIsolation cuts one replica off from the cluster, though not from its database.
func (g *gossip) checkIsolation() {
	h := g.replicas()[g.rng.IntN(len(g.replicas()))]
	g.logf("%s is cut off", h.name)
	for _, other := range g.hosts {
		g.cut[h.index][other.index] = true
		g.cut[other.index][h.index] = true
	}
	g.isolatedAt[h] = g.now
	g.hostChanged(h)
	g.transact(false)
	g.runMisled(settleTime + retryTime)

	g.logf("the network heals")
	g.cut = [maxHosts][maxHosts]bool{}
	clear(g.isolatedAt)
	g.hostChanged(h)
	g.runMisled(settleTime + retryTime)
	g.checkAccuracy()
}

// checkForgotten requires that nothing remains of the dead, once gossip has stopped speaking of them.
func (g *gossip) checkForgotten() {
	g.run(maxStaleSpell + 400*askInterval)
	for _, b := range g.running() {
		boots := g.detectors[b].Len()
		peers := len(b.core.Status().Peers())
		if boots != len(g.hosts) || peers != len(g.hosts)-1 {
			g.violate("leak", "%s remembers %d boots and %d other members, among %d", b.name, boots, peers, len(g.hosts))
		}
	}
}
