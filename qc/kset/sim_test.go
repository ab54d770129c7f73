package kset

import (
	"math/rand/v2"

	"github.com/nbac/nbac/psi"
)

// viewed is a detector that takes a membership view.
type viewed interface {
	Detector
	Suspect(psi.Set)
}

// world is one seeded run. It has a stormy time, in which anything may happen,
// and then a calm one, in which only one group of processes is well served.
type world struct {
	*rand.Rand
	n, k      int
	detectors []viewed
	processes []*Process[int]
	flaw      flaw

	// core is enough processes to decide. They never crash, and end up in one group.
	core    psi.Set
	crashed psi.Set
	reach   []psi.Set // whom each process can send to
	calm    bool
	flying  []Message[int]

	history
}

// flaw plants a mistake through the seams that any caller has.
type flaw struct {
	output  func(w *world, p int, o *Output) // changes what a detector says
	message func(w *world, m *Message[int])  // changes a message as it arrives
	state   func(w *world, p *Process[int])  // changes a process after its step
	deaf    bool                             // the detector observes nothing
}

// probe stands between a process and its detector, and records the outputs.
type probe struct {
	w *world
	p int
}

func (d probe) Output() Output {
	o := d.w.detectors[d.p].Output()
	if d.w.flaw.output != nil {
		d.w.flaw.output(d.w, d.p, &o)
	}
	d.w.sawOutput(d.p, o)
	return o
}

func (d probe) Observe(component psi.Set) {
	if !d.w.flaw.deaf {
		d.w.detectors[d.p].Observe(component)
	}
}

func proposalOf(p int) int { return 100 + p }

// simulate runs one seed. The world's violations say what went wrong.
func simulate(seed uint64, setUp func(*world), f flaw) *world {
	w := &world{Rand: rand.New(rand.NewPCG(seed, 0)), flaw: f}
	setUp(w)
	w.history = newHistory(w.n)
	for p := range w.n {
		w.processes = append(w.processes, must(New(p, w.n, proposalOf(p), probe{w, p})))
		w.reach = append(w.reach, w.all())
	}
	w.storm()
	w.checkTermination(w.settle())
	w.checkDetectorSafety()
	w.checkAgreement()
	return w
}

func must[T any](v T, err error) T {
	if err != nil {
		panic(err)
	}
	return v
}

func (w *world) all() psi.Set { return span(0, w.n) }

// some returns each member of s with the given chance.
func (w *world) some(s psi.Set, percent int) (picked psi.Set) {
	for _, p := range members(s) {
		if w.IntN(100) < percent {
			picked = picked.With(p)
		}
	}
	return picked
}

// choose returns n members of s.
func (w *world) choose(s psi.Set, n int) (picked psi.Set) {
	all := members(s)
	for _, i := range w.Perm(len(all))[:n] {
		picked = picked.With(all[i])
	}
	return picked
}

func members(s psi.Set) (list []int) {
	for p := 0; s>>p != 0; p++ {
		if s.Has(p) {
			list = append(list, p)
		}
	}
	return list
}

func (w *world) storm() {
	// Each seed has its own weather. News of a decision ends all contention, so
	// most storms lose it.
	loss, doubt, ticks, gossip := w.IntN(15), w.IntN(60), 3+w.IntN(15), w.IntN(4) == 0
	for range w.IntN(120 * w.n) {
		p := w.IntN(w.n)
		switch roll := w.IntN(1000); {
		case roll < 2:
			w.crashed |= (1 << p) &^ w.core
		case roll < 5: // a cut between neighbours, which is how sites part
			w.partition(span(0, p))
		case roll < 7: // one way
			w.reach[p] = w.some(w.all(), 70).With(p)
		case roll < 12:
			w.partition(0)
		case roll < 30:
			w.detectors[p].Suspect(w.some(w.all(), doubt))
		case roll < 45:
			w.detectors[p].Suspect(w.all()&^w.reach[p] | w.crashed)
		case w.IntN(100) < ticks || len(w.flying) == 0:
			w.tick(p)
		default:
			m := w.pick(w.IntN(20) == 0)
			if w.IntN(100) >= loss && (gossip || m.Kind != decided) {
				w.deliver(m)
			}
		}
	}
}

func (w *world) partition(side psi.Set) {
	for p := range w.n {
		w.reach[p] = side
		if !side.Has(p) {
			w.reach[p] = w.all() &^ side
		}
	}
}

// settle calms the weather for a group around the core, and returns it. Outside
// it views stay arbitrary. Messages are still reordered, and a few are lost.
func (w *world) settle() (group psi.Set) {
	group = (w.core | w.some(w.all(), 50*w.IntN(3))) &^ w.crashed
	w.calm = true
	w.partition(group)
	for _, p := range members(group) {
		w.detectors[p].Suspect(w.all() &^ group)
	}
	for period := 0; period < 50+4*w.n && !within(group, w.deciders); period++ {
		for p := range w.n {
			if !group.Has(p) {
				w.detectors[p].Suspect(w.some(w.all(), 50))
			}
			w.tick(p)
		}
		for len(w.flying) > 0 {
			if m := w.pick(false); w.IntN(50) > 0 {
				w.deliver(m)
			}
		}
	}
	return group
}

// pick takes a message out of the network, or a copy of it. It favours recent
// ones, so that rounds finish while old messages linger.
func (w *world) pick(duplicate bool) Message[int] {
	last := len(w.flying) - 1
	i := last - w.IntN(min(last+1, 2*w.n))
	if w.IntN(5) == 0 {
		i = w.IntN(last + 1)
	}
	m := w.flying[i]
	if !duplicate {
		w.flying[i] = w.flying[last]
		w.flying = w.flying[:last]
	}
	return m
}

func (w *world) tick(p int) {
	if w.crashed.Has(p) {
		return
	}
	out := w.processes[p].Tick()
	if w.deciders.Has(p) && len(out) > 0 {
		w.Violate("quiescence", "process %d sends after deciding", p)
	}
	w.stepped(p, out, true)
}

func (w *world) deliver(m Message[int]) {
	if w.crashed.Has(m.To) || !w.reach[m.From].Has(m.To) {
		return
	}
	sent := m
	if w.flaw.message != nil {
		w.flaw.message(w, &m)
	}
	out, err := w.processes[m.To].Receive(m)
	if err != nil {
		w.Violate("messages", "%v", err)
	}
	for _, answer := range out {
		w.sawAnswer(sent, answer)
	}
	w.stepped(m.To, out, m.Kind != decided)
}

// stepped takes in the results of a step. If the process has decided, own says
// whether that would be through a round of its own.
func (w *world) stepped(p int, out []Message[int], own bool) {
	w.flying = append(w.flying, out...)
	for _, m := range out {
		if m.Kind == accept {
			w.sawAccept(m)
		}
	}
	if w.flaw.state != nil {
		w.flaw.state(w, w.processes[p])
	}
	w.sawDecision(p, own)
}
