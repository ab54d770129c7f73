package link

import (
	"sync"
	"sync/atomic"
	"time"
)

// A timing profile is the length of a tick.
const (
	lanTick = 50 * time.Millisecond
	wanTick = 250 * time.Millisecond
)

const (
	busyTicks      = 2    // a link is busy until this long after data
	askTicks       = 2    // between requests for a heartbeat on a busy link
	watchTicks     = 12   // and this long after Watch, which is repeated
	lingerTicks    = 40   // a link that has carried no data is kept this long
	wantTicks      = 100  // a peer is redialled and sought this long after a message for it
	restTicks      = 600  // a link is kept this long after data
	idleBeatTicks  = 20   // between heartbeats on an idle link that gossip cannot watch
	overdueTicks   = 25   // of silence, after which such a link is probed as if busy
	silenceTicks   = 12   // of silence on a busy link, after which its peer is suspected
	silentTicks    = 100  // of further silence, after which it is dropped
	failingTicks   = 4    // of that silence, after which a way round it is sought
	handshakeTicks = 60   // the longest dial, and the longest wait for a greeting
	answeredTicks  = 200  // the longest handshake with a peer that has answered
	redialTicks    = 20   // the longest pause between dials
	backlogTicks   = 120  // how long messages wait for a link
	spliceTicks    = 200  // of silence, after which a relay hangs up
	mimicTicks     = 1200 // how long gossip suits version 1 after the last such link
	dozeTicks      = 5    // counted at one waking, while links are up and idle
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

// waking is one waking of the clock.
type waking struct {
	now, step uint64 // step is how many ticks have passed
	idleBeat  bool   // idle links beat at this one
}

// run calls tick under mu, until stop. That says how many ticks may pass before the next call.
//
// What an idle node spends, it spends on waking. So it dozes through several
// ticks at a time, and all nodes send their idle heartbeats as the wall clock
// turns, so that those arrive together. A wrong wall clock spoils only that.
func (c *clock) run(stop <-chan struct{}, mu sync.Locker, tick func(waking) uint64) {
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
		wall := time.Now()
		last := turn
		turn = wall.Truncate(c.ticks(idleBeatTicks))
		mu.Lock()
		now := c.advance(step)
		next := tick(waking{now, step, !turn.Equal(last)})
		mu.Unlock()

		// Set first, so that rouse either sees it or is seen.
		c.dozing.Store(true)
		if next > 1 && now >= c.awakeUntil.Load() {
			doze := c.ticks(int(next))
			step = next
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

// advance ends a doze of so many ticks. Whoever has roused the clock meanwhile
// has set a short deadline, which must not be charged with the time before it.
func (c *clock) advance(step uint64) uint64 {
	if c.now() < c.awakeUntil.Load() {
		step = 1
	}
	return c.count.Add(step)
}

// rouse makes the clock count each of the next ticks. It returns the last of them.
func (c *clock) rouse(ticks uint64) uint64 {
	until := c.now() + ticks
	raise(&c.awakeUntil, until)
	if c.dozing.Load() {
		signal(c.roused)
	}
	return until
}

// raise moves a deadline, but never back.
func raise(deadline *atomic.Uint64, to uint64) {
	was := deadline.Load()
	for was < to && !deadline.CompareAndSwap(was, to) {
		was = deadline.Load()
	}
}

func signal(c chan<- struct{}) {
	select {
	case c <- struct{}{}:
	default:
	}
}
