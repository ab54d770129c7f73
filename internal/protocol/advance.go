package protocol

import (
	"time"

	"github.com/nbac/nbac/internal/protocol/archive"
	"github.com/nbac/nbac/qc"
)

const never = qc.Never

// clock is the time since the start of this boot, as the host last gave it.
// Only Advance sets it. Time bears on progress only, never on safety.
type clock struct{ now time.Duration }

// Advance sets the time, counted from the start of this boot, and does what has fallen due.
func (n *Node) Advance(now time.Duration) {
	n.clock.now = max(n.clock.now, now)
	if n.drainer.done() {
		return
	}
	if n.clock.now >= n.cfg.VoteTimeout {
		n.roster.Started()
	}
	n.submitter.advance()
	n.driver.advance()
	n.peers.advance()
	n.slowWatch.advance()
	n.sweepers.advance()
	n.reserver.advance()
	n.floors.advance()
	n.inquiries.advance()
	n.evictions.advance()
	n.rosterSync.advance()
	n.log.advance()
	n.expiry.advance()
}

// nextWake returns when Advance next has something to do.
func (n *Node) nextWake() time.Duration {
	if n.drainer.done() {
		return never
	}
	wake := min(
		n.submitter.next(), n.txs.nextWake(), n.retrier.next(), n.peers.next(), n.slowWatch.next(),
		n.sweepers.next(), n.floors.next(), n.reporter.next(), n.inquiries.next(), n.evictions.next(),
		n.rosterSync.next(), n.log.next(), n.expiry.next(), n.reserver.next(),
	)
	if n.roster.Starting() {
		wake = min(wake, n.cfg.VoteTimeout)
	}
	return wake
}

// expiry drops the outcomes whose retention has passed.
type expiry struct {
	cfg     *Config
	clock   *clock
	archive *archive.Archive

	// at is when to look next.
	at time.Duration
}

func (e *expiry) next() time.Duration { return e.at }

func (e *expiry) advance() {
	now := e.clock.now
	if now < e.at {
		return
	}
	e.archive.Expire(archive.Usual, now-e.cfg.Retention)
	e.archive.Expire(archive.Adopted, now-max(e.cfg.Retention, adoptedRetention))
	e.at = now + max(e.cfg.Retention/16, e.cfg.Linger)
}
