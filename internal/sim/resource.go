package sim

import (
	"errors"

	"github.com/nbac/nbac/internal/protocol"
)

// resource answers a node's calls, and checks them against the contract.
type resource struct {
	*store
	name      string
	durable   bool // it keeps prepared state itself, and is swept
	recovered bool
	running   map[protocol.Key]*protocol.Call
	presence  presence
	removals  int // each of which cancels a Recover or a listing that is under way
}

// store is the data behind a resource, which replicas share.
type store struct {
	branches []*branch
	byKey    map[protocol.Key]*branch
}

// branch is what a store has seen of one key.
type branch struct {
	key      protocol.Key
	asked    bool             // Prepare has been called
	held     bool             // it holds its locks
	adopted  bool             // another member has called for it
	returned bool             // a standby has brought it back
	late     bool             // it took them after its caller had died, or after an Abort
	live     bool             // this boot prepared it, or Recover was given it
	applied  protocol.Outcome // once Commit or Abort has taken effect
	unmarked bool             // its applied mark is gone
}

func (s *store) branch(k protocol.Key) *branch {
	if s.byKey == nil {
		s.byKey = make(map[protocol.Key]*branch)
	}
	if s.byKey[k] == nil {
		s.byKey[k] = &branch{key: k}
		s.branches = append(s.branches, s.byKey[k])
	}
	return s.byKey[k]
}

func (h *host) resource(name string) *resource {
	if name == "db" {
		return h.resources[1]
	}
	return h.resources[0]
}

var (
	opNames    = [...]string{"", "Recover", "Prepare", "Cancel", "Commit", "Abort", "Forget", "List", "Disown"}
	errRefused = errors.New("no")
)

func (w *world) call(b *boot, c protocol.Call) {
	r := b.resource(c.Resource)
	if r.presence == absent {
		w.violate("resource contract", "%s calls %s, which it does not have", b.name, r.name)
	}
	switch c.Op {
	case protocol.OpRecover:
		w.recover(b, r, &c)
		return
	case protocol.OpList:
		w.list(b, r)
		return
	case protocol.OpDisown: // all that it can do is to fail a Prepare, as any may
		if !w.hosts[hostOf(c.Key.Log)].suspected && w.holder(c.Key.Log) != nil {
			w.violate("resource contract", "%s disowns a member that nobody has suspected", b.name)
		}
		if w.gossip != nil {
			w.gossip.checkDisown(b)
		}
		return
	}
	w.logf("%s calls %s.%s %v", b.name, r.name, opNames[c.Op], c.Key)
	br := r.branch(c.Key)
	tx := w.history(c.Key.Tx)
	why := breach(r, br, tx, &c, c.Key.Log == b.self.Log)
	if why != "" {
		w.violate("resource contract", "%s calls %s for %v %s", b.name, opNames[c.Op], c.Key, why)
	}
	switch c.Op {
	case protocol.OpForget:
		br.unmarked = true
	case protocol.OpCancel:
		running := r.running[c.Key]
		if w.chance(0.5) {
			w.after(w.upTo(ms), b, func() { w.finish(b, br, running, errRefused) })
		}
	default:
		r.running[c.Key] = &c
		br.adopted = br.adopted || c.Key.Log != b.self.Log
		var err error
		if c.Op == protocol.OpPrepare {
			tx.prepareCalled = true
			if b.stateless {
				w.checkMayPrepare(b, tx, c.Key)
			}
			br.asked = true
			if w.chance(w.refusals) || tx.refusers[b.index] {
				err = errRefused
			}
		}
		label := func() string { return b.name + " " + opNames[c.Op] }
		w.offer(label, w.lag(ms/2, w.slowResource), b, func() { w.finish(b, br, &c, err) })
	}
}

// breach says how a call breaks the contract, or returns "".
func breach(r *resource, b *branch, tx *history, c *protocol.Call, own bool) string {
	commit := c.Op == protocol.OpCommit
	prepare := c.Op == protocol.OpPrepare
	running := r.running[c.Key]
	abortedFirst := b.applied != 0 && !b.adopted
	mayPrepare := own && !b.asked && !abortedFirst
	firstCommit := commit && own && !b.returned
	mayCommitElsewhere := tx.disk(c.Key.Log).vote == protocol.Committed || !own
	switch {
	case !r.recovered:
		return "before Recover has succeeded"
	case c.Op == protocol.OpCancel && (running == nil || running.Op != protocol.OpPrepare):
		return "with no Prepare running"
	case c.Op != protocol.OpCancel && running != nil:
		return "while another call for it runs"
	case prepare && !mayPrepare:
		return "a second time, after Abort or for another log"
	case (prepare || firstCommit) && string(c.Payload) != payload(c.Key.Tx, c.Key.Branch):
		return "with the wrong payload"
	case commit && tx.outcome != protocol.Committed:
		return "though the transaction has not committed"
	case firstCommit && (!b.live || b.unmarked):
		return "that Recover was not given, or after Forget"
	case c.Op == protocol.OpAbort && tx.outcome == protocol.Committed:
		return "though the transaction has committed"
	case c.Op == protocol.OpAbort && tx.outcome == 0 && mayCommitElsewhere:
		return "while it is in doubt"
	case c.Op == protocol.OpForget && b.applied != protocol.Committed:
		return "before it is committed"
	}
	return ""
}

