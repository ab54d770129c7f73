package link

import (
	"fmt"

	"github.com/nbac/nbac/internal/liveness"
)

// judge rules on whether the sender of h may be a member.
func (v *view) judge(h hello) verdict {
	if reason, ok := v.refused[h.Log]; ok {
		return verdict{refused, reason}
	}
	if h.Name == v.self.Name || h.Log == v.self.Log {
		return duplicate(h, v.self.addr)
	}
	// Rule 7: a log that has lost what it synced has forgotten its promises.
	p := v.logs[h.Log]
	restarted := p != nil && p.Boot != h.Boot
	if restarted && (h.Starts <= p.Starts || h.openedAt < p.synced) {
		return verdict{restored, fmt.Sprintf("the log of %q was at position %d in start %d, but start %d found it at %d",
			h.Name, p.synced, p.Starts, h.Starts, h.openedAt)}
	}
	if v.members[h.Name] == nil && len(v.members) >= maxPeers {
		return verdict{tooManyPeers, fmt.Sprintf("%q already has %d peers", v.self.Name, maxPeers)}
	}
	rival := v.rival(h)
	if rival != nil {
		return duplicate(h, rival.holder.addr)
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
		if m == nil || m.suspected() || m.holder.Identity == h.Identity {
			continue
		}
		if m.holder.linked() || m.holder.addr != h.addr {
			return m
		}
	}
	return nil
}

// admit makes the sender of h, which judge has welcomed, the holder of its name.
func (v *view) admit(h hello) *member {
	m := v.member(h.Name)
	p := v.logs[h.Log]
	for _, old := range []*member{m, v.held(h.Log)} {
		if old != nil && old.holder != nil && old.holder.Identity != h.Identity {
			// The boot is over. The handler hears so also of a log that loses its name unseen.
			old.holder.seen = old.holder.seen || old.holder != p
			v.report(old, liveness.LinkFailed)
			v.dismiss(old)
		}
	}
	if p == nil {
		v.makeRoom()
		p = &peer{}
	}
	if p.Identity != h.Identity {
		*p = peer{hello: hello{synced: p.synced}}
	}
	p.takeOffers(h.revision, h.offers)
	h.revision = p.revision
	h.offers = p.offers
	h.synced = max(h.synced, p.synced)
	p.hello = h
	p.seen = true
	p.standing = v.gossip.Standing(p.boot())
	v.logs[h.Log] = p
	m.holder = p
	m.attempt = attempt{socket: m.socket, begun: m.begun, relaying: m.relaying}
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

// believable reports whether the card in m's claim is enough to admit its boot, with no handshake.
func (v *view) believable(m *member) bool {
	c := &m.claim
	p := v.logs[c.Log]
	known := p != nil && p.Identity == c.Identity
	switch {
	case !c.state.Trusted() || c.bar != notBarred || c.left:
		return false
	case !c.wire.HasCards() || c.certified || v.self.certified:
		return false
	case known && p.left, known && p.seen && m.holder == p:
		return false
	}
	return v.judge(c.hello).ruling == welcome
}
