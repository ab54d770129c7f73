package protocol

import "time"

// While nothing fails, a bare majority of the deciders is enough: only the
// first f+1 get the votes, their acceptances go to the origin alone, and it
// tells the participants. That only leaves out messages, which the network may
// do too, so it has no bearing on safety. At any sign of trouble a node widens
// the transaction, and from then on speaks to all.

// active reports whether a member is one of the deciders that are used first.
func (d *Descriptor) active(member int) bool {
	rank := d.Rank(member)
	return rank >= 0 && rank <= d.Deciders/2
}

// widen brings in the spare deciders, and sends them the Yes that they have not had.
func (t *tx) widen(g *gate) {
	if t.wide() || t.decided() {
		return
	}
	t.audience = withSpares
	if !t.votedYes() {
		return
	}
	for _, member := range t.desc.deciders {
		if member != t.self && !t.desc.active(member) {
			g.send(t, member, &Message{Kind: Vote, Verdict: t.asParticipant.vote})
		}
	}
}

// spareTimer follows how long this boot's transactions take to be decided, as
// TCP follows a round trip, and says when one has taken too long.
type spareTimer struct {
	// least and most bound the wait.
	least, most time.Duration
	// mean and deviation are moving averages of the time to a decision.
	mean, deviation time.Duration
	// running has the transactions that are being timed, the oldest first.
	running []timedTx
}

// timedTx is a transaction that the spareTimer is timing, with when it was submitted.
type timedTx struct {
	id    ID
	began time.Duration
}

func (s *spareTimer) start(t *tx) { s.running = append(s.running, timedTx{id: t.id, began: t.born}) }

// next returns when the oldest transaction will have taken too long.
func (s *spareTimer) next() time.Duration {
	if len(s.running) == 0 {
		return never
	}
	wait := 2*s.mean + 4*s.deviation
	return s.running[0].began + min(max(wait, s.least), s.most)
}

// pop stops timing the oldest transaction, and returns it.
func (s *spareTimer) pop() ID {
	id := s.running[0].id
	s.running = s.running[1:]
	return id
}

// stop takes a transaction that has been decided. If a spare has helped, its
// time is left out, or a slow decider would raise the wait that makes up for it.
func (s *spareTimer) stop(t *tx, now time.Duration) {
	if len(s.running) > 0 && s.running[0].id == t.id {
		s.pop()
	}
	if t.asOrigin.spareHeard {
		return
	}
	sample := min(now-t.born, s.most)
	s.deviation += ((sample - s.mean).Abs() - s.deviation) / 256
	s.mean += (sample - s.mean) / 64
}
