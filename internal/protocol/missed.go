package protocol

import (
	"slices"

	"github.com/nbac/nbac/internal/protocol/roster"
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
func (t *tx) missed() bool { return t.retry.search != notMissed }

// ballotPossible reports whether a majority of t's deciders is up, and may still hold its record.
func (t *tx) ballotPossible(members *roster.Roster) bool {
	able := t.desc.countDeciders(func(member int) bool {
		return !t.has(member, tombstoneOnly) && members.Trusted(t.desc.Members[member])
	})
	return t.desc.isMajority(able)
}

// beyondBallots reports whether t's outcome is missed, and cannot be chosen again now.
func (t *tx) beyondBallots(members *roster.Roster) bool {
	return t.missed() && !t.ballotPossible(members)
}

// retrySoon brings t's next retry forward, but leaves time for messages that are on their way.
func (r *retrier) retrySoon(t *tx) { t.retry.at = min(t.retry.at, r.clock.now+r.cfg.Linger) }

// noteMissed takes the news that t, which is undecided here, is finished. A
// participant stays in doubt, since its own branch still needs the outcome.
func (r *retrier) noteMissed(t *tx) {
	if t.isParticipant() || t.missed() {
		return
	}
	r.txs.markMissed(t)
	t.retry.missedAt = r.clock.now
	t.retry.backoff = 0
	r.retrySoon(t)
}

// searchForOutcome is the retry of a missed outcome that no ballot can choose again.
func (r *retrier) searchForOutcome(t *tx) {
	// By then the outcome has expired even at members that are down.
	giveUpAt := t.retry.missedAt + r.cfg.Retention
	switch {
	case t.retry.search == searchActive:
		r.askCluster(t)
	case r.clock.now >= giveUpAt:
		r.floors.buryOne(t.id)
	default:
		t.retry.at = giveUpAt
	}
}

// onSearchFailed takes the report that no member which answered knows a missed outcome.
func (r *retrier) onSearchFailed(t *tx, report *Report) {
	mayYetAnswer := func(name string) bool {
		p, _ := r.roster.Named(name)
		return r.roster.MayAnswer(p.Log)
	}
	if t.ballotPossible(r.roster) || slices.ContainsFunc(report.Unreachable, mayYetAnswer) {
		return // The next retry tries again.
	}
	t.retry.search = searchPaused
	for i, m := range t.desc.Members {
		answered := slices.ContainsFunc(report.Evidence, func(e Evidence) bool { return e.Node.Log == m.Log })
		gone := r.evictions.departed(m) && !r.roster.MayHaveTakenOutcomes(m.Log)
		if answered || gone || t.has(i, tombstoneOnly) {
			continue
		}
		if r.roster.Trusted(m) {
			t.retry.search = searchActive // It has come up since the question was put.
		}
		return
	}
	r.floors.buryOne(t.id)
}
