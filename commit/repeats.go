package commit

import (
	"sync"
	"time"
)

// repeats keeps trouble that recurs at every retry or sweep from flooding the
// logs. Status shows it for as long as it lasts.
type repeats struct {
	mu    sync.Mutex
	since time.Time
	said  map[string]bool
}

// So many things are said, each once, in a period.
const (
	maxSaid      = 64
	repeatPeriod = 10 * time.Minute
)

// fresh reports whether something should be logged now.
func (r *repeats) fresh(what string) bool {
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.said == nil || time.Since(r.since) > repeatPeriod {
		r.since = time.Now()
		r.said = make(map[string]bool)
	}
	if r.said[what] || len(r.said) == maxSaid {
		return false
	}
	r.said[what] = true
	return true
}
