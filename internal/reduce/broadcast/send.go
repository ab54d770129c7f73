package broadcast

import "slices"

// Letter is a message with its receivers.
type Letter[P comparable, M any] struct {
	To   []P
	Body M
}

// QuasiReliable is quasi-reliable send between any two processes of a general
// network (Corollary 19): if neither crashes, a message is received exactly
// once. A letter is broadcast, and only its receivers deliver it (Remark 1).
type QuasiReliable[P comparable, M any] struct {
	all *Broadcast[P, Letter[P, M]]
}

// NewQuasiReliable returns the state of one process. See NewBroadcast for seq.
func NewQuasiReliable[P comparable, M any](self P, seq uint64) *QuasiReliable[P, M] {
	return &QuasiReliable[P, M]{NewBroadcast[P, Letter[P, M]](self, seq)}
}

// Send sends body to each of the receivers, for the price of one.
func (q *QuasiReliable[P, M]) Send(body M, to ...P) Work[P, Letter[P, M]] {
	return q.sift(q.all.Broadcast(Letter[P, M]{To: to, Body: body}))
}

// Receive takes a copy from a link, whomever it is for.
func (q *QuasiReliable[P, M]) Receive(c Copy[P, Letter[P, M]]) Work[P, Letter[P, M]] {
	return q.sift(q.all.Receive(c))
}

// Diffuse is Broadcast.Diffuse.
func (q *QuasiReliable[P, M]) Diffuse(counters map[P]uint64) Work[P, Letter[P, M]] {
	return q.all.Diffuse(counters)
}

// Forget is Broadcast.Forget.
func (q *QuasiReliable[P, M]) Forget(id ID[P]) { q.all.Forget(id) }

func (q *QuasiReliable[P, M]) sift(w Work[P, Letter[P, M]]) Work[P, Letter[P, M]] {
	w.Deliver = slices.DeleteFunc(w.Deliver, func(d Delivery[P, Letter[P, M]]) bool {
		return !slices.Contains(d.Body.To, q.all.self)
	})
	return w
}
