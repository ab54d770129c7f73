package extract

import (
	"math"
	"math/rand/v2"
	"slices"

	"github.com/nbac/nbac/internal/testkit/seeded"
	"github.com/nbac/nbac/psi"
)

// class is a class of detectors that output suspects.
type class uint8

const (
	eventuallyPerfect class = iota // ◇P: anything, until the calm
	perfect                        // P: only crashed processes
	strong                         // S: anything but one correct process, and wrong for ever
)

const never = math.MaxInt

// world is a failure pattern, a history of a detector, and a clock. One process
// steps at each time.
type world struct {
	*rand.Rand
	seeded.Violations
	n, now  int
	class   class
	crashAt []int
	correct psi.Set
	calm    int   // from now on nothing crashes, and no view changes
	redAt   []int // when FS turns red at each process
	trusted int   // whom S never suspects
	views   []psi.Set
}

// newWorld has two or three processes. Up to tolerated(n) crash, within the storm.
func newWorld(seed uint64, c class, tolerated func(n int) int, storm int) *world {
	w := &world{Rand: rand.New(rand.NewPCG(seed, 0)), Violations: seeded.Violations{}, class: c}
	w.n, w.calm = 2+min(w.IntN(4), 1), 1+w.IntN(storm)
	w.crashAt, w.redAt = slices.Repeat([]int{never}, w.n), slices.Repeat([]int{never}, w.n)
	w.views, w.correct = make([]psi.Set, w.n), w.all()
	order := w.Perm(w.n)
	w.trusted = order[w.n-1]
	for _, p := range order[:min(w.IntN(w.n+1), tolerated(w.n))] {
		w.crashAt[p] = w.IntN(w.calm) * min(w.IntN(4), 1)
		w.correct &^= 1 << p
	}
	return w
}

func minority(n int) int  { return (n - 1) / 2 }
func allButOne(n int) int { return n - 1 }

// signalFailures adds FS to the detector.
func (w *world) signalFailures() {
	if first := slices.Min(w.crashAt); first != never {
		for p := range w.redAt {
			w.redAt[p] = first + w.IntN(w.calm-first)*w.IntN(2)
		}
	}
}

func (w *world) all() psi.Set { return 1<<w.n - 1 }

func (w *world) crashed() (s psi.Set) {
	for p, at := range w.crashAt {
		if at <= w.now {
			s = s.With(p)
		}
	}
	return s
}

// next moves the clock, and returns a live process and what its detector outputs.
func (w *world) next() (int, view) {
	w.now++
	live := members(w.all() &^ w.crashed())
	p := live[w.IntN(len(live))]
	if w.now < w.calm && w.IntN(3) == 0 {
		w.views[p] = psi.Set(w.Uint64()) & w.all() &^ (1 << p)
	}
	suspected := w.views[p]
	switch {
	case w.class == strong:
		suspected &^= 1 << w.trusted
	case w.class == perfect, w.now >= w.calm:
		suspected &= w.crashed()
	}
	if w.now >= w.calm {
		suspected |= w.crashed()
	}
	// FS may flicker, once it may be red at all.
	return p, view{suspected, w.now >= w.redAt[p] && (w.now >= w.calm || w.IntN(2) == 0)}
}

func members(s psi.Set) (list []int) {
	for p := 0; s>>p != 0; p++ {
		if s.Has(p) {
			list = append(list, p)
		}
	}
	return list
}

// network is reliable, and delays and reorders messages: most a little, and in
// the storm some for long.
type network[M any] struct {
	flying [MaxProcesses][]flight[M]
}

type flight[M any] struct {
	due  int
	body M
}

func (n *network[M]) send(w *world, to int, m M) {
	delay := w.IntN(4)
	if w.now < w.calm && w.IntN(4) == 0 {
		delay = w.IntN(30)
	}
	n.flying[to] = append(n.flying[to], flight[M]{w.now + delay, m})
}

func (n *network[M]) broadcast(w *world, m M) {
	for _, q := range members(w.all() &^ w.crashed()) {
		n.send(w, q, m)
	}
}

// receive returns the messages that have reached p.
func (n *network[M]) receive(w *world, p int) (arrived []M) {
	n.flying[p] = slices.DeleteFunc(n.flying[p], func(f flight[M]) bool {
		if f.due <= w.now {
			arrived = append(arrived, f.body)
		}
		return f.due <= w.now
	})
	return arrived
}

// exchange is one step of the communication component.
func exchange(w *world, net *network[DAG[view]], s *sampler[view], d view) {
	for _, g := range net.receive(w, s.self) {
		s.Receive(g)
	}
	net.broadcast(w, s.Sample(d))
}

// A run cannot show "eventually, for ever". It has this long after the calm to
// settle, and is then watched for this long.
const (
	settling = 300
	watching = 150
)

func (w *world) settled() bool { return w.now > w.calm+settling }
func (w *world) over() bool    { return w.now >= w.calm+settling+watching }

// leaders checks Ω's definition on the outputs of a run's last stretch.
type leaders struct{ named psi.Set }

func (l *leaders) saw(w *world, p, leader int) {
	if !w.correct.Has(leader) {
		w.Violate("correct leader", "at %d process %d trusts %d, and %03b are correct", w.now, p, leader, w.correct)
	}
	l.named = l.named.With(leader)
	if l.named.Len() > 1 {
		w.Violate("one leader", "by %d each of %03b has been trusted", w.now, l.named)
	}
}
