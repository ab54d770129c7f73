package broadcast_test

import (
	"math/rand/v2"
	"slices"

	"github.com/nbac/nbac/internal/protocol/quiescent"
)

// A run has three phases, counted in ticks.
const (
	faultTicks  = 20  // messages are sent, and processes crash
	settleTicks = 300 // by whose end all is delivered, and silent
	watchTicks  = 40  // in which that must stay so
)

// topology is a general network in the paper's sense. The correct processes
// are joined by a one-way ring of fair links, and any other link may be fair,
// dead or missing. Every link loses, delays and reorders.
type topology struct {
	rand      *rand.Rand
	size      int
	faults    int
	crashAt   map[int]int // the tick, for each faulty process
	neighbors [][]int
	dead      map[[2]int]bool
	now       int
}

func newTopology(seed uint64) *topology {
	r := rand.New(rand.NewPCG(seed, 1))
	t := &topology{rand: r, size: 3 + r.IntN(4), crashAt: map[int]int{}, dead: map[[2]int]bool{}}
	t.faults = (t.size - 1) / 2
	order := r.Perm(t.size)
	crashes := r.IntN(t.faults + 1)
	for _, p := range order[:crashes] {
		t.crashAt[p] = r.IntN(faultTicks)
	}
	t.neighbors = make([][]int, t.size)
	ring := order[crashes:]
	for i, p := range ring {
		t.neighbors[p] = []int{ring[(i+1)%len(ring)]}
	}
	for p := range t.size {
		for q := range t.size {
			if p != q && !slices.Contains(t.neighbors[p], q) && r.IntN(3) == 0 {
				t.neighbors[p] = append(t.neighbors[p], q)
				t.dead[[2]int{p, q}] = r.IntN(2) == 0
			}
		}
	}
	return t
}

func (t *topology) correct(p int) bool {
	_, crashes := t.crashAt[p]
	return !crashes
}

func (t *topology) up(p int) bool { return t.correct(p) || t.now < t.crashAt[p] }

// wires carries messages of one type over a topology.
type wires[M any] struct {
	*topology
	flying []flight[M]
	sent   int
}

type flight[M any] struct {
	to  int
	msg M
}

func (w *wires[M]) toNeighbors(from int, msgs ...M) {
	for _, m := range msgs {
		for _, to := range w.neighbors[from] {
			w.sent++
			if !w.dead[[2]int{from, to}] && w.rand.IntN(4) > 0 {
				w.flying = append(w.flying, flight[M]{to, m})
			}
		}
	}
}

// step lands most of what is in flight, in any order.
func (w *wires[M]) step(receive func(p int, m M)) {
	flying := w.flying
	w.flying = nil
	w.rand.Shuffle(len(flying), func(i, j int) { flying[i], flying[j] = flying[j], flying[i] })
	for _, f := range flying {
		if w.rand.IntN(5) == 0 {
			w.flying = append(w.flying, f)
		} else if w.up(f.to) {
			receive(f.to, f.msg)
		}
	}
}

type beat = quiescent.Beat[int]

// detector is what the simulation needs of a Detector, so that a flawed one can stand in.
type detector interface {
	Beat() beat
	Receive(beat) (beat, bool)
	Counter(int) uint64
	Route(int) []int
}

func soundDetector(p int) detector { return quiescent.NewDetector(p) }

// heartbeats runs a detector at every process.
type heartbeats struct {
	wires[beat]
	detectors []detector
}

func newHeartbeats(t *topology, build func(p int) detector) *heartbeats {
	h := &heartbeats{wires: wires[beat]{topology: t}}
	for p := range t.size {
		h.detectors = append(h.detectors, build(p))
	}
	return h
}

func (h *heartbeats) tick() {
	for p, d := range h.detectors {
		if h.up(p) {
			h.toNeighbors(p, d.Beat())
		}
	}
	h.step(func(p int, b beat) {
		if next, news := h.detectors[p].Receive(b); news {
			h.toNeighbors(p, next)
		}
	})
}

// output is the paper's D_p.
func (h *heartbeats) output(p int) map[int]uint64 {
	counters := map[int]uint64{}
	for _, q := range h.neighbors[p] {
		counters[q] = h.detectors[p].Counter(q)
	}
	return counters
}

// effect is the result of one step of any of the primitives. A message's body
// is a number that no other message has.
type effect[W any] struct {
	send                 []W
	delivered, completed []int
}

// primitive is one process of a broadcast or a send, whose links carry W.
type primitive[W any] struct {
	start   func(body, to int) effect[W]
	receive func(W) effect[W]
	diffuse func(counters map[int]uint64) effect[W]
}

// history is what happened in a run.
type history struct {
	*topology
	from, to  []int // by body
	completed map[int]bool
	delivered []map[int]int // how often, by process and body
	lateSends int           // in the last phase
}

func simulate[W any](seed uint64, build func(p int, t *topology) primitive[W]) *history {
	t := newTopology(seed)
	h := &history{topology: t, completed: map[int]bool{}}
	beats, links := newHeartbeats(t, soundDetector), &wires[W]{topology: t}
	var processes []primitive[W]
	for p := range t.size {
		processes, h.delivered = append(processes, build(p, t)), append(h.delivered, map[int]int{})
	}
	apply := func(p int, e effect[W]) {
		links.toNeighbors(p, e.send...)
		for _, body := range e.delivered {
			h.delivered[p][body]++
		}
		for _, body := range e.completed {
			h.completed[body] = true
		}
	}
	// The run ends early once the links have been silent for the last phase's length.
	for quiet := 0; t.now < faultTicks+settleTicks+watchTicks && quiet < watchTicks; t.now++ {
		before := links.sent
		beats.tick()
		for p, process := range processes {
			if !t.up(p) {
				continue
			}
			lastWords := t.crashAt[p] == t.now+1
			if t.now < faultTicks && (lastWords || t.rand.IntN(30) == 0) {
				to := (p + 1 + t.rand.IntN(t.size-1)) % t.size
				h.from, h.to = append(h.from, p), append(h.to, to)
				apply(p, process.start(len(h.from)-1, to))
			}
			apply(p, process.diffuse(beats.output(p)))
		}
		links.step(func(p int, m W) { apply(p, processes[p].receive(m)) })
		quiet++
		if links.sent > before || t.now < faultTicks {
			quiet = 0
		}
		if t.now >= faultTicks+settleTicks {
			h.lateSends += links.sent - before
		}
	}
	return h
}
