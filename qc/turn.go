package qc

import (
	"math"
	"time"
)

// Never is what Tick returns when time alone will change nothing.
const Never = time.Duration(math.MaxInt64)

// maxDoublings caps the growth of Patience.
const maxDoublings = 6

// maxPatience keeps the longest wait from overflowing.
const maxPatience = 24 * time.Hour

// turn tracks when this process should lead. It bears on progress only.
type turn struct {
	latest             Ballot        // the highest ballot heard of
	since              time.Duration // when the wait for it began
	waiting            bool          // whether since is set
	leaderWasSuspected bool          // whether its leader was already suspected then, and yet led
}

// notice gives a new ballot its full time.
func (t *turn) notice(b Ballot) {
	if b > t.latest {
		*t = turn{latest: b}
	}
}

// Tick leads a ballot if it is this process's turn. It reports whether it
// did, and when to call again. Call it after every other event too, for as
// long as a decision is wanted.
//
// Ω's leader goes first. The others follow in turn, since a leader can look
// alive and yet be unable to reach a quorum.
func (in *Instance[V]) Tick(now time.Duration, out *Output[V]) (led bool, next time.Duration) {
	hasChoice := in.proposed || in.failure.Cause != 0
	if in.decided() || !in.decider() || !hasChoice {
		return false, Never
	}
	due := in.due(now)
	if now < due {
		return false, due
	}
	in.lead(out)
	return true, in.due(now)
}

func (in *Instance[V]) due(now time.Duration) time.Duration {
	t := &in.turn
	if !t.waiting {
		t.since = now
		t.waiting = true
		t.leaderWasSuspected = in.psi.Suspects(t.latest.leader())
	}
	patience := in.cfg.Patience << min(t.latest.round(), maxDoublings)
	leader := t.latest.leader()
	n := in.cfg.Deciders
	// Only a suspicion that is newer than a ballot cuts it short, or leaders
	// that suspect each other would outbid each other for ever.
	if t.latest == 0 || in.psi.Suspects(leader) && !t.leaderWasSuspected {
		return t.since + patience*time.Duration(in.psi.Rank(in.cfg.Self))
	}
	// A ballot is under way, and the next turns go round from its leader. By
	// rank, one that can start ballots and not end them would take every turn.
	place := 1 + (in.cfg.Self+n-1-leader%n)%n
	jitter := (in.cfg.Seed + uint64(t.latest)) * 0x9e3779b97f4a7c15 >> 56
	return t.since + patience*time.Duration(place) + patience/256*time.Duration(jitter)
}
