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
	t.wide = true
	for _, member := range t.desc.deciders {
		if t.votedYes() && member != t.self && !t.desc.active(member) {
			n.send(t, member, &Message{Kind: Vote, Verdict: t.vote})
		}
	}
}

// callSpares is the origin's answer to transactions that are slower than
// usual, so that one slow disk does not set the pace.
func (n *Node) callSpares() {
	for n.spares.next() <= n.now {
		t := n.txs.find(n.spares.pop())
		if t == nil || t.decided() || t.wide {
			continue
		}
		n.widen(t)
		for member := 1; member < len(t.desc.Members); member++ {
			n.send(t, member, &Message{Kind: Ask})
		}
	}
}

// stopwatch follows how long this boot's transactions take to be decided, as
// TCP follows a round trip, and says when one has taken too long.
type stopwatch struct {
	least, most     time.Duration // of the wait
	mean, deviation time.Duration
	running         []lap // the oldest first
}

type lap struct {
	tx    ID
	began time.Duration
}

func (s *stopwatch) start(t *tx) { s.running = append(s.running, lap{tx: t.id, began: t.born}) }

func (s *stopwatch) next() time.Duration {
	if len(s.running) == 0 {
		return never
	}
	return s.running[0].began + min(max(2*s.mean+4*s.deviation, s.least), s.most)
}

func (s *stopwatch) pop() (id ID) {
	id, s.running = s.running[0].tx, s.running[1:]
	return id
}

// stop takes a transaction that has been decided. If a spare has helped, its
// time is left out, or a slow decider would raise the wait that makes up for it.
func (s *stopwatch) stop(t *tx, now time.Duration) {
	if len(s.running) > 0 && s.running[0].tx == t.id {
		s.pop()
	}
	if sample := min(now-t.born, s.most); !t.spared {
		s.deviation += (max(sample-s.mean, s.mean-sample) - s.deviation) / 256
		s.mean += (sample - s.mean) / 64
	}
}
