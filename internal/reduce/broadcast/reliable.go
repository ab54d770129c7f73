package broadcast

import "slices"

// Packet is what Reliable puts on a link. It has one of its fields.
type Packet[P comparable, M any] struct {
	Letter *Copy[P, Letter[P, M]]
	Ack    *Copy[P, Letter[P, uint64]] // of a letter's Seq, to its sender
}

// ReliableWork is what a step of Reliable leaves for the caller to do.
type ReliableWork[P comparable, M any] struct {
	Send      []Packet[P, M] // each to every neighbor
	Deliver   []Delivery[P, M]
	Completed []ID[P] // this process's sends that can no longer be lost
}

// Reliable is reliable send (Figure 5): once a send has completed, a correct
// receiver gets the message even if the sender crashes. It completes when more
// processes hold it than can crash, so fewer than half may.
type Reliable[P comparable, M any] struct {
	self    P
	faults  int
	letters *Broadcast[P, Letter[P, M]]
	acks    *QuasiReliable[P, uint64]
	holders map[uint64]int // how many have acknowledged each send not yet completed
}

// NewReliable returns the state of one process among more than 2*faults.
func NewReliable[P comparable, M any](self P, faults int) *Reliable[P, M] {
	return &Reliable[P, M]{
		self: self, faults: faults, holders: map[uint64]int{},
		letters: NewBroadcast[P, Letter[P, M]](self, 0), acks: NewQuasiReliable[P, uint64](self, 0),
	}
}

// Send starts to send body (lines 6 to 9). The ID comes back in Completed.
func (r *Reliable[P, M]) Send(body M, to P) (id ID[P], w ReliableWork[P, M]) {
	started := r.letters.Broadcast(Letter[P, M]{To: []P{to}, Body: body})
	id = started.Deliver[0].ID
	r.holders[id.Seq] = 0
	r.onLetters(started, &w)
	return id, w
}

// Receive takes a packet from a link.
func (r *Reliable[P, M]) Receive(p Packet[P, M]) (w ReliableWork[P, M]) {
	if p.Letter != nil {
		r.onLetters(r.letters.Receive(*p.Letter), &w)
	}
	if p.Ack != nil {
		r.onAcks(r.acks.Receive(*p.Ack), &w)
	}
	return w
}

// Diffuse is Broadcast.Diffuse.
func (r *Reliable[P, M]) Diffuse(counters map[P]uint64) (w ReliableWork[P, M]) {
	r.onLetters(r.letters.Diffuse(counters), &w)
	r.onAcks(r.acks.Diffuse(counters), &w)
	return w
}

// onLetters is lines 15 to 17.
func (r *Reliable[P, M]) onLetters(step Work[P, Letter[P, M]], w *ReliableWork[P, M]) {
	for _, c := range step.Send {
		w.Send = append(w.Send, Packet[P, M]{Letter: &c})
	}
	for _, d := range step.Deliver {
		r.onAcks(r.acks.Send(d.Seq, d.Sender), w)
		if slices.Contains(d.Body.To, r.self) {
			w.Deliver = append(w.Deliver, Delivery[P, M]{d.ID, d.Body.Body})
		}
	}
}

// onAcks is line 10. A process acknowledges once, and that is received once,
// so counting is enough.
func (r *Reliable[P, M]) onAcks(step Work[P, Letter[P, uint64]], w *ReliableWork[P, M]) {
	for _, c := range step.Send {
		w.Send = append(w.Send, Packet[P, M]{Ack: &c})
	}
	for _, d := range step.Deliver {
		seq := d.Body.Body
		if _, open := r.holders[seq]; !open {
			continue
		}
		r.holders[seq]++
		if r.holders[seq] > r.faults {
			delete(r.holders, seq)
			w.Completed = append(w.Completed, ID[P]{r.self, seq})
		}
	}
}
