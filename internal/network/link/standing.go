package link

import "sync/atomic"

// standing is what a node says of itself, in hellos, heartbeats and its card.
type standing struct {
	first         card // as it started
	synced        func() uint64
	leaving, left atomic.Bool
}

func (s *standing) card() card {
	c := s.first
	c.leaving, c.left = s.leaving.Load(), s.left.Load()
	return c
}

func (s *standing) hello(wire uint8) hello {
	h := s.card().hello
	h.synced, h.wire = s.synced(), wire
	return h
}

// farewell is the last frame of a node that closes.
func (s *standing) farewell(wire uint8) kind {
	if wire > 1 && s.left.Load() {
		return kindLeft
	}
	return kindGoodbye
}
