package link

import (
	"math"

	"github.com/nbac/nbac/internal/liveness"
	"github.com/nbac/nbac/internal/network/relay"
)

// peer is what is remembered of one log.
type peer struct {
	// hello is that of its latest boot, from a handshake or a card.
	hello
	// standing is a copy of the liveness table's verdict on that boot.
	standing liveness.Standing

	seen    bool   // It has been a member at some time in this node's boot.
	left    bool   // Its latest boot has finished draining.
	relayed bool   // Its last link was relayed, so a refused dial proves nothing.
	conn    *conn  // It is nil while there is no link.
	counter uint64 // Its heartbeat counter.
	beatAt  uint64 // The tick of the last Handler.Heartbeat.
	told    Peer   // The last Handler.PeerChanged, less Synced.
}

func (p *peer) boot() liveness.Boot { return liveness.Boot{Name: p.Name, ID: p.Boot} }

func (p *peer) linked() bool { return p != nil && p.conn != nil }

func (p *peer) direct() bool { return p.linked() && p.conn.via == "" }

// talking reports whether p has a link that needs no relief.
func (p *peer) talking() bool { return p.linked() && !p.conn.failing() }

// takeOffers keeps the latest revision, and of one revision the full text, which is the longer.
func (p *peer) takeOffers(revision uint32, text string) {
	if revision > p.revision || revision == p.revision && len(text) >= len(p.offers) {
		p.revision = revision
		p.offers = text
	}
}

// member is one name: who holds it, what gossip says of it, and how this node's
// attempts to reach it have gone. All times are ticks.
type member struct {
	name   string
	holder *peer // It is nil if no log has been admitted under the name.
	claim  claim

	wantedUntil uint64 // There has lately been a message for it.
	errandUntil uint64 // The network itself has a brief use for a link to it.

	attempt
}

// claim is the boot that gossip holds to have the best claim to a name.
type claim struct {
	card
	boot  liveness.Boot
	state liveness.State // A copy of the liveness table's.
	bar   bar
}

// bar is what a handshake has found that keeps a boot from ever being a member.
type bar uint8

const (
	notBarred bar = iota
	barred        // It is restored, evicted or of another cluster, and has been told.
	outdated      // It speaks only version 1, and this node is stateless.
)

// open reports whether the claim may be that of a running boot.
func (c *claim) open() bool { return c.state.Trusted() || c.state == liveness.Sought }

// attempt is the state of the dials to one member.
type attempt struct {
	socket     *watchedConn // It is that of the direct dial under way.
	begun      uint64       // That dial began at this tick.
	relaying   bool         // A dial through a relay is under way.
	last       dialResult   // How the last direct dial ended.
	due, pause uint64       // They time the next direct dial. The pause grows with each that fails.
	wait       wait
}

// wait is the time for which a message has waited for a dial. It is the zero value while none does.
type wait struct {
	// ticks counts those at which the connector has looked at the member. It misses
	// some while this node is starved of CPU, and those are not held against the member.
	ticks uint64
	// lookedAt is the last of them.
	lookedAt uint64
	// heard says that the member has been heard from meanwhile.
	heard bool
}

func (w wait) begun() bool { return w.lookedAt != 0 }

// dialResult is how a dial has failed.
type dialResult uint8

const (
	dialNone    dialResult = iota // None has.
	dialRefused                   // The host said that nothing listens on the port.
	dialSlow                      // The host took the connection, and then the member was too slow.
	dialFailed                    // It failed in any other way.
)

func (m *member) suspected() bool { return m.holder == nil || !m.holder.standing.Trusted() }

// cold reports whether m is trusted, and has no link.
func (m *member) cold() bool { return !m.suspected() && m.holder.conn == nil }

// unheard reports whether m is trusted, and has no link that brings heartbeats.
func (m *member) unheard() bool {
	if m.suspected() {
		return false
	}
	return m.holder.conn == nil || m.holder.standing.Listed && m.holder.conn.quiet >= idleBeatTicks
}

