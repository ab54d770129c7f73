package protocol

import "fmt"

// alarms is how the node says that something is wrong: to an operator, or by stopping.
type alarms struct {
	raised sink[Alarm]
	// halted is why the node has to stop, or nil.
	halted error
}

// halt stops the node over something that should be impossible. The first reason stands.
func (a *alarms) halt(format string, args ...any) {
	if a.halted == nil {
		a.halted = fmt.Errorf(format, args...)
	}
}

// err returns why the node has to stop, or nil.
func (a *alarms) err() error { return a.halted }

func (a *alarms) raise(kind AlarmKind, id ID, text string) { a.raised.add(Alarm{kind, id, text}) }

// crossCheck raises an alarm if a peer holds another outcome than this node.
func (a *alarms) crossCheck(id ID, ours, theirs Verdict, peer Member) {
	bothDecided := ours.Outcome.Final() && theirs.Outcome.Final()
	if !bothDecided || ours.Outcome == theirs.Outcome {
		return
	}
	a.raise(Contradiction, id, fmt.Sprintf("%s here, but %s at node %q", decisionNames[ours.Outcome], decisionNames[theirs.Outcome], peer.Name))
}

var decisionNames = [...]string{Committed: "committed", Aborted: "aborted"}
