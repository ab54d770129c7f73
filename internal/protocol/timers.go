package protocol

import (
	"time"

	"github.com/nbac/nbac/internal/protocol/archive"
	"github.com/nbac/nbac/qc"
)

const never = qc.Never

// Advance sets the time, counted from the start of this boot, and does what
// has fallen due. Time bears on progress only, never on safety.
func (n *Node) Advance(now time.Duration) {
	if n.now = max(n.now, now); n.estate.settled {
		return
	}
	if n.now >= n.cfg.VoteTimeout {
		n.roster.Started()
	}
	if n.spares.next() <= n.now {
		n.callSpares()
	}
	for t := n.txs.next(); t != nil && t.wake <= n.now && n.halted == nil; t = n.txs.next() {
		if t.retryAt <= n.now {
			n.due(t)
		}
		n.progress(t)
	}
	n.takeTurns()
	if n.tendAt <= n.now {
		n.tend()
	}
	n.slowWatch.advance()
	for _, s := range n.sweepers {
		s.advance()
	}
	n.floors.advance()
	n.inquiries.advance()
	n.evictions.advance()
	n.hearsay.advance()
	if n.flushAt <= n.now {
		n.flush()
	}
	if n.expireAt <= n.now {
		n.archive.Expire(archive.Usual, n.now-n.cfg.Retention)
		n.archive.Expire(archive.Adopted, n.now-max(n.cfg.Retention, adoptedRetention))
		n.expireAt = n.now + max(n.cfg.Retention/16, n.cfg.Linger)
	}
}

func (n *Node) nextWake() time.Duration {
	wake := min(n.flushAt, n.tendAt, n.slowWatch.at, n.expireAt, n.floors.at, n.tallies.at, n.spares.next(), n.inquiries.at, n.evictions.at, n.hearsay.at, n.retries[0].Next(), n.retries[1].Next())
	for _, s := range n.sweepers {
		wake = min(wake, s.next())
	}
	if n.roster.Starting() {
		wake = min(wake, n.cfg.VoteTimeout)
	}
	if t := n.txs.next(); t != nil {
		wake = min(wake, t.wake)
	}
	if n.estate.settled {
		return never
	}
	return wake
}

// schedule sets when t next needs attention.
func (n *Node) schedule(t *tx) {
	wake := t.retryAt
	for _, at := range [...]time.Duration{t.ballotAt, t.fs.Deadline()} {
		// Only a retry may be due already, and it moves itself on. So Advance ends.
		if !t.decided() && at > n.now {
			wake = min(wake, at)
		}
	}
	// Waking early is harmless, and cheaper than moving t at every step.
	if wake < t.wake || t.wake <= n.now {
		n.txs.move(t, wake)
	}
}

// timers is a heap of transactions by wake.
type timers []*tx

func (h timers) Len() int           { return len(h) }
func (h timers) Less(i, j int) bool { return h[i].wake < h[j].wake }

func (h timers) Swap(i, j int) {
	h[i], h[j] = h[j], h[i]
	h[i].slot, h[j].slot = i, j
}

func (h *timers) Push(x any) {
	t := x.(*tx)
	t.slot = len(*h)
	*h = append(*h, t)
}

func (h *timers) Pop() any {
	end := len(*h) - 1
	(*h)[end] = nil
	*h = (*h)[:end]
	return nil
}
