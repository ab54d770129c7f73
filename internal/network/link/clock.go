package link

import "time"

// A node counts time in the ticks that it has observed, so its own stall is
// never held against a peer. A timing profile is the length of a tick.
const (
	lanTick = 50 * time.Millisecond
	wanTick = 250 * time.Millisecond
)

const (
	busyTicks      = 40  // a link stays busy this long after data, and beats every tick
	idleBeatTicks  = 20  // between heartbeats on an idle link
	overdueTicks   = 25  // of silence, after which an idle link is probed as if busy
	silenceTicks   = 12  // of silence on a busy link, after which it is dropped
	failingTicks   = 4   // of that silence, after which a way round it is sought
	handshakeTicks = 60  // the longest dial, and the longest handshake
	redialTicks    = 20  // the longest pause between dials
	backlogTicks   = 120 // how long messages wait for a peer not yet seen
	searchTicks    = 200 // how long calls and answers are remembered
	spliceTicks    = 200 // of silence, after which a relay hangs up
	dozeTicks      = 5   // counted at one waking, while nothing is going on
	flushTicks     = 5   // how long Close tries to deliver what is queued
)

func (n *Node) ticks(count int) time.Duration { return time.Duration(count) * n.period }

// keepTime never waits for the handler or the network, so heartbeats go on
// whatever those do.
//
// What an idle node spends, it spends on waking. So it dozes through several
// ticks at a time, and all nodes send their idle heartbeats as the wall clock
// turns, so that those arrive together. A wrong wall clock spoils only that.
func (n *Node) keepTime() {
	ticker := time.NewTicker(n.period)
	defer ticker.Stop()
	var turn time.Time
	for step := uint64(1); ; {
		select {
		case <-ticker.C:
		case <-n.roused:
			if step > 1 {
				step = 1
				ticker.Reset(n.period)
			}
			continue
		case <-n.ctx.Done():
			return
		}
		wall, last := time.Now(), turn
		turn = wall.Truncate(n.ticks(idleBeatTicks))
		now := n.now.Add(step)
		wanted := n.tick(now, step, !turn.Equal(last))

		// Set first, so that rouse either sees it or is seen.
		n.dozing.Store(true)
		if doze := n.ticks(dozeTicks); !wanted && now >= n.awakeUntil.Load() {
			step = dozeTicks
			ticker.Reset(doze - wall.Sub(wall.Truncate(doze)))
			continue
		}
		n.dozing.Store(false)
		if step > 1 {
			step = 1
			ticker.Reset(n.period)
		}
	}
}

// rouse makes the clock count every tick for a while. It returns the last such tick.
func (n *Node) rouse() uint64 {
	until := n.now.Load() + busyTicks
	n.awakeUntil.Store(until)
	if n.dozing.Load() {
		select {
		case n.roused <- struct{}{}:
		default:
		}
	}
	return until
}

// tick lets step ticks pass, and reports whether some link wants the very next.
func (n *Node) tick(now, step uint64, idleBeat bool) (wanted bool) {
	n.mu.Lock()
	defer n.mu.Unlock()
	for c := range n.conns {
		wanted = c.tick(now, step, idleBeat) || wanted
	}
	n.expireBacklogs(now)
	n.redial()
	if !n.closed() {
		n.seek(now)
	}
	return wanted
}
