package commit

import (
	"fmt"
	"runtime/debug"
	"slices"
	"time"

	"github.com/nbac/nbac/internal/protocol"
)

// loop joins the protocol's state machine to the world. It has no goroutine:
// whichever one has an event takes the lock, steps the machine and hands out
// the work, none of which blocks.
type loop struct {
	core    *protocol.Node
	work    protocol.Work
	decoder protocol.Decoder
	outbox  outbox
	scratch []byte

	timer *time.Timer
	armed time.Duration // when it fires; 0 if it is not set

	checkpoint int64 // size of the last one
	syncs      uint64
}

// step runs one event. It reports false, and does nothing, if the node has stopped.
func (n *Node) step(event func()) (ran bool) {
	n.mu.Lock()
	defer n.mu.Unlock()
	if n.ctx.Err() != nil {
		return false
	}
	defer func() {
		if p := recover(); p != nil {
			n.fail(fmt.Errorf("panic: %v\n%s", p, debug.Stack()))
		}
	}()
	now := time.Since(n.started)
	n.core.Begun(n.desk.begun.Load())
	n.core.Advance(now)
	ran = true
	event()
	n.carry(now)
	return ran
}

// carry hands out the work that the last event left.
func (n *Node) carry(now time.Duration) {
	w := &n.work
	n.core.Collect(w)
	for i := range w.Records {
		n.scratch = w.Records[i].AppendTo(n.scratch[:0])
		n.log.Append(n.scratch)
	}
	if w.Halt != nil {
		n.fail(w.Halt)
		return
	}
	if w.Flush && n.log != nil {
		n.log.Flush()
	}
	for i := range w.Messages {
		if e := &w.Messages[i]; n.faults.Drop == nil || !n.faults.Drop(e) {
			n.outbox.add(n.mesh, e)
		}
	}
	n.outbox.flush(n.mesh)
	for i := range w.Calls {
		n.runners[w.Calls[i].Resource].start(&w.Calls[i])
	}
	for i := range w.Notices {
		n.deliver(&w.Notices[i])
	}
	for _, r := range w.Reports {
		if c := n.reports[r.Request]; c != nil {
			delete(n.reports, r.Request)
			c <- r
		}
	}
	for _, s := range w.Searches {
		if c := n.searches[s.Request]; c != nil {
			delete(n.searches, s.Request)
			c <- s
		}
	}
	for _, log := range w.Watch {
		n.mesh.Watch(log)
	}
	for _, a := range w.Alarms {
		n.raise(a)
	}
	for _, c := range w.Roster {
		n.dismiss(c)
	}
	if cap(n.scratch) > 1<<20 {
		n.scratch = nil
	}
	n.arm(now, w.Wake)
}

func (n *Node) arm(now, wake time.Duration) {
	if wake = max(wake, 1); n.armed != 0 && n.armed <= wake {
		return
	}
	n.armed = wake
	if n.timer == nil {
		n.timer = time.AfterFunc(wake-now, func() { n.step(func() { n.armed = 0 }) })
	} else {
		n.timer.Reset(wake - now)
	}
}

func (n *Node) disarm() {
	if n.timer != nil {
		n.timer.Stop()
	}
}

// maxAlarms bounds the contradictions that Status lists.
const maxAlarms = 64

func (n *Node) raise(a protocol.Alarm) {
	if a.Kind == protocol.Orphan {
		if n.orphans.fresh(a.Text) {
			n.logger.Warn("orphaned branch needs an operator", "tx", a.Tx.String(), "detail", a.Text)
		}
		return
	}
	text := fmt.Sprintf("transaction %v: %s", a.Tx, a.Text)
	if slices.Contains(n.alarms, text) {
		return
	}
	headline := "SPLIT OUTCOME: a forced outcome is contradicted, and the data needs repair"
	if a.Kind == protocol.Overruled {
		headline = "POSSIBLE SPLIT OUTCOME: a forced abort overruled an acceptance of Commit, and the data needs checking"
	}
	n.logger.Error(headline, "tx", a.Tx.String(), "detail", a.Text)
	if len(n.alarms) < maxAlarms {
		n.alarms = append(n.alarms, text)
	}
}
