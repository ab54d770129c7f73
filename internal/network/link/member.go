package link

// peer is what is remembered of one log.
type peer struct {
	hello          // of its latest boot, from a handshake or a card
	seen    bool   // it has been a member at some time in this node's boot
	left    bool   // its latest boot finished draining
	conn    *conn  // nil while there is no link
	counter uint64 // its heartbeat counter
	beatAt  uint64 // the tick of the last Handler.Heartbeat
	told    Peer   // the last Handler.PeerChanged, less Synced
}

func (p *peer) direct() bool { return p != nil && p.conn != nil && p.conn.via == "" }

// talking reports whether p has a link that needs no relief.
func (p *peer) talking() bool { return p != nil && p.conn != nil && !p.conn.failing() }

// member is one name: who holds it, what gossip says of it, and how this node's
// attempts to reach it have gone. All times are ticks.
type member struct {
	name   string
	holder *peer // nil if no log has been admitted under the name

	rumor    card
	alive    bool // gossip holds the boot in rumor alive
	judged   bool // a handshake has had the last word on that boot
	outdated bool // and it was that the boot speaks only version 1

	failedAt    uint64 // when a link or a dial last failed it; 0 if that is forgiven
	wantedUntil uint64 // there has lately been a message for it
	errandUntil uint64 // a search wants a word with it
	check       bool   // an unused link broke, and a knock is to tell whether its process has died
	detoured    bool   // its last link was relayed, so a refused dial proves nothing

	attempt
}

// attempt is the state of the dials to one member.
type attempt struct {
	socket       *watchedConn // of the direct dial under way
	relaying     bool         // a dial through a relay is under way
	due, pause   uint64       // of the next direct dial; pause grows with each that fails
	waitingSince uint64       // when a message began to wait for a dial; 0 if none does
	sluggish     bool         // its host took the last dial, and then it was too slow
	hope         bool         // the member has since been heard from
}

// vouched reports whether gossip holds the holder's very boot alive.
func (m *member) vouched() bool {
	return m.alive && m.holder != nil && m.rumor.wire > 1 && m.rumor.Identity == m.holder.Identity && !m.holder.left
}

// suspected is the failure detector. A link has the last word.
// Without one gossip has it, unless this node has just found otherwise.
func (m *member) suspected() bool {
	if m.holder != nil && m.holder.conn != nil {
		return m.holder.conn.silent()
	}
	return m.failedAt != 0 || !m.vouched()
}

// cold reports whether m is trusted, and has no link.
func (m *member) cold() bool { return !m.suspected() && m.holder.conn == nil }

// unheard reports whether m is trusted on gossip's word alone.
func (m *member) unheard() bool {
	return m.cold() || !m.suspected() && m.vouched() && m.holder.conn.quiet >= idleBeatTicks
}

// stranger reports whether gossip holds a boot alive that only a link can make
// a member, or tell why it is none. One of version 1 needs its link for good.
func (m *member) stranger() bool {
	switch {
	case !m.alive || m.judged || m.rumor.left:
		return false
	case m.rumor.wire == 1:
		return !m.holder.talking()
	}
	return m.holder == nil || m.holder.Identity != m.rumor.Identity
}

func (m *member) wanted(now uint64) bool {
	return now < m.wantedUntil || m.holder != nil && m.holder.conn != nil && m.holder.conn.wanted(now)
}

// need returns where m is to be dialled and on which account, or no address.
// Whoever is not wanted is left to gossip, unless this node is deaf to that.
func (m *member) need(now uint64, deaf bool) (addr string, l lane) {
	p, retry := m.holder, repairs
	if m.pause == 0 {
		retry = introductions
	}
	switch {
	case m.stranger() && (m.rumor.wire > 1 || !p.direct()):
		return m.rumor.addr, retry
	case p == nil || p.direct() || p.left:
		return "", 0
	case p.conn != nil:
		return p.addr, repairs
	case m.cold() && m.wanted(now):
		return p.addr, messages
	case m.cold() && now < m.errandUntil:
		return p.addr, detours
	case m.wanted(now) && m.vouched():
		return p.addr, introductions
	case m.wanted(now):
		return p.addr, retry
	case deaf && m.suspected() && (m.alive || !p.stateless):
		return p.addr, repairs
	}
	return "", 0
}

// missed reports whether a way round to m is to be sought. None is if m can be
// reached and is frozen or overloaded, since a search would only add to that.
func (m *member) missed(now uint64) bool {
	p := m.holder
	switch {
	case p.talking(), p != nil && p.left && !m.stranger():
		return false
	case p != nil && p.conn != nil:
		return m.wanted(now) || m.stranger()
	case m.sluggish || m.socket != nil && m.socket.connected.Load() && m.pause == 0:
		return false
	case m.waitingSince != 0:
		return m.pause > 0 || now >= m.waitingSince+failingTicks
	}
	return m.pause > 0 && (m.stranger() || p != nil && m.suspected() && m.wanted(now))
}

// overdue reports whether a message has waited for a link for as long as a
// link may be silent.
func (m *member) overdue(now uint64) bool {
	m.hope = m.hope || m.socket != nil && m.socket.heard.Load()
	patience := uint64(silenceTicks)
	if m.hope {
		patience *= 3
	}
	return m.waitingSince != 0 && now >= m.waitingSince+patience
}

func (m *member) unlink() {
	m.holder.conn, m.wantedUntil = nil, max(m.wantedUntil, m.holder.conn.wantedUntil.Load())
}

func (m *member) fail(now uint64) {
	if m.failedAt == 0 {
		m.failedAt = now
	}
	m.waitingSince, m.hope, m.check = 0, false, false
}

func (m *member) public() Peer {
	p := m.holder
	public := Peer{
		Identity: p.Identity, Addr: p.addr, Synced: p.synced, Suspected: m.suspected(), Leaving: p.leaving || p.left,
		Left: p.left && m.suspected(), Wire: p.wire, Stateless: p.stateless, Offers: p.offers,
	}
	if p.conn != nil && !public.Suspected {
		public.Via = p.conn.via
	}
	return public
}
