package link

import (
	"maps"
	"slices"

	"github.com/nbac/nbac/internal/protocol/quiescent"
)

// A node that misses a peer finds a route to it in three steps, all over
// direct links:
//
//  1. It calls the peer's name, by quasi-reliable send.
//  2. The peer, if the call reaches it, answers with one heartbeat, which is
//     diffused and records its path. The call's own path would not do, since a
//     call may have waited somewhere for a link to come up.
//  3. When the peer's counter rises, the node dials back along that path.
//
// A dead peer never answers, so it costs one call from each node and no more.
// Nothing here makes a peer trusted: only a handshake with it does.
type search struct {
	calls    *quiescent.QuasiReliable[string, struct{}]
	detector *quiescent.Detector[process]
	missing  map[string]*missing // by name

	// The ticks at which the two machines are told to forget.
	heldCalls map[quiescent.ID[string]]uint64
	heldBeats map[process]uint64

	answeredAt uint64 // the tick of this node's last answer
	answerDue  bool
}

type (
	call     = quiescent.Copy[string, quiescent.Letter[string, struct{}]]
	callWork = quiescent.Work[string, quiescent.Letter[string, struct{}]]
	answer   = quiescent.Beat[process]
)

// process is one boot, since a heartbeat counter does not outlive it.
type process struct {
	name string
	boot uint64
}

// missing is a peer that has no link, or one that is falling silent.
type missing struct {
	wantedAt uint64   // the last tick at which the view or gossip had it
	calledAt uint64   // the tick of the last call
	due      uint64   // the tick of the next call; 0 for none
	heard    *process // its counter has risen since the last dial
	dialling bool
}

const (
	maxCalls   = 1024 // held at once
	maxCallees = 128  // names in one call
)

func newSearch(self Identity) search {
	return search{
		calls:    quiescent.NewQuasiReliable[string, struct{}](self.Name, self.Boot),
		detector: quiescent.NewDetector(process{self.Name, self.Boot}),
		missing:  map[string]*missing{}, heldCalls: map[quiescent.ID[string]]uint64{}, heldBeats: map[process]uint64{},
	}
}

// seek is the search's share of a tick.
func (n *Node) seek(now uint64) {
	for name := range n.expected {
		n.miss(name, now)
	}
	for name := range n.names {
		n.miss(name, now)
	}
	n.diffuse(now)
	var callees []string
	for name, m := range n.missing {
		switch {
		case m.dialling:
		case n.talking(name), m.due == 0 && now > max(m.wantedAt, m.calledAt)+redialTicks:
			delete(n.missing, name)
		case m.heard != nil:
			n.dialRoute(m)
		case m.due != 0 && now >= m.due && len(callees) < maxCallees:
			m.due, m.calledAt = 0, now
			callees = append(callees, name)
		}
	}
	if len(callees) > 0 {
		n.carry(n.calls.Send(struct{}{}, callees...))
	}
	if n.answerDue {
		n.answerCall()
	}
}

// talking reports whether the holder of name has a link that needs no relief.
func (n *Node) talking(name string) bool {
	p := n.names[name]
	return p != nil && p.conn != nil && !p.conn.failing()
}

func (n *Node) miss(name string, now uint64) {
	if n.talking(name) || n.outdated[name] {
		return
	}
	m := n.missing[name]
	if m == nil {
		m = &missing{due: now}
		if p := n.names[name]; p == nil || !p.seen {
			m.due += silenceTicks // its first handshake may be under way
		} else if p.conn == nil {
			m.due++ // one redial comes first
		}
		n.missing[name] = m
		n.rouse()
	}
	m.wantedAt = now
}

// recall has m called again, since something has changed.
func (n *Node) recall(m *missing) {
	if m != nil && m.due == 0 {
		m.due = max(n.now.Load()+1, m.calledAt+redialTicks)
	}
}

