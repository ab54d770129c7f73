package link

import (
	"slices"
	"time"

	"github.com/nbac/nbac/internal/network/relay"
)

// seek has a route to m sought if that is worth it, and dials along any that
// has been found. It reports whether the search goes on.
func (k *connector) seek(m *member, now uint64, wall time.Time) bool {
	if m.relaying {
		return true
	}
	rounds := m.searchRounds(now)
	if rounds == 0 || k.retired {
		if m.socket == nil || m.holder.talking() {
			k.finder.Abandon(m.name)
		}
		return false
	}
	route := k.finder.Seek(m.name, rounds, wall)
	if route == nil {
		return true
	}
	// The member has answered, so it earns a patience that a dead one never does.
	m.wait.heard = true
	if m.holder.linked() {
		m.holder.conn.spare()
	}
	first := k.view.holder(route[0])
	if !first.direct() {
		k.finder.DropRoute(m.name)
		return true
	}
	f := k.dialer.begin(detours, now, wall)
	if f != nil {
		k.finder.DropRoute(m.name)
		m.relaying = true
		first.conn.hurry(busyTicks) // If it is dead too, the next call will avoid it.
		k.dials = append(k.dials, dial{f, first.addr, route, new(watchedConn), func(found Identity, err error) {
			m.relaying = false
			m.claim.noteBar(found, err)
		}})
	}
	return true
}

func (k *connector) hearCall(from *conn, c relay.Call) {
	// If this node was only slow, its heartbeat comes before the answer and spares
	// all a relay. If the link fails one way, this end then finds that out.
	caller := k.view.holder(c.Sender)
	if caller.linked() && slices.Contains(c.To, k.view.self.Name) {
		caller.conn.use(busyTicks)
		caller.conn.spare()
		caller.conn.beat()
	}
	k.finder.HearCall(from.name, c, from.wire.CountsHops(), time.Now())
}

// neighbors is a connector as relay.Links.
type neighbors struct{ *connector }

func (n neighbors) Now() uint64 { return n.clock.now() }

// Helpers picks at random among the members with a direct link, the durable
// first since they have the most links themselves.
func (n neighbors) Helpers(count int, except []string, wide bool) []string {
	var durable, stateless, cold []string
	for name, m := range n.view.members {
		switch {
		case slices.Contains(except, name):
		case m.cold():
			cold = append(cold, name)
		case !n.Adjacent(name):
		case m.holder.stateless:
			stateless = append(stateless, name)
		default:
			durable = append(durable, name)
		}
	}
	all := slices.Concat(durable, stateless)
	if len(cold) > 0 && (wide || len(all) == 0) {
		all = append(all, cold[0])
	}
	return all[:min(len(all), count)]
}

func (n neighbors) Adjacent(name string) bool {
	p := n.view.holder(name)
	return p.direct() && p.talking()
}

func (n neighbors) SendCall(to string, c relay.Call) { n.post(to, kindCall, relay.AppendCall(nil, c)) }

func (n neighbors) SendAnswer(to string, a relay.Answer) {
	n.post(to, kindAnswer, relay.AppendAnswer(nil, a))
}

// post sends over a direct link, made for the purpose if need be. It makes no link busy.
func (n neighbors) post(to string, k kind, body []byte) {
	m := n.view.members[to]
	switch {
	case m == nil:
		return
	case m.holder.direct():
		m.holder.conn.keep(n.Now(), lingerTicks)
		m.holder.conn.push(k, body, 0)
	case m.cold():
		n.backlogs.hold(m.holder.Log, k, body, n.Now()+silenceTicks)
		n.errand(m)
	default:
		return
	}
	n.searches++
}
