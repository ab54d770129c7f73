package link

import (
	"maps"
	"slices"
)

const (
	maxPeers = 4096 // the most names, and the most logs, that a node remembers
	maxBeats = 32   // heartbeats made up at one time for peers that send none
)

// view is the table of members. It does no I/O, and has no lock or clock.
type view struct {
	self card
	// logs also holds those that were forgotten or lost their name, so that a
	// restored copy of one is still caught.
	logs    map[uint64]*peer
	members map[string]*member
	refused map[uint64]string // why, by log
	// open holds the members that need tending, so that the rest cost nothing.
	open map[*member]bool
	turn []string // the names still to come in this round of beat
	news news
}

// news is what the handler has yet to hear of an update.
type news struct {
	changes []Peer
	beats   []Identity
}

func newView(self card, roster []Peer) view {
	v := view{
		self: self, logs: map[uint64]*peer{}, members: map[string]*member{},
		refused: map[uint64]string{}, open: map[*member]bool{},
	}
	for _, r := range roster {
		if r.Log == self.Log {
			continue
		}
		p := &peer{hello: hello{Identity: r.Identity, addr: r.Addr, synced: r.Synced, leaving: r.Leaving}}
		v.logs[p.Log] = p
		if p.Name != self.Name {
			v.member(p.Name).holder = p
		}
	}
	return v
}

// member returns the entry for a name, new if need be, and has it tended.
func (v *view) member(name string) *member {
	m := v.members[name]
	if m == nil {
		m = &member{name: name}
		v.members[name] = m
	}
	v.open[m] = true
	return m
}

// reopen has every suspected member tended.
func (v *view) reopen() {
	for _, m := range v.members {
		if m.suspected() {
			v.open[m] = true
		}
	}
}

// held returns the member whose name the log holds, if it holds one.
func (v *view) held(log uint64) *member {
	if p := v.logs[log]; p != nil {
		if m := v.members[p.Name]; m != nil && m.holder == p {
			return m
		}
	}
	return nil
}

// linkedBy returns the member whose link c is, if it is one's.
func (v *view) linkedBy(c *conn) *member {
	if m := v.held(c.peer.Log); m != nil && m.holder.conn == c {
		return m
	}
	return nil
}

func (v *view) holder(name string) *peer {
	if m := v.members[name]; m != nil {
		return m.holder
	}
	return nil
}

func (v *view) dismiss(m *member) {
	if c := m.holder.conn; c != nil {
		c.close(errSilent)
		m.holder.conn = nil
	}
	if m.holder.stateless { // it has no directory to restore
		delete(v.logs, m.holder.Log)
	}
	m.holder.told, m.holder, v.open[m] = Peer{}, nil, true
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
	p.told = now
	v.news.changes = append(v.news.changes, m.public())
}

// hear takes what gossip now says of a name.
func (v *view) hear(c card, alive bool, now uint64) {
	if v.members[c.Name] == nil && (!alive || len(v.members) >= maxPeers) {
		return
	}
	m := v.member(c.Name)
	was, returned := m.rumor, alive && (!m.alive || m.rumor.Identity != c.Identity)
	if m.rumor, m.alive = c, alive; returned || !alive || c.wire != was.wire {
		m.judged, m.outdated = false, false
	}
	if returned {
		if m.due, m.pause = 0, 0; !m.wanted(now) {
			m.failedAt = 0
		}
	}
	if p := m.holder; p != nil && p.Identity == c.Identity {
		p.leaving, p.left = c.leaving || p.leaving && !was.leaving, p.left || c.left
	}
	if p := m.holder; p != nil && p.conn != nil && !m.vouched() {
		p.conn.hurry(busyTicks) // it is dropped unless it answers
	}
	v.review(m, now)
}

// review draws the conclusions from all that is known of m, and from the time.
func (v *view) review(m *member, now uint64) {
	if m.failedAt != 0 && now >= m.failedAt+forgiveTicks && !m.wanted(now) {
		m.failedAt = 0
	}
	if !m.cold() || !m.wanted(now) {
		m.waitingSince, m.hope = 0, false
	} else if m.overdue(now) {
		m.fail(now)
	}
	if m.cold() && m.waitingSince == 0 && now >= max(m.errandUntil, m.due) {
		m.pause, m.sluggish = 0, false
	}
	if v.believable(m) {
		v.admit(m.rumor.hello)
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
	p.synced, p.leaving = max(p.synced, h.synced), h.leaving
	v.publish(m)
	if h.counter > p.counter && p.beatAt != now {
		p.beatAt = now
		v.news.beats = append(v.news.beats, p.Identity)
	}
	p.counter = max(p.counter, h.counter)
}

// beat makes up heartbeats for a few of the peers that only gossip holds alive,
// each in its turn. A peer that is needed has a busy link, and real ones.
func (v *view) beat() {
	if len(v.turn) == 0 {
		v.turn = slices.Collect(maps.Keys(v.members))
	}
	count := min(len(v.turn), maxBeats)
	for _, name := range v.turn[:count] {
		if m := v.members[name]; m != nil && m.unheard() {
			v.news.beats = append(v.news.beats, m.holder.Identity)
		}
	}
	v.turn = v.turn[count:]
}

// helpers picks members at random among those with a direct link, the durable
// first since they have the most links themselves. If those are none, or too few
// for a wide search, it adds one that would have to be dialled.
func (v *view) helpers(count int, except []string, wide bool) []string {
	var durable, stateless, cold []string
	for name, m := range v.members {
		switch p := m.holder; {
		case slices.Contains(except, name):
		case m.cold():
			cold = append(cold, name)
		case !p.direct() || !p.talking():
		case p.stateless:
			stateless = append(stateless, name)
		default:
			durable = append(durable, name)
		}
	}
	all := append(durable, stateless...)
	if len(cold) > 0 && (wide || len(all) == 0) {
		all = append(all, cold[0])
	}
	return all[:min(len(all), count)]
}

// adjacent reports whether a direct link that talks leads to the named member.
func (v *view) adjacent(name string) bool { return v.holder(name).direct() && v.holder(name).talking() }
