package link

import (
	"slices"
	"time"
)

// seek calls m if it is missed, and dials along any route that has been found.
// It reports whether m is still missed.
func (n *Node) seek(m *member, now uint64, wall time.Time) bool {
	if m.relaying {
		return true
	}
	if !m.missed(now) || n.failed.Load() {
		if m.socket == nil || m.holder.talking() {
			delete(n.search.quests, m.name)
		}
		return false
	}
	n.post(n.search.pursue(m.name, m.alive, &n.view, now, wall))
	q := n.search.quests[m.name]
	if q.route == nil {
		return true
	}
	// A dead peer never earns this patience.
	if m.hope = true; m.holder != nil && m.holder.conn != nil {
		m.holder.conn.spare()
	}
	first := n.view.holder(q.route[0])
	if !first.direct() {
		q.route = nil
	} else if f := n.dialer.begin(detours, now, wall); f != nil {
		n.launch(f, first.addr, q.route, new(watchedConn), func(found Identity, err error) {
			m.relaying = false
			m.conclude(found, err)
		})
		first.conn.hurry() // if it is dead too, the next call will avoid it
		m.relaying, q.route = true, nil
	}
	return true
}

// post sends letters over direct links, made for the purpose if need be. It
// makes no link busy.
func (n *Node) post(letters []letter) {
	now := n.clock.now()
	for _, l := range letters {
		switch m := n.view.members[l.to]; {
		case m == nil:
			continue
		case m.holder.direct():
			m.holder.conn.keep(busyTicks)
			m.holder.conn.push(l.kind, l.body, 0)
		case m.cold():
			n.backlogs.hold(m.holder.Log, l.kind, l.body, now+silenceTicks)
			m.errandUntil, n.view.open[m] = now+silenceTicks, true
			n.wakeTender()
		default:
			continue
		}
		n.searches++
	}
}

func (n *Node) hearCalls(from *conn, body []byte) error {
	return decodeEach(body, (*decoder).call, func(c call) {
		n.mu.Lock()
		defer n.mu.Unlock()
		self := n.cfg.Self.Name
		if from.wire == 1 {
			// Version 1 counts its tries where version 2 has hops, and tries
			// until each of its neighbors is known to have the call.
			if receipt := c; !slices.Contains(c.got, self) {
				receipt.got = append(slices.Clip(c.got), self)
				n.post(receipt.letters([]string{from.name}))
			}
			c.hops = 1
		}
		// If the link fails one way, only this end may be able to tell.
		if p := n.view.holder(c.sender); p != nil && p.conn != nil && slices.Contains(c.to, self) {
			p.conn.hurry()
			p.conn.spare()
		}
		n.post(n.search.hearCall(from.name, c, &n.view, n.clock.now(), time.Now()))
	})
}

func (n *Node) hearAnswers(body []byte) error {
	defer n.wakeTender()
	return decodeEach(body, (*decoder).answer, func(a answer) {
		n.mu.Lock()
		defer n.mu.Unlock()
		n.post(n.search.hearAnswer(a, n.clock.now()))
	})
}
