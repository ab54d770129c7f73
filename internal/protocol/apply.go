package protocol

import (
	"errors"
	"time"
)

// branch is one of this node's branches.
type branch struct {
	index    int       // in the descriptor
	resource *resource // nil if none has that name
	payload  []byte
	state    branchState
	counted  bool // in the resource's backlog
}

type branchState uint8

const (
	idle      branchState = iota // no call has been made in this boot
	preparing                    // OpPrepare is running
	cancelled                    // it is still running, and has been told to stop
	prepared                     // it has returned, either way
	applying                     // OpCommit or OpAbort is running
	applied
)

// resource is what a node knows of one of its resources.
type resource struct {
	Resource
	recovered       bool
	failure         string       // why Recover last failed
	branches, bytes int          // the backlog
	resolving       map[Key]bool // its sweeper has a call running

	presence   presence
	retirement retirement
	askedAt    time.Duration // when it was last asked to prepare
}

// unfit says why b's resource cannot take it, or returns "".
func (n *Node) unfit(b *branch) string {
	switch r := b.resource; {
	case r.failure != "":
		return "it has not recovered: " + r.failure
	case r.branches >= n.cfg.MaxBacklog:
		return "its backlog holds too many branches"
	case r.branches > 0 && r.bytes+len(b.payload) > n.cfg.MaxBacklogBytes:
		return "its backlog holds too many bytes"
	}
	return ""
}

func (b *branch) count() {
	if !b.counted {
		b.counted = true
		b.resource.branches++
		b.resource.bytes += len(b.payload)
	}
}

func (b *branch) release() {
	if b.counted {
		b.resource.branches--
		b.resource.bytes -= len(b.payload)
	}
	b.state, b.counted = applied, false
}

func (n *Node) key(t *tx, b *branch) Key { return Key{Log: n.cfg.Self.Log, Tx: t.id, Branch: b.index} }

func (n *Node) callFor(t *tx, b *branch, op Op) Call {
	return Call{Op: op, Resource: b.resource.Name, Key: n.key(t, b), Payload: b.payload, Trace: t.trace}
}

func (n *Node) call(t *tx, b *branch, op Op, next branchState) {
	b.count()
	b.state = next
	n.work.Calls = append(n.work.Calls, n.callFor(t, b, op))
}

// opFor returns the call that applies an outcome.
func opFor(o Outcome) Op {
	if o == Committed {
		return OpCommit
	}
	return OpAbort
}

// apply brings the outcome to this node's resources, one call to a branch at a time.
func (n *Node) apply(t *tx) {
	if !t.participant() || t.applied {
		return
	}
	left := 0
	for i := range t.branches {
		b := &t.branches[i]
		switch {
		case b.state == preparing:
			n.call(t, b, OpCancel, cancelled)
		case b.state != idle && b.state != prepared:
		case b.resource == nil, b.state == idle && n.named(t) && (n.unfit(b) != "" || n.turnsAway(t, b.resource)):
			// No boot has prepared this branch. Queueing its abort behind
			// an unfit resource would let the backlog grow without bound.
			b.release()
		case b.resource.recovered && !b.resource.resolving[n.key(t, b)]:
			n.call(t, b, opFor(t.verdict.Outcome), applying)
		default:
			b.count() // it waits, so it is backlog
		}
		if b.state != applied {
			left++
		}
	}
	if left == 0 {
		n.reportApplied(t)
	}
}

// reportApplied tells the origin twice: now for its caller, and again when
// the record is on disk, for forgetting.
func (n *Node) reportApplied(t *tx) {
	t.setApplied()
	if t.self != origin && !t.patient {
		n.tallies.report(t, Applied)
	}
	t.hold = n.log(t, &Record{Kind: AppliedRecord}, soon)
	n.send(t, t.self, &Message{Kind: Done})
}

func (t *tx) setApplied() {
	t.applied, t.trace = true, nil
	t.mark(t.self, HasApplied)
	for i := range t.branches {
		t.branches[i].release()
		t.branches[i].payload = nil
	}
}

// Returned reports the end of a call. Only OpPrepare and OpRecover can fail.
func (n *Node) Returned(c *Call, err error) {
	r := n.resources[c.Resource]
	if c.Op == OpRecover {
		again := r.failure != "" && err != nil
		if r.recovered, r.failure = err == nil, ""; err != nil {
			r.failure = "Recover failed: " + err.Error()
		}
		if !again {
			n.txs.each(n.progress)
		}
		return
	}
	if c.orphan {
		n.sweeper(r.Name).returned(c.Key)
	}
	t := n.txs.find(c.Key.Tx)
	if t == nil {
		return
	}
	for i := range t.branches {
		switch b := &t.branches[i]; {
		case c.orphan || b.index != c.Key.Branch:
		case c.Op != OpPrepare:
			b.release()
		case err != nil:
			n.refuse(t, causeOf(err), r.Name, err.Error())
			fallthrough
		default:
			b.state = prepared
		}
	}
	n.progress(t)
}

// causeOf tells a resource that cannot take the work now from one that refuses it.
func causeOf(err error) Cause {
	var e interface{ Temporary() bool }
	if errors.As(err, &e) && e.Temporary() {
		return Unavailable
	}
	return Refused
}