// stranger reports whether gossip knows of a boot that only a link can make a
// trusted member, or tell why it is none.
func (m *member) stranger() bool {
	switch {
	case !m.claim.open() || m.claim.bar != notBarred || m.claim.left:
		return false
	case m.claim.state == liveness.Sought:
		return m.suspected()
	case !m.claim.wire.HasCards():
		return !m.holder.talking()
	}
	return m.holder == nil || m.holder.Identity != m.claim.Identity
}

func (m *member) wanted(now uint64) bool {
	return now < m.wantedUntil || m.holder.linked() && m.holder.conn.wanted(now)
}

// need returns where m is to be dialled and on which account, or no address.
// Most that are not wanted are left to gossip.
func (m *member) need(now uint64, datagramsWork bool) (addr string, l lane) {
	p := m.holder
	retry := repairs
	if m.pause == 0 {
		retry = introductions
	}
	switch {
	case m.stranger() && (m.claim.wire.HasCards() || !p.direct()):
		return m.claim.addr, retry
	case p == nil || p.direct() || p.left:
		return "", 0
	case p.linked():
		return p.addr, repairs
	case m.cold() && m.wanted(now):
		return p.addr, messages
	case m.cold() && now < m.errandUntil:
		return p.addr, detours
	case m.wanted(now) && p.standing.Listed:
		return p.addr, introductions
	case m.wanted(now):
		return p.addr, retry
	case m.cold() || p.stateless || p.standing.State == liveness.Left:
		return "", 0
	case p.standing.Listed || !datagramsWork:
		// Members with a disk are few, and nothing commits without them.
		return p.addr, repairs
	}
	return "", 0
}

// searchRounds returns how many rounds a search for a way round to m is worth.
// It is worth none if m can be reached and is frozen or overloaded, since a
// search would only add to that.
func (m *member) searchRounds(now uint64) int {
	const (
		refusedRounds = 1 // Most likely gossip lists a boot that is dead.
		linkedRounds  = 2 // The link may yet speak again.
	)
	p := m.holder
	wanted := m.wanted(now) && p != nil && !p.left
	connected := m.socket != nil && m.socket.connected.Load()
	patience := uint64(silenceTicks)
	if wanted {
		patience = failingTicks
	}
	hanging := m.socket != nil && now >= m.begun+patience
	switch {
	case p.talking():
		return 0
	case p.linked() && !p.left && !m.dispensable(now):
		return linkedRounds // Its silence would be taken for a failure, even if it is not wanted.
	case !wanted && !m.stranger():
		return 0
	case p.linked():
		return linkedRounds
	case m.last == dialSlow || connected && m.pause == 0:
		return 0
	case m.last == dialNone && !hanging:
		return 0
	case m.last == dialRefused && !wanted:
		return refusedRounds
	case m.stranger() || p.standing.Listed && p.standing.State != liveness.Left:
		return math.MaxInt
	}
	return relay.WideRounds
}

// overdue reports whether a message has waited for a link for as long as a
// link may be silent. A member that has been heard from gets longer.
func (m *member) overdue(now uint64) bool {
	w := &m.wait
	w.heard = w.heard || m.socket != nil && m.socket.heard.Load()
	if w.begun() && now > w.lookedAt {
		w.ticks++
		w.lookedAt = now
	}
	patience := uint64(silenceTicks)
	if w.heard {
		patience *= 3
	}
	return w.ticks >= patience
}

func (m *member) unlink() {
	m.wantedUntil = max(m.wantedUntil, m.holder.conn.wantedUntil.Load())
	m.holder.conn = nil
}

func (m *member) public() Peer {
	p := m.holder
	public := Peer{
		Identity: p.Identity, Addr: p.addr, Synced: p.synced, Suspected: m.suspected(), Leaving: p.leaving || p.left,
		Left: p.left && m.suspected(), Wire: uint8(p.wire), Build: p.build, Stateless: p.stateless, Offers: p.offers,
	}
	if p.linked() && !public.Suspected {
		public.Via = p.conn.via
	}
	return public
}
