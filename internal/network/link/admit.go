package link

import "fmt"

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
