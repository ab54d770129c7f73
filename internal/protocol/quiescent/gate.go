package quiescent

// Mark is a point in the order of all heartbeats that a Gate has seen. The
// zero Mark comes before the first.
type Mark uint64

// Gate tells whose heartbeat counter has risen since a Mark. A sender keeps
// one Mark for a message, whatever the number of its receivers.
type Gate struct {
	now  Mark
	last map[uint64]Mark
}

// Beat records that peer's counter has risen.
func (g *Gate) Beat(peer uint64) {
	if g.last == nil {
		g.last = make(map[uint64]Mark)
	}
	g.now++
	g.last[peer] = g.now
}

// Mark returns the present.
func (g *Gate) Mark() Mark { return g.now }

// Risen reports whether peer's counter has risen since m.
func (g *Gate) Risen(peer uint64, m Mark) bool { return g.last[peer] > m }

// Drop forgets a peer.
func (g *Gate) Drop(peer uint64) { delete(g.last, peer) }
