// Package sim runs the production state machines on a simulated network, disk
// and clock, and checks every promise of the protocol after every step.
//
// One seed fixes a whole run: the cluster, the transactions and the faults.
// world.go orders events; host.go, disk.go, network.go and resource.go stand
// in for what package commit and its users do; chaos.go plants faults,
// operator.go acts on them and calm.go requires recovery; the check files hold the definitions.
package sim

import (
	"container/heap"
	"fmt"
	"io"
	"math/rand/v2"
	"runtime/debug"
	"time"

	"github.com/nbac/nbac/internal/protocol"
)

// The timings are shorter than a real node's, so that they race with messages.
const (
	ms          = time.Millisecond
	patience    = 8 * ms
	retry       = 40 * ms
	linger      = 5 * ms
	voteTimeout = 150 * ms
	forever     = 1000 * time.Hour
)

// world is a cluster, what is about to happen to it, and what has.
type world struct {
	weather
	rng   *rand.Rand
	now   time.Duration
	queue queue
	order uint64 // breaks ties between events
	hosts []*host
	cut   [maxHosts][maxHosts]bool // from, to

	gossip *gossip // It is nil unless members work out for themselves who is alive.

	txs          []*history
	byID         map[protocol.ID]*history
	reservations map[uint64][]*reservation // by the boot that sent them
	ends         map[uint64]ending         // of each boot that has ended
	drainedAt    map[uint64]time.Duration  // when each log last drained
	lastLoss     time.Duration             // when a log was last lost, with all that only it knew
	lastSend     time.Duration             // of a message that a quiet cluster should not need
	stats        Stats
	decoder      protocol.Decoder

	trace     io.Writer
	intercept func(label string, e event) bool // lets a script take an event away
}

const maxHosts = 9

func newWorld(seed uint64, trace io.Writer) *world {
	return &world{
		rng: rand.New(rand.NewPCG(seed, 0)), trace: trace,
		reservations: make(map[uint64][]*reservation),
		byID:         make(map[protocol.ID]*history), ends: make(map[uint64]ending), drainedAt: make(map[uint64]time.Duration),
	}
}

// event is something that happens at a time, unless its host has crashed since.
type event struct {
	at    time.Duration
	order uint64
	boot  *boot // nil if it happens regardless
	do    func()
}

func (w *world) after(d time.Duration, b *boot, do func()) {
	w.order++
	heap.Push(&w.queue, &event{w.now + d, w.order, b, do})
}

// offer is after, for an event that a script can name.
func (w *world) offer(label func() string, d time.Duration, b *boot, do func()) {
	if w.intercept == nil || !w.intercept(label(), event{boot: b, do: do}) {
		w.after(d, b, do)
	}
}

// maxSteps turns a livelock into a failure.
const maxSteps = 20_000_000

// run lets time pass.
func (w *world) run(d time.Duration) {
	end := w.now + d
	for len(w.queue) > 0 && w.queue[0].at <= end {
		e := heap.Pop(&w.queue).(*event)
		w.now = e.at
		if e.boot != nil && e.boot.thaw > w.now {
			w.after(e.boot.thaw-w.now, e.boot, e.do)
		} else if e.boot == nil || !e.boot.ended {
			e.do()
		}
		if w.stats.Steps > maxSteps {
			w.violate("livelock", "the run has taken %d steps", w.stats.Steps)
		}
	}
	w.now = end
}

func (w *world) chance(p float64) bool { return p > 0 && w.rng.Float64() < p }

// upTo returns a time that is positive and at most d.
func (w *world) upTo(d time.Duration) time.Duration {
	return 1 + time.Duration(w.rng.Int64N(int64(d)))
}

// lag is how long something takes: usually up to d, and far longer with a chance.
func (w *world) lag(d time.Duration, slow float64) time.Duration {
	if w.chance(slow) {
		d = 10 * ms << w.rng.IntN(7)
	}
	return w.upTo(d)
}

func (w *world) logf(format string, args ...any) {
	if w.trace != nil {
		_, _ = fmt.Fprintf(w.trace, "%9.3f  %s\n", w.now.Seconds()*1000, fmt.Sprintf(format, args...))
	}
}

// Violation is a broken promise.
type Violation struct{ Property, Detail string }

func (v *Violation) Error() string { return v.Property + ": " + v.Detail }

// violate ends the run.
func (w *world) violate(property, format string, args ...any) {
	v := &Violation{property, fmt.Sprintf(format, args...)}
	w.logf("VIOLATION %v", v)
	panic(v)
}

// guard runs part of a simulation, and returns the violation that ends it.
func guard(part func()) (err error) {
	defer func() {
		switch p := recover().(type) {
		case nil:
		case *Violation:
			err = p
		default:
			err = &Violation{"panic", fmt.Sprintf("%v\n%s", p, debug.Stack())}
		}
	}()
	part()
	return nil
}

// queue is a heap of events by time.
type queue []*event

func (q queue) Len() int      { return len(q) }
func (q queue) Swap(i, j int) { q[i], q[j] = q[j], q[i] }
func (q *queue) Push(e any)   { *q = append(*q, e.(*event)) }

func (q queue) Less(i, j int) bool {
	return q[i].at < q[j].at || q[i].at == q[j].at && q[i].order < q[j].order
}

func (q *queue) Pop() any {
	e := (*q)[len(*q)-1]
	*q = (*q)[:len(*q)-1]
	return e
}
