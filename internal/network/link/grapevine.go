package link

// grapevine knows whether gossip can be relied on, and in which version it is to speak.
type grapevine struct {
	gossip             Gossip
	datagrams, heardAt uint64 // gossip's count, and the tick at which it last rose
	mimicUntil         uint64
}

func (g *grapevine) pass(now uint64) {
	if count := g.gossip.Datagrams(); count != g.datagrams {
		g.datagrams, g.heardAt = count, now
	}
	if g.mimicUntil != 0 && now >= g.mimicUntil {
		g.mimicUntil = 0
		g.gossip.Mimic(false)
	}
}

// deaf reports whether gossip has long heard nothing, as when UDP is blocked.
func (g *grapevine) deaf(now uint64) bool { return now >= g.heardAt+forgiveTicks }

// watches reports whether gossip would tell of m's death.
func (g *grapevine) watches(m *member, now uint64) bool {
	return m.vouched() && g.datagrams > 0 && !g.deaf(now)
}

// mimic has gossip speak so that version 1 understands, for a while.
func (g *grapevine) mimic(now uint64) {
	if g.mimicUntil == 0 {
		g.gossip.Mimic(true)
	}
	g.mimicUntil = now + mimicTicks
}
