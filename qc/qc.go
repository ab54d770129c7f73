// Package qc is quittable consensus, as defined by Guerraoui, Hadzilacos,
// Kuznetsov and Toueg: all processes decide the same proposed value or, only
// if a failure has occurred, all decide Quit.
//
// Their Figure 4 waits for Ψ to switch, then quits or runs consensus. Here a
// single agreement settles both the switch and the value. Ω's leader runs a
// two-phase ballot on Σ's quorums; a chosen Quit switches Ψ to FS, and a
// chosen value switches it to (Ω, Σ).
//
// Agreement holds whatever is suspected and whenever timers fire. Deciding
// takes a majority of the deciders that can talk to each other, one of which
// has a proposal or a failure. Unless that one has round 0's value, those of
// the majority must also not be Amnesiac.
//
// An Instance is a pure state machine. Each call adds to an [Output], which
// the caller carries out: first the write, then the messages.
package qc

import (
	"errors"
	"time"

	"github.com/nbac/nbac/failsignal"
	"github.com/nbac/nbac/psi"
)

// Config describes one process's part in an instance.
type Config struct {
	// Processes 0 to Deciders-1 choose. Any with a higher number only learn.
	Self, Deciders int

	// Patience is how long a leader has before the next in rank takes over.
	// It doubles with each round. Seed makes the jitter on top of it.
	Patience time.Duration
	Seed     uint64

	// Volatile lets a round-0 acceptance be sent before it is on disk. If any
	// earlier start of this process may have had it set, set Amnesiac.
	Volatile, Amnesiac bool
}

// Instance is one process's share of one agreement.
type Instance[V comparable] struct {
	cfg   Config
	psi   psi.Detector
	state State[V]

	// proposal counts once proposed is set.
	proposal V
	proposed bool
	// proposedFirst says that the proposal is round 0's value.
	proposedFirst bool
	// failure is the argument for Quit, once FS is red.
	failure failsignal.Failure

	turn   turn
	ballot ballot[V]
	// counts are of round 0, and of the highest ballot heard of.
	counts [2]acceptanceCount[V]
	// chosen is the decision, once Ψ has switched.
	chosen Choice[V]
}

// New starts an instance, or resumes it from the State that was last saved.
func New[V comparable](cfg Config, saved State[V]) (Instance[V], error) {
	if cfg.Deciders < 1 || cfg.Deciders > psi.MaxProcesses {
		return Instance[V]{}, errors.New("qc: Deciders must be from 1 to 64")
	}
	if cfg.Self < 0 || cfg.Patience <= 0 || cfg.Patience > maxPatience {
		return Instance[V]{}, errors.New("qc: Self must not be negative, and Patience must be positive and at most a day")
	}
	return Instance[V]{cfg: cfg, psi: psi.New(cfg.Deciders), state: saved}, nil
}

// State returns what to write when an Output asks for it.
func (in *Instance[V]) State() State[V] { return in.state }

// Psi returns a copy of this process's Ψ.
func (in *Instance[V]) Psi() psi.Detector { return in.psi }

// Suspect replaces the set of deciders that this process suspects.
func (in *Instance[V]) Suspect(s psi.Set) { in.psi.Suspect(s) }

// Propose gives this process's proposal. Only the first counts, and a
// learner's never does.
func (in *Instance[V]) Propose(v V, out *Output[V]) {
	if !in.proposed {
		in.proposal = v
		in.proposed = true
		in.putForward(out)
	}
}

// ProposeFirst proposes v and accepts it in round 0, with no leader and no
// first phase. That is safe only because nothing else can be accepted there:
// every process that calls ProposeFirst must pass the same value.
func (in *Instance[V]) ProposeFirst(v V, out *Output[V]) {
	if in.proposed || !in.decider() || in.decided() {
		return
	}
	in.proposedFirst = true
	in.Propose(v, out)
	// A leader that holds our promise relies on our accepting nothing below
	// its ballot, and round 0 is below them all (rule 5).
	if in.state.Promised != 0 {
		return
	}
	save := First
	if in.cfg.Volatile {
		save = Eventually
	}
	in.accept(Acceptance[V]{true, 0, Choice[V]{Value: v}}, save, out)
}

// Fail reports that FS is red, which lets this process argue for Quit.
func (in *Instance[V]) Fail(f failsignal.Failure, out *Output[V]) {
	if in.failure.Cause == 0 {
		in.failure = f
		in.putForward(out)
	}
}

// Step takes one message.
func (in *Instance[V]) Step(m Message[V], out *Output[V]) {
	switch {
	case !m.wellFormed():
	case in.decided():
		if m.Kind == Solicit || m.Kind == Accept {
			in.Repeat(m.From, out)
		}
	case m.Kind == Chosen:
		in.choose(m.Acceptance.Choice)
	case m.From >= in.cfg.Deciders:
	case m.Kind == Accepted:
		in.count(m.From, m.Acceptance)
	case !in.decider():
	case m.Kind == Solicit, m.Kind == Accept:
		in.answer(m, out)
	case m.Kind == Promise, m.Kind == Maybe:
		in.collect(m, out)
	case m.Kind == Reject:
		in.turn.notice(m.Ballot)
	}
}

// Repeat tells a process that may have missed it what this one has decided
// or, failing that, accepted. Learners depend on it when messages are lost.
func (in *Instance[V]) Repeat(to int, out *Output[V]) {
	a := in.state.Accepted
	switch {
	case in.decided():
		in.send(Chosen, to, 0, Acceptance[V]{Valid: true, Choice: in.chosen}, out)
	case a.Valid:
		in.send(Accepted, to, a.Ballot, a, out)
	}
}

// Decision returns the decision, once there is one. It is Figure 4.
func (in *Instance[V]) Decision() (Choice[V], bool) {
	switch in.psi.Mode() {
	case psi.Bottom: // line 1: wait until Ψ ≠ ⊥
		return Choice[V]{}, false
	case psi.FS: // lines 2 and 3: a failure occurred, so decide Q
		return Choice[V]{Failure: in.chosen.Failure}, true
	default: // lines 4 to 6: decide what consensus on (Ω, Σ) chose
		return Choice[V]{Value: in.chosen.Value}, true
	}
}

// choose is the only place where Ψ switches, and only an agreement leads here.
func (in *Instance[V]) choose(c Choice[V]) {
	in.chosen = c
	if c.Quit() {
		in.psi.Switch(psi.FS)
	} else {
		in.psi.Switch(psi.OmegaSigma)
	}
}

func (in *Instance[V]) decider() bool { return in.cfg.Self < in.cfg.Deciders }
func (in *Instance[V]) decided() bool { return in.psi.Mode() != psi.Bottom }

func (in *Instance[V]) send(k Kind, to int, b Ballot, a Acceptance[V], out *Output[V]) {
	out.Messages = append(out.Messages, Message[V]{k, in.cfg.Self, to, b, a})
}
