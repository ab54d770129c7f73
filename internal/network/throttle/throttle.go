// Package throttle slows what may recur at any rate: a warning, to a rate that
// a person can read, and the work of repair, to one that a node can afford.
package throttle

import (
	"net"
	"sync"
	"time"

	"github.com/hashicorp/go-hclog"
)

const (
	period  = 30 * time.Second
	maxKeys = 64 // and so the most warnings in one period
)

// Logger is safe for concurrent use.
type Logger struct {
	log hclog.Logger

	mu    sync.Mutex
	since time.Time
	said  map[[2]string]bool
}

// New returns a Logger that writes to log.
func New(log hclog.Logger) *Logger {
	return &Logger{log: log, said: map[[2]string]bool{}}
}

// Warn logs msg about a peer, unless it has lately. The peer is a name or an
// address. The port is ignored, since a dialler's changes each time.
func (l *Logger) Warn(msg, peer string, cause error) {
	key := [2]string{msg, peer}
	host, _, err := net.SplitHostPort(peer)
	if err == nil {
		key[1] = host
	}
	if l.admit(key, time.Now()) {
		l.log.Warn(msg, "peer", peer, "error", cause)
	}
}

func (l *Logger) admit(key [2]string, now time.Time) bool {
	l.mu.Lock()
	defer l.mu.Unlock()
	if now.Sub(l.since) >= period {
		clear(l.said)
		l.since = now
	}
	if l.said[key] || len(l.said) >= maxKeys {
		return false
	}
	l.said[key] = true
	return true
}
