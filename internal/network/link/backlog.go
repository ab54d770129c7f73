package link

import "sync/atomic"

// backlogs hold what waits for a link. All together they get the room of one queue.
type backlogs struct {
	byLog   map[uint64]*backlog
	size    int
	dropped *atomic.Uint64 // counts the messages that are given up
}

type backlog struct {
	queue
	expires uint64 // a tick
	data    bool   // it holds more than letters
}

func (all *backlogs) hold(log uint64, k kind, payload []byte, expires uint64) bool {
	b := all.byLog[log]
	if all.size+headerSize+len(payload) > queueSize || b == nil && len(all.byLog) >= maxPeers {
		return false
	}
	if b == nil {
		b = &backlog{}
		all.byLog[log] = b
	}
	count := 0
	if k == kindData {
		count, b.data = 1, true
	}
	b.expires, all.size = max(b.expires, expires), all.size-b.size
	ok := b.push(k, payload, count)
	all.size += b.size
	return ok
}

func (all *backlogs) hasMessages(log uint64) bool {
	return all.byLog[log] != nil && all.byLog[log].data
}

// release sends what waited for log to c, or drops it if c is nil.
func (all *backlogs) release(log uint64, c *conn) {
	b := all.byLog[log]
	if b == nil {
		return
	}
	delete(all.byLog, log)
	all.size -= b.size
	for _, batch := range b.close() {
		if c == nil || !c.push(kind(batch.frame[0]), batch.payload(), batch.messages) {
			all.dropped.Add(uint64(batch.messages))
		} else if batch.messages > 0 {
			c.use(busyTicks)
		}
	}
}

func (all *backlogs) expire(now uint64) {
	for log, b := range all.byLog {
		if now >= b.expires {
			all.release(log, nil)
		}
	}
}
