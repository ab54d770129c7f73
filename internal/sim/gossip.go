package sim

import (
	"time"

	"github.com/nbac/nbac/internal/liveness"
	"github.com/nbac/nbac/internal/protocol"
)

// In most runs a member is simply told what to think of the others (network.go).
// In a run with gossip, each has the production liveness.Table instead. This file
// stands in for memberlist and the links, which report to that table, and passes
// its verdicts on to the protocol.

// Timings of a run with gossip.
const (
	askInterval = 10 * ms
	// maxDatagramLag is the longest that a boot's own word is on its way.
	maxDatagramLag = 4 * askInterval
	// maxListingLag is the longest that gossip takes to tell of a start or an end.
	maxListingLag = 30 * askInterval
	// maxStaleSpell is the longest that a stale listing stands before it is taken back.
	maxStaleSpell = 200 * askInterval
)

// gossip is the state of such a run.
type gossip struct {
	*world
	// boots holds every boot that has run, in order, and byID finds one.
	boots []*boot
	byID  map[uint64]*boot
	// detectors holds each boot's table.
	detectors map[*boot]*detector
	// isolatedAt says since when a host has been cut off from all others.
	isolatedAt map[*host]time.Duration
}

// detector is one boot's table, and what has come of it.
type detector struct {
	*liveness.Table
	// holders holds what the protocol was last told of each name.
	holders map[string]protocol.Peer
	// trusted holds the last verdict on each boot.
	trusted map[liveness.Boot]bool
	// dialling holds the boots to which a link is being made or tried.
	dialling map[*boot]bool
	// wake is when the table is next advanced.
	wake time.Duration
}

func (b *boot) id() liveness.Boot { return liveness.Boot{Name: b.self.Name, ID: b.self.Boot} }

func (g *gossip) reaches(from, to *boot) bool {
	return !to.ended && !g.cut[from.index][to.index]
}

// hostChanged takes the start or the end of a boot, or of a fault. Each member
// hears of it at a time of its own, so the news of one boot comes in any order.
func (g *gossip) hostChanged(h *host) {
	if h.boot != nil && g.detectors[h.boot] == nil {
		g.boots = append(g.boots, h.boot)
		g.byID[h.boot.self.Boot] = h.boot
		g.detectors[h.boot] = &detector{
			Table:   liveness.New(liveness.Config{Self: h.boot.id(), Interval: askInterval, Sweep: !h.stateless}),
			holders: make(map[string]protocol.Peer), trusted: make(map[liveness.Boot]bool), dialling: make(map[*boot]bool),
			wake: liveness.Never,
		}
	}
	var subject *boot
	for _, b := range g.boots {
		if b.host == h {
			subject = b
		}
	}
	for _, other := range g.running() {
		if other == subject {
			continue
		}
		g.listLater(other, subject, g.lag(2*ms, g.slowGossip)%maxListingLag)
		g.listLater(subject, other, g.lag(2*ms, g.slowGossip)%maxListingLag)
		if subject.drained {
			g.datagram(subject, other, liveness.Closed, func() {})
		}
		if subject.ended && g.detectors[other].Standing(subject.id()).HasLink() {
			g.dial(other, subject)
		}
	}
}

// listLater has gossip tell an observer the truth about a boot, after a while.
func (g *gossip) listLater(observer, subject *boot, delay time.Duration) {
	g.after(delay, observer, func() {
		evidence := liveness.Unlisted
		if g.reaches(observer, subject) {
			evidence = liveness.Listed
		}
		g.report(observer, subject, evidence)
	})
}

// mislead has gossip tell one member a falsehood or old news, and later take it back.
func (g *gossip) mislead() {
	observer := g.anyHost().boot
	recent := g.boots[max(0, len(g.boots)-40):]
	subject := recent[g.rng.IntN(len(recent))]
	if g.chance(0.3) {
		subject = g.boots[g.rng.IntN(len(g.boots))]
	}
	if observer == nil || observer == subject {
		return
	}
	evidence := liveness.Listed
	if g.reaches(observer, subject) && g.chance(0.5) {
		evidence = liveness.Unlisted
	}
	g.report(observer, subject, evidence)
	g.listLater(observer, subject, g.upTo(maxStaleSpell))
}

// datagram carries a boot's own word. It may be lost, repeated or overtaken.
func (g *gossip) datagram(from, to *boot, evidence liveness.Evidence, then func()) {
	if !g.reaches(from, to) || g.chance(g.loss) {
		return
	}
	for again := true; again; again = g.chance(g.duplicates) {
		g.after(g.lag(ms, g.slowNetwork)%maxDatagramLag, to, func() {
			g.report(to, from, evidence)
			then()
		})
	}
}

