package protocol

import (
	"fmt"

	"github.com/nbac/nbac/failsignal"
	"github.com/nbac/nbac/internal/protocol/archive"
	"github.com/nbac/nbac/qc"
)

// learner gives a record its decision. There are four ways to come by one: a
// majority's acceptances, a No, a member that has decided, and the archive.
// The first that comes stands, and it is logged before anything acts on it.
type learner struct {
	cfg      *Config
	clock    *clock
	log      *logWriter
	gate     *gate
	alarms   *alarms
	txs      *table
	archive  *archive.Archive
	reporter *reporter
	retrier  *retrier
	counts   *Counters
}

// conclude is lines 8 to 11 of Figure 1. It reports whether consensus has decided t.
func (l *learner) conclude(t *tx) bool {
	choice, chosen := t.asDecider.qc.Decision()
	if !chosen {
		return false
	}
	if choice.Quit() {
		l.counts.Quits++
	}
	l.decide(t, verdictOf(choice, t.desc))
	return t.decided()
}

// verdictOf turns what consensus has chosen into Commit, or an Abort that names its cause.
func verdictOf(c qc.Choice[Outcome], d *Descriptor) Verdict {
	if !c.Quit() {
		return Verdict{Outcome: Committed}
	}
	cause := Deadline
	switch c.Failure.Cause {
	case failsignal.Suspected:
		cause = Suspected
	case failsignal.Restarted:
		cause = Restarted
	}
	var node string
	if c.Failure.Process < len(d.Members) {
		node = d.Members[c.Failure.Process].Name
	}
	return Abort(cause, node, "", "")
}

func (l *learner) onVote(t *tx, voter int, v Verdict) {
	if v.Outcome == Committed {
		t.mark(voter, VotedYes)
	}
	if t.settles(v) {
		l.decide(t, v)
	}
}

// onDecided takes another member's decision, which also asks for this node's reports.
func (l *learner) onDecided(t *tx, sender int, m *Message) {
	l.alarms.crossCheck(t.id, t.verdict, m.Verdict, t.desc.Members[sender])
	l.decide(t, m.Verdict)
	done := t.has(t.self, IsDone)
	if sender == origin && t.abortNeedsLogging() {
		t.asDecider.enlisted = false // The origin has missed this node's word, which is given again.
	}
	if sender == origin && t.self != origin {
		// A caller never stops waiting, so a message that says otherwise is an older one.
		if m.Patient && t.caller != callerWaiting {
			t.caller = callerPatient
		} else {
			t.caller = callerWaiting
		}
		if t.caller == callerWaiting && t.applied() && !done {
			l.reporter.report(t, Applied)
		}
	}
	if sender != t.self && done {
		l.gate.send(t, sender, &Message{Kind: Done})
	}
}

// decide records the outcome. The record need not be forced, as the outcome
// can be learned again. It must come before the resource is called, though:
// a later vote that takes the same locks then carries it to the disk.
func (l *learner) decide(t *tx, v Verdict) {
	if t.decided() {
		return
	}
	if v.Outcome == Committed && t.isParticipant() && !t.votedYes() {
		l.alarms.halt("transaction %v committed, but this log holds no Yes for it: was the data directory restored from a copy?", t.id)
		return
	}
	l.checkForced(t, v)
	vote := t.asParticipant.vote
	loggedAsVote := t.settles(vote) && vote.Equal(v)
	if !loggedAsVote {
		l.log.writeAbout(t, &Record{Kind: DecisionRecord, Verdict: v}, soon)
	}
	l.learn(t, v)
}

// learn is decide's effect on memory.
func (l *learner) learn(t *tx, v Verdict) {
	l.txs.settle(t, v)
	t.asOrigin.payloads = nil
	l.retrier.onDecided(t)
	l.archive.Retain(archive.Usual, t.id, v, l.clock.now)
}

// recall decides t if the archive holds its outcome.
func (l *learner) recall(t *tx) {
	if t.decided() {
		return
	}
	v := l.archive.Verdict(t.id)
	switch {
	case !v.Outcome.Final():
	case t.isParticipant():
		l.decide(t, v)
	default:
		// The outcome is in the log already, and no resource is about to be called.
		l.checkForced(t, v)
		l.learn(t, v)
	}
}

// checkForced raises an alarm when another node's forced Abort reaches a
// decider that may have helped to choose Commit. Those that knew of the choice
// need not have logged it, so no contradiction may ever come to light.
func (l *learner) checkForced(t *tx, v Verdict) {
	forcedAbort := v.Cause == Forced && v.Outcome == Aborted
	if !forcedAbort || v.Reason().Node == l.cfg.Self.Name || !t.isDecider() {
		return
	}
	a := t.asDecider.qc.State().Accepted
	acceptedCommit := a.Valid && !a.Choice.Quit()
	mayHaveLostAcceptance := !a.Valid && t.desc.OneWrite && !t.namesThisBoot
	if acceptedCommit || mayHaveLostAcceptance {
		const text = "aborted by force at node %q, but this node may have helped to choose Commit, and that may have been applied"
		l.alarms.raise(Overruled, t.id, fmt.Sprintf(text, v.Reason().Node))
	}
}
