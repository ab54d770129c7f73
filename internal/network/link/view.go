package link

import (
	"fmt"
	"maps"
	"slices"
)

const (
	maxPeers = 4096 // the most names, and the most logs, that a node remembers
	maxBeats = 32   // heartbeats made up at one time for peers that have no link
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

func (v *view) holder(name string) *peer {
	if m := v.members[name]; m != nil {
		return m.holder
	}
	return nil
}

func (v *view) dismiss(m *member) {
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

// judge rules on whether the sender of h may be a member.
func (v *view) judge(h hello) verdict {
	ruling := v.judgeLog(h)
	if rival := v.rival(h); ruling.ruling == welcome && rival != nil {
		return duplicate(h, rival.holder.addr)
	}
	return ruling
}

func (v *view) judgeLog(h hello) verdict {
	if reason, ok := v.refused[h.Log]; ok {
		return verdict{refused, reason}
	}
	if h.Name == v.self.Name || h.Log == v.self.Log {
		return duplicate(h, v.self.addr)
	}
	// Rule 7: a log that has lost what it synced has forgotten its promises.
	if p := v.logs[h.Log]; p != nil && p.Boot != h.Boot && (h.Starts <= p.Starts || h.openedAt < p.synced) {
		return verdict{restored, fmt.Sprintf("the log of %q was at position %d in start %d, but start %d found it at %d",
			h.Name, p.synced, p.Starts, h.Starts, h.openedAt)}
	}
	if v.members[h.Name] == nil && len(v.members) >= maxPeers {
		return verdict{tooManyPeers, fmt.Sprintf("%q already has %d peers", v.self.Name, maxPeers)}
	}
	return verdict{ruling: welcome}
}

func duplicate(h hello, holder string) verdict {
	return verdict{duplicateName, fmt.Sprintf("%q at %s has the name or the log of the running node at %s", h.Name, h.addr, holder)}
}

// rival returns another boot, still trusted, with the name or the log in h. One
// with no link, whose very address the newcomer has, is none.
func (v *view) rival(h hello) *member {
	for _, m := range []*member{v.members[h.Name], v.held(h.Log)} {
		if m != nil && !m.suspected() && m.holder.Identity != h.Identity && (!m.cold() || m.holder.addr != h.addr) {
			return m
		}
	}
	return nil
}

// admit makes the sender of h, which judge has welcomed, the holder of its name.
func (v *view) admit(h hello) *member {
	m, p := v.member(h.Name), v.logs[h.Log]
	for _, old := range []*member{m, v.held(h.Log)} {
		if old != nil && old.holder != nil && old.holder.Identity != h.Identity {
			// The boot is over. The handler hears so also of a log that loses its name unseen.
			old.holder.seen = old.holder.seen || old.holder != p
			old.fail(1)
			v.publish(old)
			v.dismiss(old)
		}
	}
	if p == nil {
		v.makeRoom()
		p = &peer{}
	}
	if p.Identity != h.Identity {
		p.counter, p.left, m.detoured = 0, false, false
	}
	h.synced = max(h.synced, p.synced)
	p.hello, p.seen = h, true
	v.logs[h.Log], m.holder = p, p
	m.failedAt, m.check, m.attempt = 0, false, attempt{socket: m.socket, relaying: m.relaying}
	return m
}

func (v *view) makeRoom() {
	for log, p := range v.logs {
		if len(v.logs) < maxPeers {
			return
		}
		if v.held(log) == nil && p.conn == nil {
			delete(v.logs, log)
		}
	}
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
		p.conn.hurry() // it is dropped unless it answers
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
		m.pause = 0
	}
	if v.believable(m) {
		v.admit(m.rumor.hello)
	}
	v.publish(m)
}

// believable reports whether the card in m's rumor is enough to admit its boot.
func (v *view) believable(m *member) bool {
	c, p := m.rumor, v.logs[m.rumor.Log]
	switch {
	case !m.alive || m.judged || c.left || c.wire == 1 || c.certified || v.self.certified:
		return false
	case p != nil && p.Identity == c.Identity && (p.left || p.seen && m.holder == p):
		return false
	case m.holder == nil && m.failedAt != 0: // forgotten, and gossip lags behind
		return false
	}
	// Gossip has asked both boots before it gives one the other's name.
	rival := v.rival(c.hello)
	return v.judgeLog(c.hello).ruling == welcome && (rival == nil || rival == m && m.cold())
}

// beat makes up heartbeats for a few of the peers that only gossip holds alive,
// each in its turn. A peer that is needed gets a link, and real ones.
func (v *view) beat() {
	if len(v.turn) == 0 {
		v.turn = slices.Collect(maps.Keys(v.members))
	}
	count := min(len(v.turn), maxBeats)
	for _, name := range v.turn[:count] {
		if m := v.members[name]; m != nil && m.cold() {
			v.news.beats = append(v.news.beats, m.holder.Identity)
		}
	}
	v.turn = v.turn[count:]
}

// helpers picks trusted members at random: first those with a direct link, and
// among those the durable, since they have the most links themselves.
func (v *view) helpers(count int, except []string) []string {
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
	all := slices.Concat(durable, stateless, cold)
	return all[:min(len(all), count)]
}

// adjacent reports whether a direct link that talks leads to the named member.
func (v *view) adjacent(name string) bool { return v.holder(name).direct() && v.holder(name).talking() }
