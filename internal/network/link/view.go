package link

import (
	"maps"
	"slices"

	"github.com/nbac/nbac/internal/liveness"
)

const (
	maxPeers = 4096 // A node remembers at most this many names, and as many logs.
	maxBeats = 32   // This many heartbeats are made up at one time, for peers that send none.
)

// view says which log holds each name, and gathers what the handler is to be
// told. Whether a holder is alive is for the liveness table to say. A view does
// no I/O, and is under Node.mu.
type view struct {
	self   card
	gossip Gossip
	// logs also holds those that were forgotten or lost their name, so that a
	// restored copy of one is still caught.
	logs    map[uint64]*peer
	members map[string]*member
	// refused says why each barred log is.
	refused map[uint64]string
	// pending holds the members that the connector has to look at, so that the rest cost nothing.
	pending map[*member]bool
	// turn holds the names that are still to come in this round of beat.
	turn []string
	news news
}

// news is what the handler has yet to hear of an update.
type news struct {
	changes  []Peer
	beats    []Identity
	returned bool // A suspected member is trusted again.
}

func newView(cfg Config) view {
	v := view{
		self: cfg.card(), gossip: cfg.Gossip, logs: map[uint64]*peer{}, members: map[string]*member{},
		refused: map[uint64]string{}, pending: map[*member]bool{},
	}
	for _, r := range cfg.Roster {
		if r.Log == v.self.Log {
			continue
		}
		p := &peer{hello: hello{Identity: r.Identity, addr: r.Addr, synced: r.Synced, leaving: r.Leaving}}
		v.logs[p.Log] = p
		if p.Name != v.self.Name {
			v.member(p.Name).holder = p
		}
	}
	return v
}

// member returns the entry for a name, new if need be, and marks it pending.
func (v *view) member(name string) *member {
	m := v.members[name]
	if m == nil {
		m = &member{name: name}
		v.members[name] = m
	}
	v.pending[m] = true
	return m
}

// held returns the member whose name the log holds, if it holds one.
func (v *view) held(log uint64) *member {
	p := v.logs[log]
	if p == nil || v.holder(p.Name) != p {
		return nil
	}
	return v.members[p.Name]
}

// linkedBy returns the member whose link c is, if it is one's.
func (v *view) linkedBy(c *conn) *member {
	m := v.held(c.peer.Log)
	if m == nil || m.holder.conn != c {
		return nil
	}
	return m
}

func (v *view) holder(name string) *peer {
	m := v.members[name]
	if m == nil {
		return nil
	}
	return m.holder
}

// report gives the liveness table evidence about m's holder, and publishes its verdict.
func (v *view) report(m *member, evidence liveness.Evidence) {
	p := m.holder
	p.standing = v.gossip.Report(p.boot(), evidence)
	if m.claim.boot == p.boot() {
		m.claim.state = p.standing.State
	}
	v.pending[m] = true
	v.publish(m)
}

// dismiss takes the name from its holder.
func (v *view) dismiss(m *member) {
	p := m.holder
	if p.linked() {
		p.conn.close(errSilent)
		p.conn = nil
		v.gossip.Report(p.boot(), liveness.LinkIdle)
	}
	if p.stateless { // It has no directory to restore.
		delete(v.logs, p.Log)
	}
	p.told = Peer{}
	m.holder = nil
	v.pending[m] = true
}

// publish queues a PeerChanged if m differs from what the handler last heard.
func (v *view) publish(m *member) {
	p := m.holder
	if p == nil || !p.seen {
		return
	}
	now := m.public()
	now.Synced = 0
	if now == p.told {
		return
	}
	if m.cold() && (p.told.Suspected || p.told.Identity != p.Identity) {
		v.news.beats = append(v.news.beats, p.Identity)
	}
	v.news.returned = v.news.returned || p.told.Suspected && !now.Suspected
	p.told = now
	v.news.changes = append(v.news.changes, m.public())
}

// hear takes what gossip now says of a name, and copies the verdicts on its boots.
func (v *view) hear(r Rumor, now uint64) {
	fresh := claim{card: r.card(), boot: r.Boot, state: v.gossip.Standing(r.Boot).State}
	if v.members[r.Name] == nil && (!fresh.open() || len(v.members) >= maxPeers) {
		return
	}
	m := v.member(r.Name)
	old := m.claim
	if fresh.open() && old.open() && fresh.boot == old.boot {
		fresh.bar = old.bar
	} else if fresh.open() {
		m.due = 0
		m.pause = 0
	}
	m.claim = fresh

	p := m.holder
	if p != nil {
		p.standing = v.gossip.Standing(p.boot())
		if p.standing.State == liveness.Challenged && p.linked() {
			p.conn.hurry(busyTicks)
		}
	}
	if p != nil && p.Identity == fresh.Identity {
		// A heartbeat may have told of the drain before the card does.
		p.leaving = fresh.leaving || p.leaving && !old.leaving
		p.left = p.left || fresh.left
		p.takeOffers(fresh.revision, fresh.offers)
	}
	v.review(m, now)
}

// review draws the conclusions from all that is known of m, and from the time.
func (v *view) review(m *member, now uint64) {
	p := m.holder
	switch {
	case p == nil || p.linked():
	case p.stateless && p.standing.State == liveness.Unknown:
		v.dismiss(m) // The table has forgotten it, so it has long been gone.
	case p.left && p.standing.Trusted():
		v.report(m, liveness.Closed)
	case m.cold() && m.wanted(now) && m.overdue(now):
		v.report(m, liveness.LinkFailed)
	}
	if !m.cold() || !m.wanted(now) {
		m.wait = wait{}
	}
	if m.cold() && !m.wait.begun() && now >= max(m.errandUntil, m.due) {
		m.pause = 0
		m.last = dialNone
	}
	if v.believable(m) {
		v.admit(m.claim.hello)
	}
	v.publish(m)
}

// hearHeartbeat tells the handler if the sender's counter has risen. Heartbeats
// that piled up during a stall count as one.
func (v *view) hearHeartbeat(c *conn, h heartbeat, now uint64) {
	m := v.linkedBy(c)
	if m == nil {
		return
	}
	p := m.holder
	p.synced = max(p.synced, h.synced)
	p.leaving = h.leaving
	if p.standing.State != liveness.Linked {
		v.report(m, liveness.LinkHeard)
	}
	v.publish(m)
	if h.counter > p.counter && p.beatAt != now {
		p.beatAt = now
		v.news.beats = append(v.news.beats, p.Identity)
	}
	p.counter = max(p.counter, h.counter)
}

// beat makes up heartbeats for a few of the trusted peers that send none, each
// in its turn. A peer that is needed has a busy link, and real ones.
func (v *view) beat() {
	if len(v.turn) == 0 {
		v.turn = slices.Collect(maps.Keys(v.members))
	}
	count := min(len(v.turn), maxBeats)
	for _, name := range v.turn[:count] {
		m := v.members[name]
		if m != nil && m.unheard() {
			v.news.beats = append(v.news.beats, m.holder.Identity)
		}
	}
	v.turn = v.turn[count:]
}