// diffuse retries the calls that a neighbor may lack, and forgets what is old.
func (n *Node) diffuse(now uint64) {
	for p, expires := range n.heldBeats {
		if now >= expires {
			n.detector.Forget(p)
			delete(n.heldBeats, p)
		}
	}
	if len(n.heldCalls) == 0 {
		return
	}
	maps.DeleteFunc(n.heldCalls, func(id quiescent.ID[string], expires uint64) bool {
		if now >= expires {
			n.calls.Forget(id)
		}
		return now >= expires
	})
	counters := map[string]uint64{}
	for name, p := range n.names {
		if p.direct() {
			counters[name] = p.beatAt // rises with its counter, and across its restarts
		}
	}
	n.carry(n.calls.Diffuse(counters))
}

func (n *Node) carry(w callWork) {
	for _, c := range w.Send {
		if _, held := n.heldCalls[c.ID]; !held {
			n.heldCalls[c.ID] = n.now.Load() + searchTicks
		}
		n.flood(kindCall, appendCall(nil, c), nil)
	}
	for _, d := range w.Deliver {
		// If the link fails one way, only this end may be able to tell.
		if p := n.names[d.Sender]; p != nil && p.conn != nil {
			p.conn.hurry()
			p.conn.spare()
		}
		n.answerCall()
	}
}

// answerCall answers at once, but at most once a tick.
func (n *Node) answerCall() {
	now := n.now.Load()
	if n.answerDue = n.answeredAt == now; !n.answerDue {
		n.answeredAt = now
		n.flood(kindAnswer, appendAnswer(nil, n.detector.Beat()), nil)
	}
}

// flood sends to each neighbor that is not on path. It makes no link busy.
func (n *Node) flood(k kind, body []byte, path []process) {
	for name, p := range n.names {
		onPath := slices.ContainsFunc(path, func(q process) bool { return q.name == name })
		if p.direct() && !onPath && p.conn.queue.push(k, body, 0) {
			n.searches.Add(1)
			p.conn.wakeWriter()
		}
	}
}

func (n *Node) hearCalls(body []byte) error {
	return decodeEach(body, (*decoder).call, func(c call) {
		n.mu.Lock()
		defer n.mu.Unlock()
		if _, held := n.heldCalls[c.ID]; held || len(n.heldCalls) < maxCalls {
			n.carry(n.calls.Receive(c))
		}
	})
}

func (n *Node) hearAnswers(body []byte) error {
	return decodeEach(body, (*decoder).answer, func(a answer) {
		n.mu.Lock()
		defer n.mu.Unlock()
		from := a.Path[0]
		if _, held := n.heldBeats[from]; !held && len(n.heldBeats) >= maxPeers {
			return
		}
		before := n.detector.Counter(from)
		next, news := n.detector.Receive(a)
		if !news {
			return
		}
		n.heldBeats[from] = n.now.Load() + searchTicks
		if len(next.Path) <= maxRoute {
			n.flood(kindAnswer, appendAnswer(nil, next), next.Path)
		}
		// The dial waits for the tick, by when a shorter path may have come.
		if m := n.missing[from.name]; m != nil && n.detector.Counter(from) > before {
			m.heard = &from
			n.rouse()
			if p := n.names[from.name]; p != nil && p.conn != nil {
				p.conn.spare()
			}
		}
	})
}

// dialRoute dials m along the path of its last answer.
func (n *Node) dialRoute(m *missing) {
	var route []string
	for _, hop := range n.detector.Route(*m.heard) {
		route = append(route, hop.name)
	}
	m.heard = nil
	if len(route) < 2 || !n.linked(route[0]) || n.failed.Load() {
		n.recall(m)
		return
	}
	first := n.names[route[0]]
	first.conn.hurry() // if it is dead too, the next answer will avoid it
	m.dialling = true
	addr := first.addr
	n.running.Go(func() {
		n.connect(addr, route)
		n.mu.Lock()
		defer n.mu.Unlock()
		m.dialling = false
		n.recall(m)
	})
}