func (w *world) finish(b *boot, br *branch, c *protocol.Call, err error) {
	r := b.resource(c.Resource)
	if r.running[c.Key] != c {
		return // it was cancelled
	}
	w.logf("%s returns from %s %v: %v", b.name, opNames[c.Op], c.Key, err)
	if err != nil {
		w.history(c.Key.Tx).refused = true
	}
	delete(r.running, c.Key)
	// A Prepare that fails may still have taken effect.
	if err == nil || w.chance(0.3) {
		br.take(c.Op)
	}
	if b.stateless && c.Op == protocol.OpPrepare && err == nil {
		w.notePrepared(b, w.history(c.Key.Tx), c.Key)
	}
	w.step(b, func() { b.core.Returned(c, err) })
}

// notePrepared counts a stateless member's Yes as durable once its database has all its branches.
func (w *world) notePrepared(b *boot, tx *history, k protocol.Key) {
	for i, s := range tx.desc.Branches {
		k.Branch = i
		if s.Member == tx.seat(k.Log) && !b.resources[1].branch(k).live {
			return
		}
	}
	d := tx.disk(k.Log)
	d.vote = protocol.Committed
	d.stateless = true
}

func (b *branch) take(op protocol.Op) {
	switch op {
	case protocol.OpPrepare:
		b.held = true
		b.live = true
		b.late = b.late || b.applied != 0
	case protocol.OpCommit:
		b.held = false
		b.applied = protocol.Committed
	default:
		b.held = false
		b.applied = protocol.Aborted
	}
}

// interrupt is what a boot's crash does to a resource.
func (w *world) interrupt(of *boot, r *resource) {
	for _, b := range r.branches {
		c := r.running[b.key]
		switch {
		case c == nil || !w.chance(w.luckyCrash):
		case c.Op == protocol.OpPrepare && r.durable:
			// The server may finish it long after its client has gone.
			w.after(w.lag(ms, 0.5), nil, func() {
				b.held = true
				b.late = true
			})
		default:
			b.take(c.Op)
		}
		if b.key.Log == of.self.Log {
			b.live = false
			b.held = b.held && r.durable
		}
	}
	r.recovered = false
	r.running = nil
}

func (w *world) recover(b *boot, r *resource, c *protocol.Call) {
	removals := r.removals
	w.offer(func() string { return b.name + " Recover" }, w.lag(ms, w.slowResource), b, func() {
		if r.removals != removals {
			return
		}
		if w.chance(w.failedRecovery) {
			w.logf("%s fails to recover %s", b.name, r.name)
			w.unfit = true
			w.step(b, func() { b.core.Returned(c, errRefused) })
			w.recover(b, r, c)
			return
		}
		w.logf("%s recovers %s with %d open", b.name, r.name, len(c.Open))
		r.recovered = true
		r.running = make(map[protocol.Key]*protocol.Call)
		for _, open := range c.Open {
			br := r.branch(open.Key)
			wronglyAborted := br.applied == protocol.Aborted && w.history(open.Key.Tx).outcome != protocol.Aborted
			if !br.asked || br.unmarked || wronglyAborted {
				w.violate("resource contract", "%s gives Recover the branch %v, which is not open", b.name, open.Key)
			}
			br.live = true
			br.held = br.held || br.applied == 0
		}
		w.step(b, func() { b.core.Returned(c, nil) })
	})
}

// sweep is the end of a host's interval between sweeps.
func (w *world) sweep(h *host) {
	b := h.boot
	if b != nil {
		w.step(b, b.core.Sweep)
	}
}

// list gives the prepared branches. The list is stale by the time it is used.
func (w *world) list(b *boot, r *resource) {
	keys := []string{"someone else's"}
	for _, br := range r.branches {
		if br.held {
			keys = append(keys, br.key.String())
		}
	}
	removals := r.removals
	w.offer(func() string { return b.name + " List" }, w.lag(ms, w.slowResource), b, func() {
		if r.removals != removals {
			return
		}
		w.logf("%s sweeps %q", b.name, keys[1:])
		w.step(b, func() { b.core.Listed(r.name, keys) })
	})
}

// promote replaces a host's database with a standby that has missed one Commit.
func (w *world) promote(h *host) {
	for _, br := range h.resources[1].branches {
		if br.unmarked && !br.returned && w.chance(0.5) {
			w.bringBack(br)
			return
		}
	}
}

// bringBack has a branch that was committed be prepared again.
func (w *world) bringBack(br *branch) {
	w.logf("%v is prepared again", br.key)
	br.held = true
	br.returned = true
	br.late = true
	w.stats.Returned++
}