// sent takes a message of the protocol, which needs a link.
func (g *gossip) sent(from *boot, log uint64) {
	d := g.detectors[from]
	if d == nil { // It is only just starting, and knows nobody.
		return
	}
	to := g.byID[d.holderOf(log)]
	if to != nil {
		g.dial(from, to)
	}
}

func (d *detector) holderOf(log uint64) (boot uint64) {
	for _, p := range d.holders {
		if p.Log == log {
			boot = max(boot, p.Boot)
		}
	}
	return boot
}

// dial makes or tries a link. One that works is put to rest some time later.
func (g *gossip) dial(from, to *boot) {
	d := g.detectors[from]
	if d.dialling[to] {
		return
	}
	d.dialling[to] = true
	g.after(g.upTo(askInterval), from, func() {
		delete(d.dialling, to)
		if !g.reaches(from, to) || !g.reaches(to, from) {
			g.report(from, to, liveness.LinkFailed)
			return
		}
		fresh := !d.Standing(to.id()).HasLink()
		g.report(from, to, liveness.LinkHeard)
		if fresh {
			g.after(g.upTo(maxStaleSpell), from, func() { g.report(from, to, liveness.LinkIdle) })
		}
	})
}

func (g *gossip) report(observer, subject *boot, evidence liveness.Evidence) {
	g.detectors[observer].Report(subject.id(), evidence, g.now)
	g.advance(observer)
}

// advance does what a boot's table wants done.
func (g *gossip) advance(b *boot) {
	d := g.detectors[b]
	work := d.Advance(g.now)
	for _, id := range work.Ask {
		asked := g.byID[id.ID]
		g.datagram(b, asked, liveness.Spoke, func() { g.datagram(asked, b, liveness.Spoke, func() {}) })
	}
	for _, id := range work.Lost {
		if !b.stateless {
			g.tellDeath(b, g.byID[id.ID])
		}
	}
	for _, id := range work.Changed {
		state := d.Standing(id).State
		if state.Trusted() && !d.trusted[id] {
			g.checkNewTrust(b, g.byID[id.ID])
		}
		d.trusted[id] = state.Trusted()
		if state == liveness.Sought || state == liveness.Challenged {
			g.dial(b, g.byID[id.ID])
		}
		g.publish(b, id.Name)
	}
	if work.Wake < d.wake {
		d.wake = work.Wake
		g.after(work.Wake-g.now, b, func() {
			if d.wake <= g.now {
				d.wake = liveness.Never
				g.advance(b)
			}
		})
	}
}

func (g *gossip) tellDeath(from, dead *boot) {
	for _, to := range g.running() {
		if to != from && g.reaches(from, to) && !g.chance(g.loss) {
			g.after(g.upTo(maxDatagramLag), to, func() { g.report(to, dead, liveness.Questioned) })
		}
	}
}

// publish tells the protocol of the verdicts on a name, as package link does.
func (g *gossip) publish(b *boot, name string) {
	if name == b.self.Name {
		return
	}
	d := g.detectors[b]
	holder := d.holders[name]
	if holder.Log != 0 {
		holder = g.tellVerdict(b, g.byID[holder.Boot])
	}
	for _, id := range d.Boots(name, false) {
		rival := g.byID[id.ID]
		free := holder.Log == 0 || holder.Suspected
		older := rival.self.Log == holder.Log && rival.self.Starts < holder.Starts
		if free && !older && d.Standing(id).Trusted() {
			holder = g.tellVerdict(b, rival)
		}
	}
}

func (g *gossip) tellVerdict(b, subject *boot) protocol.Peer {
	d := g.detectors[b]
	state := d.Standing(subject.id()).State
	last := d.holders[subject.self.Name]
	same := last.Member == subject.self
	p := protocol.Peer{
		Member: subject.self, Wire: min(subject.speaks, b.speaks), Offers: subject.offers,
		Suspected: !state.Trusted(), Left: state == liveness.Left || same && last.Left,
	}
	p.Leaving = p.Left || subject.draining && !p.Suspected
	if p == last {
		return p
	}
	d.holders[p.Name] = p
	if p.Boot >= b.view[subject.index].Boot {
		b.view[subject.index] = p
	}
	g.setPeer(b, subject.host, p)
	return p
}
