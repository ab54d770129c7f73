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

// widen brings in the spare deciders.
func (n *Node) widen(t *tx) {
	if t.wide || t.decided() {
		return
	}
	t.wide, t.spareAt = true, never
	for _, member := range t.desc.deciders {
		if t.votedYes() && member != t.self && !t.desc.active(member) {
			n.send(t, member, &Message{Kind: Vote, Verdict: t.vote})
		}
	}
}

// callSpares is the origin's answer to a transaction that is slower than
// usual, so that one slow disk does not set the pace.
func (n *Node) callSpares(t *tx) {
	n.widen(t)
	for member := 1; member < len(t.desc.Members); member++ {
		n.send(t, member, &Message{Kind: Ask})
	}
}

// latency follows how long this boot's transactions take to be decided, as TCP
// follows a round trip.
type latency struct{ mean, deviation time.Duration }

func (l *latency) add(sample time.Duration) {
	l.deviation += (max(sample-l.mean, l.mean-sample) - l.deviation) / 16
	l.mean += (sample - l.mean) / 16
}

// unusual returns a time that few transactions take.
func (l *latency) unusual() time.Duration { return 2*l.mean + 4*l.deviation }
