package protocol

import (
	"slices"
	"time"
)

// A member with no branch can hear that a transaction is finished without
// hearing how it ended. It has missed the outcome. Nothing is in doubt then: every
// participant has applied the outcome, and no lock waits for it.
//
// The member still keeps its record (rule 13). A member that is down may
// bring the outcome back, and an acceptance in the record may be needed to
// choose it again. But the record does not count as open, and it draws
// messages only while they can help.

// searchState is how far a node has come in looking for an outcome that it has missed.
type searchState uint8

const (
	notMissed    searchState = iota // The transaction is decided, or is not known to be finished.
	searchActive                    // Some member that is up has yet to answer.
	searchPaused                    // All that are up have answered, so only news of a member can help.
)

// missed reports whether t is finished, and this node lacks its outcome.
func (t *tx) missed() bool { return t.search != notMissed }

// noteMissed takes the news that t, which is undecided here, is finished. A
// participant stays in doubt, since its own branch still needs the outcome.
func (n *Node) noteMissed(t *tx) {
	if t.participant() || t.missed() {
		return
	}
	n.txs.markMissed(t)
	t.missedAt = n.now
	t.retries = 0
	t.retryAt = min(t.retryAt, n.now+n.cfg.Linger)
}

// ballotPossible reports whether a majority of t's deciders is up, and may still hold its record.
func (e *env) ballotPossible(t *tx) bool {
	able := 0
	for _, member := range t.desc.deciders {
		if !t.has(member, blank) && e.roster.Trusted(t.desc.Members[member]) {
			able++
		}
	}
	return 2*able > len(t.desc.deciders)
}

// searchForOutcome is the retry of a missed outcome that no ballot can choose again.
func (n *Node) searchForOutcome(t *tx) {
	switch {
	case t.search == searchActive:
		n.askCluster(t)
	case n.now >= n.searchEnds(t):
		n.floors.buryOne(t.id)
	default:
		t.retryAt = n.searchEnds(t)
	}
}

// searchEnds returns when the outcome has expired even at members that are down.
func (n *Node) searchEnds(t *tx) time.Duration { return t.missedAt + n.cfg.Retention }

// onSearchFailed takes the report that no member which answered knows a missed outcome.
func (n *Node) onSearchFailed(t *tx, r *Report) {
	mayYetAnswer := func(name string) bool {
		p, _ := n.roster.Named(name)
		return n.roster.MayAnswer(p.Log)
	}
	if n.ballotPossible(t) || slices.ContainsFunc(r.Unreachable, mayYetAnswer) {
		return // the next retry tries again
	}
	t.search = searchPaused
	for i, m := range t.desc.Members {
		answered := slices.ContainsFunc(r.Evidence, func(e Evidence) bool { return e.Node.Log == m.Log })
		gone := n.departed(m) && !n.roster.MayHaveTakenOutcomes(m.Log)
		if !answered && !gone && !t.has(i, blank) {
			if n.roster.Trusted(m) {
				t.search = searchActive // it has come up since the question was put
			}
			return
		}
	}
	n.floors.buryOne(t.id)
}
