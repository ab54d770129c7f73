package broadcast

import "slices"

// ID makes a broadcast message unique.
type ID[P comparable] struct {
	Sender P
	Seq    uint64
}

// Delivery is a message as its sender gave it.
type Delivery[P comparable, M any] struct {
	ID[P]
	Body M
}

// Copy is a message on a link.
type Copy[P comparable, M any] struct {
	Delivery[P, M]
	Round uint64 // rises whenever some process tries again
	Got   []P    // processes known to have delivered it
}

// Work is what a step leaves for the caller to do.
type Work[P comparable, M any] struct {
	Send    []Copy[P, M] // each to every neighbor
	Deliver []Delivery[P, M]
}

// Broadcast is reliable broadcast for general networks (Figure 3): what one
// correct process delivers, all do, once, and then the network falls silent.
//
// Word that a neighbor has the message may have to come back the long way
// round, so others must pass on a retry even if they have the message. The
// paper has them pass on every copy, along every path that visits no process
// more than twice. Here retries are numbered in rounds, and a process passes on
// one copy a round, which bears all that it knows. A process that retries for
// ever thus makes every process send for ever, as the paper's Lemma 15 needs,
// yet a round crosses each link once.
type Broadcast[P comparable, M any] struct {
	self P
	seq  uint64
	held []*diffusion[P, M] // in the order of delivery
	byID map[ID[P]]*diffusion[P, M]
}

// diffusion is the state of the paper's task diffuse(m).
type diffusion[P comparable, M any] struct {
	Copy[P, M]
	got   map[P]bool   // Got, as a set
	tried map[P]uint64 // prev_hb, for the neighbors that are not in got
}

// NewBroadcast returns the state of one process. It numbers its messages from
// just after seq, so that a restart can avoid the numbers that it used before.
func NewBroadcast[P comparable, M any](self P, seq uint64) *Broadcast[P, M] {
	return &Broadcast[P, M]{self: self, seq: seq, byID: map[ID[P]]*diffusion[P, M]{}}
}

// Broadcast delivers body here, and starts to diffuse it (lines 3 to 7).
func (b *Broadcast[P, M]) Broadcast(body M) Work[P, M] {
	b.seq++
	return b.Receive(Copy[P, M]{Delivery: Delivery[P, M]{ID[P]{b.self, b.seq}, body}})
}

// Receive takes a copy from a link (lines 19 to 27).
func (b *Broadcast[P, M]) Receive(c Copy[P, M]) (w Work[P, M]) {
	d, known := b.byID[c.ID]
	if !known {
		d = &diffusion[P, M]{Copy: Copy[P, M]{Delivery: c.Delivery}, got: map[P]bool{}, tried: map[P]uint64{}}
		b.held = append(b.held, d)
		b.byID[c.ID] = d
		d.add(b.self)
		w.Deliver = append(w.Deliver, c.Delivery)
	}
	for _, p := range c.Got {
		d.add(p)
	}
	if !known || c.Round > d.Round {
		d.Round = c.Round
		w.Send = append(w.Send, d.snapshot())
	}
	return w
}

// Diffuse is called periodically, with the heartbeat counter of each neighbor
// (lines 11 to 17). It starts a new round of each message that some neighbor
// may lack, if that neighbor's counter has risen since the last try.
func (b *Broadcast[P, M]) Diffuse(counters map[P]uint64) (w Work[P, M]) {
	for _, d := range b.held {
		due := false
		for q, count := range counters {
			if !d.got[q] && count > d.tried[q] {
				d.tried[q] = count
				due = true
			}
		}
		if due {
			d.Round++
			w.Send = append(w.Send, d.snapshot())
		}
	}
	return w
}

// Forget frees a message, which the paper never does. This process stops
// diffusing it, and delivers it again if another copy comes.
func (b *Broadcast[P, M]) Forget(id ID[P]) {
	delete(b.byID, id)
	b.held = slices.DeleteFunc(b.held, func(d *diffusion[P, M]) bool { return d.ID == id })
}

func (d *diffusion[P, M]) add(p P) {
	if !d.got[p] {
		d.got[p] = true
		d.Got = append(d.Got, p)
		delete(d.tried, p)
	}
}

// snapshot shares Got, which only ever grows at its end.
func (d *diffusion[P, M]) snapshot() Copy[P, M] {
	c := d.Copy
	c.Got = slices.Clip(c.Got)
	return c
}
