package throttle

import "time"

// Budget bounds how often something is done. It starts full, and is not safe
// for concurrent use.
type Budget struct {
	PerSecond, Burst float64

	spent float64
	at    time.Time
}

// Take spends one, if there is one.
func (b *Budget) Take(now time.Time) bool {
	b.spent = max(0, b.spent-now.Sub(b.at).Seconds()*b.PerSecond)
	b.at = now
	if b.spent+1 > b.Burst {
		return false
	}
	b.spent++
	return true
}

// Refund gives back one that turned out to cost next to nothing.
func (b *Budget) Refund() { b.spent = max(0, b.spent-1) }
