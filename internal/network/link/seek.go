package link

import (
	"math"
	"slices"
	"time"
)

// seek calls m if it is missed, and dials along any route that has been found.
// It reports whether m is still missed.
func (t *tender) seek(m *member, now uint64, wall time.Time) bool {
	if m.relaying {
		return true
	}
	if !m.missed(now) || t.retired {
		if m.socket == nil || m.holder.talking() {
			delete(t.search.quests, m.name)
		}
		return false
	}
	most := math.MaxInt
	if m.holder != nil && m.holder.conn != nil {
		most = linkedRounds
	} else if !m.alive {
		most = deadRounds
	}
	t.post(t.search.pursue(m.name, most, t.view, now, wall))
	q := t.search.quests[m.name]
	if q.route == nil {
		return true
	}
	// A dead peer never earns this patience.
	if m.hope = true; m.holder != nil && m.holder.conn != nil {
		m.holder.conn.spare()
	}
	first := t.view.holder(q.route[0])
	if !first.direct() {
		q.route = nil
	} else if f := t.dialer.begin(detours, now, wall); f != nil {
		t.dials = append(t.dials, dial{f, first.addr, q.route, new(watchedConn), func(found Identity, err error) {
			m.relaying = false
			m.conclude(found, err)
		}})
		first.conn.hurry(busyTicks) // if it is dead too, the next call will avoid it
		m.relaying, q.route = true, nil
	}
	return true
}

// post sends letters over direct links, made for the purpose if need be. It
// makes no link busy.
func (t *tender) post(letters []letter) {
	now := t.clock.now()
	for _, l := range letters {
		switch m := t.view.members[l.to]; {
		case m == nil:
			continue
		case m.holder.direct():
			m.holder.conn.keep(now, lingerTicks)
			m.holder.conn.push(l.kind, l.body, 0)
		case m.cold():
			t.backlogs.hold(m.holder.Log, l.kind, l.body, now+silenceTicks)
			m.errandUntil, t.view.open[m] = now+silenceTicks, true
			t.wake()
		default:
			continue
		}
		t.searches++
	}
}

func (t *tender) hearCall(from *conn, c call, wall time.Time) {
	self := t.search.self.name
	if from.wire == 1 {
		// Version 1 counts its tries where version 2 has hops, and tries
		// until each of its neighbors is known to have the call.
		if receipt := c; !slices.Contains(c.got, self) {
			receipt.got = append(slices.Clip(c.got), self)
			t.post(receipt.letters([]string{from.name}))
		}
		c.hops = 1
	}
	// If this node was only slow, the heartbeat comes before the answer and spares
	// all a relay. If the link fails one way, this end then finds that out.
	if p := t.view.holder(c.sender); p != nil && p.conn != nil && slices.Contains(c.to, self) {
		p.conn.use(busyTicks)
		p.conn.spare()
		p.conn.beat()
	}
	t.post(t.search.hearCall(from.name, c, t.view, t.clock.now(), wall))
}

func (t *tender) hearAnswer(a answer) {
	t.post(t.search.hearAnswer(a, t.clock.now()))
	t.wake()
}
