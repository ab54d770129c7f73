package link

import (
	"sync/atomic"
	"time"
)

// A timing profile is the length of a tick.
const (
	lanTick = 50 * time.Millisecond
	wanTick = 250 * time.Millisecond
)

const (
	busyTicks      = 40   // a link stays busy this long after data, and beats every tick
	wantTicks      = 100  // a peer is redialled and sought this long after a message for it
	restTicks      = 600  // a link is kept this long after data
	idleBeatTicks  = 20   // between heartbeats on an idle link
	overdueTicks   = 25   // of silence, after which an idle link is probed as if busy
	silenceTicks   = 12   // of silence on a busy link, after which it is dropped
	failingTicks   = 4    // of that silence, after which a way round it is sought
	forgiveTicks   = 100  // after a failure, gossip has the say again on a peer that is not wanted
	handshakeTicks = 60   // the longest dial, and the longest handshake
	redialTicks    = 20   // the longest pause between dials
	backlogTicks   = 120  // how long messages wait for a link
	searchTicks    = 200  // the longest pause between calls, and how long they are remembered
	spliceTicks    = 200  // of silence, after which a relay hangs up
	mimicTicks     = 1200 // how long gossip suits version 1 after the last such link
	dozeTicks      = 5    // counted at one waking, while nothing is going on
	flushTicks     = 5    // how long Close tries to deliver what is queued
)

// clock counts the ticks that a node has observed, so its own stall is never
// held against a peer. It is safe for concurrent use.
type clock struct {
	period     time.Duration
	count      atomic.Uint64 // which is also the node's heartbeat counter
	awakeUntil atomic.Uint64 // the tick before which it does not doze
	dozing     atomic.Bool
	roused     chan struct{}
}

func newClock(wan bool) *clock {
	c := &clock{period: lanTick, roused: make(chan struct{}, 1)}
	if wan {
		c.period = wanTick
	}
	c.count.Store(1)
	return c
}

func (c *clock) now() uint64 { return c.count.Load() }

func (c *clock) ticks(count int) time.Duration { return time.Duration(count) * c.period }

// run calls tick, which reports whether it wants the very next, until stop.
//
// What an idle node spends, it spends on waking. So it dozes through several
// ticks at a time, and all nodes send their idle heartbeats as the wall clock
// turns, so that those arrive together. A wrong wall clock spoils only that.
func (c *clock) run(stop <-chan struct{}, tick func(now, step uint64, idleBeat bool) bool) {
	ticker := time.NewTicker(c.period)
	defer ticker.Stop()
	var turn time.Time
	for step := uint64(1); ; {
		select {
		case <-ticker.C:
		case <-c.roused:
			if step > 1 {
				step = 1
				ticker.Reset(c.period)
			}
			continue
		case <-stop:
			return
		}
		wall, last := time.Now(), turn
		turn = wall.Truncate(c.ticks(idleBeatTicks))
		now := c.count.Add(step)
		wanted := tick(now, step, !turn.Equal(last))

		// Set first, so that rouse either sees it or is seen.
		c.dozing.Store(true)
		if doze := c.ticks(dozeTicks); !wanted && now >= c.awakeUntil.Load() {
			step = dozeTicks
			ticker.Reset(doze - wall.Sub(wall.Truncate(doze)))
			continue
		}
		c.dozing.Store(false)
		if step > 1 {
			step = 1
			ticker.Reset(c.period)
		}
	}
}

// rouse makes the clock count every tick for a while. It returns the last such tick.
func (c *clock) rouse() uint64 {
	until := c.now() + busyTicks
	c.awakeUntil.Store(until)
	if c.dozing.Load() {
		signal(c.roused)
	}
	return until
}

func signal(c chan<- struct{}) {
	select {
	case c <- struct{}{}:
	default:
	}
}
