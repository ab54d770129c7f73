package link

import (
	"errors"
	"sync/atomic"
)

var errRested = errors.New("the link was idle")

// lease says for how long a link is kept.
//
// One that neither end has a use for is put to rest, with no message lost and no
// suspicion raised. Each end says in its heartbeats whether it could do without
// the link. Once both can, either stops sending on it and writes a last frame,
// the other does the same, and each hangs up when it has both.
type lease struct {
	term                   uint64        // ticks for which data keeps it
	wantedUntil, keptUntil atomic.Uint64 // ticks
	idle, peerIdle         atomic.Bool   // each end could do without it
}

// keep holds off the link's rest for so many ticks, or for its term if that is less.
func (l *lease) keep(now, ticks uint64) { raise(&l.keptUntil, now+min(ticks, l.term)) }

func (l *lease) renew(now uint64) { raise(&l.keptUntil, now+l.term) }

func (l *lease) wanted(now uint64) bool { return now < l.wantedUntil.Load() }

// over settles what the next heartbeats say, and reports whether both ends are idle.
func (l *lease) over(now uint64, dispensable bool) bool {
	idle := dispensable && now >= l.keptUntil.Load()
	l.idle.Store(idle)
	return idle && l.peerIdle.Load()
}
