package qc

import "github.com/nbac/nbac/psi"

// ballot is the first phase of the ballot that this process leads.
type ballot[V comparable] struct {
	// number is 0 unless promises are being collected.
	number Ballot
	// promised has the deciders that have answered, and certain those of them that did not say Maybe.
	promised, certain psi.Set
	// highest is the acceptance of the highest ballot among their answers.
	highest Acceptance[V]
}

// acceptanceCount is the deciders that have accepted in one ballot.
type acceptanceCount[V comparable] struct {
	of Acceptance[V]
	by psi.Set
}

// lead starts a ballot. The leader's own promise is on disk before anyone
// hears of the ballot, so a restart cannot make it use the number again.
func (in *Instance[V]) lead(out *Output[V]) {
	b := max(in.state.Promised, in.turn.latest).next(in.cfg.Self)
	in.ballot = ballot[V]{number: b}
	in.turn.notice(b)
	in.state.Promised = b
	out.Save = First
	in.send(Solicit, Deciders, b, Acceptance[V]{}, out)
}

// answer is a decider's part in both phases.
func (in *Instance[V]) answer(m Message[V], out *Output[V]) {
	if m.Ballot < in.state.Promised {
		in.send(Reject, m.From, in.state.Promised, Acceptance[V]{}, out)
		return
	}
	in.turn.notice(m.Ballot)
	if m.Ballot > in.state.Promised {
		in.state.Promised = m.Ballot
		out.Save = First
	}
	switch {
	case m.Kind == Accept:
		in.accept(Acceptance[V]{true, m.Ballot, m.Acceptance.Choice}, First, out)
	case in.cfg.Amnesiac && !in.state.Accepted.Valid:
		in.send(Maybe, m.From, m.Ballot, Acceptance[V]{}, out)
	default:
		in.send(Promise, m.From, m.Ballot, in.state.Accepted, out)
	}
}

func (in *Instance[V]) accept(a Acceptance[V], save Save, out *Output[V]) {
	old := in.state.Accepted
	if !old.Valid || old.Ballot != a.Ballot { // A ballot has only one choice.
		in.state.Accepted = a
		out.Save = max(out.Save, save)
	}
	in.send(Accepted, Everyone, a.Ballot, a, out)
}

// collect takes a promise.
func (in *Instance[V]) collect(m Message[V], out *Output[V]) {
	b := &in.ballot
	if b.number == 0 || m.Ballot != b.number {
		return
	}
	b.promised = b.promised.With(m.From)
	if m.Kind == Promise {
		b.certain = b.certain.With(m.From)
	}
	a := m.Acceptance
	if a.Valid && (!b.highest.Valid || a.Ballot > b.highest.Ballot) {
		b.highest = a
	}
	in.putForward(out)
}

// putForward starts the second phase, as soon as some choice is safe.
func (in *Instance[V]) putForward(out *Output[V]) {
	b := &in.ballot
	if b.number == 0 || !in.psi.Quorum(b.promised) {
		return
	}
	// If a lower ballot chose, its quorum meets ours, and the highest
	// acceptance that we hold is that choice. A Maybe can hide round 0's.
	free := in.psi.Quorum(b.certain)
	var c Choice[V]
	switch {
	case b.highest.Valid:
		c = b.highest.Choice
	case in.proposedFirst, in.proposed && free:
		c.Value = in.proposal
	case in.failure.Cause != 0 && free:
		c.Failure = in.failure
	default:
		return
	}
	in.send(Accept, Deciders, b.number, Acceptance[V]{true, b.number, c}, out)
	b.number = 0
}

// count takes an acceptance. Only a quorum of them in one ballot decides (rule 2).
func (in *Instance[V]) count(from int, a Acceptance[V]) {
	c := &in.counts[min(a.Ballot, 1)]
	if a.Ballot < c.of.Ballot {
		return
	}
	if !c.of.Valid || a.Ballot != c.of.Ballot {
		*c = acceptanceCount[V]{of: a}
	}
	c.by = c.by.With(from)
	if in.psi.Quorum(c.by) {
		in.choose(a.Choice)
	}
}
