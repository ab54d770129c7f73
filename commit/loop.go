package commit

import (
	"context"
	"fmt"
	"runtime/debug"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/hashicorp/go-hclog"

	"github.com/nbac/nbac/internal/host/seam"
	"github.com/nbac/nbac/internal/host/workers"
	"github.com/nbac/nbac/internal/network/mesh"
	"github.com/nbac/nbac/internal/protocol"
	"github.com/nbac/nbac/wal"
)

// loop joins the protocol's state machine to the log, the network, the resources
// and the callers. No goroutine owns it: whichever has an event takes the lock,
// steps the machine and hands out the work, none of which blocks. It knows
// nothing of Node, which is its API.
type loop struct {
	cfg    *Config
	logger hclog.Logger
	faults seam.Faults
	// attachment is handed on to each Holder, in its Site.
	attachment attachment

	// These are set by open, and then never change.
	self    protocol.Member
	started time.Time // It is the origin of the protocol's clock.
	log     *wal.Log  // It is nil at a stateless member.
	mesh    *mesh.Mesh

	// These are safe for concurrent use.
	workers  workers.Pool[*job] // They make the calls to resources.
	submits  submitQueue
	orphans  repeats       // It keeps an orphan from being logged at every sweep.
	inFlight chan struct{} // It has a token for each undecided transaction begun here.
	queries  chan struct{} // It has a token for each query under way.
	listings turns         // They are taken to recover or list a resource.
	writing  atomic.Int32  // It is 1 more than the seconds that the write under way has taken, or 0.

	ctx      context.Context // It ends when the loop stops, with the cause.
	stop     context.CancelCauseFunc
	tasks    sync.WaitGroup // It counts every goroutine that calls a resource.
	closed   chan struct{}  // It is closed once the log and the sockets are released.
	closeErr error          // It is set before that.

	// mu guards the rest.
	mu      sync.Mutex
	core    *protocol.Node
	decoder protocol.Decoder
	outbox  outbox
	runners map[string]*runner // By the name of the resource.

	reports   map[uint64]chan<- protocol.Report // They hold who waits for the answer to each request.
	searches  map[uint64]chan<- protocol.Search
	preparing map[protocol.Key]context.CancelFunc // It holds what cancels each Prepare under way.
	changed   chan struct{}                       // It is closed and replaced when the view of the cluster changes.
	draining  bool
	alarms    []string // They are the contradictions that Status lists.

	timer      *time.Timer
	armed      time.Duration // The timer fires then. It is 0 if the timer is not set.
	checkpoint int64         // It is the size of the last one.
	syncs      uint64        // It counts the writes to the log.

	// These are kept between steps only for their memory.
	work     protocol.Work
	scratch  []byte
	admitted []submission
}

func newLoop(cfg *Config, logger hclog.Logger, a attachment) *loop {
	l := &loop{
		cfg: cfg, logger: logger, faults: *seam.Of(cfg), attachment: a,
		submits:   submitQueue{txs: make(map[uint64]*Tx)},
		inFlight:  make(chan struct{}, cfg.Limits.InFlight),
		queries:   make(chan struct{}, maxQueries),
		listings:  make(turns, maxListings),
		closed:    make(chan struct{}),
		runners:   make(map[string]*runner),
		reports:   make(map[uint64]chan<- protocol.Report),
		searches:  make(map[uint64]chan<- protocol.Search),
		preparing: make(map[protocol.Key]context.CancelFunc),
		changed:   make(chan struct{}),
	}
	l.workers = workers.Pool[*job]{Run: (*job).run, Report: l.returned, Running: &l.tasks}
	l.ctx, l.stop = context.WithCancelCause(context.Background())
	return l
}

// step runs one event. It reports false, and does nothing, if the node has stopped.
func (l *loop) step(event func()) (ran bool) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.ctx.Err() != nil {
		return false
	}
	defer func() {
		p := recover()
		if p != nil {
			l.fail(fmt.Errorf("panic: %v\n%s", p, debug.Stack()))
		}
	}()
	now := time.Since(l.started)
	l.core.Begun(l.submits.begun.Load())
	l.core.Advance(now)
	ran = true
	event()
	l.handOut(now)
	return ran
}

// handOut hands out the work that the last event left.
func (l *loop) handOut(now time.Duration) {
	w := &l.work
	l.core.Collect(w)
	for i := range w.Records {
		l.scratch = w.Records[i].AppendTo(l.scratch[:0])
		l.log.Append(l.scratch)
	}
	if w.Halt != nil {
		l.fail(w.Halt)
		return
	}
	if w.Flush && l.log != nil {
		l.log.Flush()
	}
	for i := range w.Messages {
		e := &w.Messages[i]
		if l.faults.Drop == nil || !l.faults.Drop(e) {
			l.outbox.add(l.mesh, e)
		}
	}
	l.outbox.flush(l.mesh)
	for i := range w.Calls {
		l.runners[w.Calls[i].Resource].start(&w.Calls[i])
	}
	for i := range w.Notices {
		l.deliver(&w.Notices[i])
	}
	for _, r := range w.Reports {
		c := l.reports[r.Request]
		if c != nil {
			delete(l.reports, r.Request)
			c <- r
		}
	}
	for _, s := range w.Searches {
		c := l.searches[s.Request]
		if c != nil {
			delete(l.searches, s.Request)
			c <- s
		}
	}
	for _, log := range w.Watch {
		l.mesh.Watch(log)
	}
	for _, a := range w.Alarms {
		l.raise(a)
	}
	for _, c := range w.Roster {
		l.dismiss(c)
	}
	if cap(l.scratch) > 1<<20 {
		l.scratch = nil
	}
	l.arm(now, w.Wake)
}

func (l *loop) arm(now, wake time.Duration) {
	wake = max(wake, 1)
	if l.armed != 0 && l.armed <= wake {
		return
	}
	l.armed = wake
	if l.timer == nil {
		l.timer = time.AfterFunc(wake-now, func() { l.step(func() { l.armed = 0 }) })
	} else {
		l.timer.Reset(wake - now)
	}
}

func (l *loop) disarm() {
	if l.timer != nil {
		l.timer.Stop()
	}
}

// maxAlarms bounds the contradictions that Status lists.
const maxAlarms = 64

func (l *loop) raise(a protocol.Alarm) {
	if a.Kind == protocol.Orphan {
		if l.orphans.fresh(a.Text) {
			l.logger.Warn("orphaned branch needs an operator", "tx", a.Tx.String(), "detail", a.Text)
		}
		return
	}
	text := fmt.Sprintf("transaction %v: %s", a.Tx, a.Text)
	if slices.Contains(l.alarms, text) {
		return
	}
	headline := "SPLIT OUTCOME: a forced outcome is contradicted, and the data needs repair"
	if a.Kind == protocol.Overruled {
		headline = "POSSIBLE SPLIT OUTCOME: a forced abort overruled an acceptance of Commit, and the data needs checking"
	}
	l.logger.Error(headline, "tx", a.Tx.String(), "detail", a.Text)
	if len(l.alarms) < maxAlarms {
		l.alarms = append(l.alarms, text)
	}
}
