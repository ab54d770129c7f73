package protocol

import "errors"

// branch is one of this node's branches.
type branch struct {
	// index is its place in the descriptor.
	index int
	// resource is nil if none has that name.
	resource *resource
	payload  []byte
	state    branchState
	// counted says that it is part of its resource's backlog.
	counted bool
}

// branchState says which call has been made for a branch. Only one runs at a time.
type branchState uint8

const (
	idle      branchState = iota // No call has been made in this boot.
	preparing                    // OpPrepare is running.
	cancelled                    // It is still running, and has been told to stop.
	prepared                     // It has returned, either way.
	applying                     // OpCommit or OpAbort is running.
	applied                      // It has returned, or was not needed.
)

// unfit says why b's resource cannot take it, or returns "".
func (p *participant) unfit(b *branch) string {
	r := b.resource
	switch {
	case r.failure != "":
		return "it has not recovered: " + r.failure
	case r.branches >= p.cfg.MaxBacklog:
		return "its backlog holds too many branches"
	case r.branches > 0 && r.bytes+len(b.payload) > p.cfg.MaxBacklogBytes:
		return "its backlog holds too many bytes"
	}
	return ""
}

// count adds b to its resource's backlog.
func (b *branch) count() {
	if !b.counted {
		b.counted = true
		b.resource.branches++
		b.resource.bytes += len(b.payload)
	}
}

// release ends b, and takes it off its resource's backlog.
func (b *branch) release() {
	if b.counted {
		b.counted = false
		b.resource.branches--
		b.resource.bytes -= len(b.payload)
	}
	b.state = applied
}

func (t *tx) keyOf(b *branch) Key {
	return Key{Log: t.desc.Members[t.self].Log, Tx: t.id, Branch: b.index}
}

func (t *tx) callFor(b *branch, op Op) Call {
	return Call{Op: op, Resource: b.resource.Name, Key: t.keyOf(b), Payload: b.payload, Trace: t.trace}
}

func (p *participant) call(t *tx, b *branch, op Op, next branchState) {
	b.count()
	b.state = next
	p.calls.add(t.callFor(b, op))
}

// opFor returns the call that applies an outcome.
func opFor(o Outcome) Op {
	if o == Committed {
		return OpCommit
	}
	return OpAbort
}

// apply brings the outcome of a decided transaction to this node's resources.
func (p *participant) apply(t *tx) {
	if !t.isParticipant() || t.applied() {
		return
	}
	left := 0
	for i := range t.asParticipant.branches {
		b := &t.asParticipant.branches[i]
		p.applyBranch(t, b)
		if b.state != applied {
			left++
		}
	}
	if left == 0 {
		p.reportApplied(t)
	}
}

func (p *participant) applyBranch(t *tx, b *branch) {
	switch {
	case b.state == preparing:
		p.call(t, b, OpCancel, cancelled)
	case b.state != idle && b.state != prepared:
		// A call is running, or none is needed any more.
	case b.resource == nil || p.maySkipAbort(t, b):
		b.release()
	case b.resource.recovered && !b.resource.resolving[t.keyOf(b)]:
		p.call(t, b, opFor(t.verdict.Outcome), applying)
	default:
		b.count() // It waits, so it is backlog.
	}
}

// maySkipAbort reports whether no boot has prepared b, and its resource takes no
// work. To queue the Abort there would let the backlog grow without bound.
func (p *participant) maySkipAbort(t *tx, b *branch) bool {
	neverPrepared := b.state == idle && t.namesThisBoot
	return neverPrepared && (p.unfit(b) != "" || b.resource.turnsAway(t))
}

// reportApplied tells the origin twice: now for its caller, and again when the
// record is on disk, for forgetting. This node's Done to itself says when that is.
func (p *participant) reportApplied(t *tx) {
	t.setApplied()
	if t.self != origin && t.caller != callerPatient {
		p.reporter.report(t, Applied)
	}
	t.hold = p.log.writeAbout(t, &Record{Kind: AppliedRecord}, soon)
	p.gate.send(t, t.self, &Message{Kind: Done})
}

// setApplied ends every branch, and drops what only the resources needed.
func (t *tx) setApplied() {
	t.asParticipant.phase = outcomeApplied
	t.trace = nil
	t.mark(t.self, HasApplied)
	for i := range t.asParticipant.branches {
		b := &t.asParticipant.branches[i]
		b.release()
		b.payload = nil
	}
}

// onDone takes a participant's report. This node's own comes through the gate.
func (p *participant) onDone(t *tx, sender int) {
	if t.has(sender, IsDone) {
		return
	}
	t.mark(sender, HasApplied|IsDone)
	if sender != t.self {
		return
	}
	if t.self != origin {
		p.reporter.report(t, Done)
	}
	if t.verdict.Outcome != Committed {
		return
	}
	// No restart will call Commit again, so resources can drop what guards against that.
	for i := range t.asParticipant.branches {
		b := &t.asParticipant.branches[i]
		if b.resource != nil && b.resource.Forgetter {
			p.calls.add(t.callFor(b, OpForget))
		}
	}
}

// onReturned takes the end of a call for one of t's branches.
func (p *participant) onReturned(t *tx, c *Call, err error) {
	for i := range t.asParticipant.branches {
		b := &t.asParticipant.branches[i]
		if b.index != c.Key.Branch {
			continue
		}
		if c.Op != OpPrepare {
			b.release()
			return
		}
		if err != nil {
			p.refuse(t, causeOf(err), c.Resource, err.Error())
		}
		b.state = prepared
	}
}

// causeOf tells a resource that cannot take the work now from one that refuses it.
func causeOf(err error) Cause {
	var e interface{ Temporary() bool }
	if errors.As(err, &e) && e.Temporary() {
		return Unavailable
	}
	return Refused
}
