package link

import (
	"slices"
	"sync/atomic"
)

// backlogs hold what waits for a link. All together they get the room of one
// queue. Each message expires by its own age, so a peer that is away for long
// returns to the last few seconds at most.
type backlogs struct {
	byLog   map[uint64][]heldFrame
	size    int
	dropped *atomic.Uint64 // It counts the messages that are given up.
}

// heldFrame holds payloads of one kind that expire together.
type heldFrame struct {
	kind     kind
	payload  []byte
	messages int
	expires  uint64 // A tick.
}

// takes reports whether another payload may share the frame.
func (f *heldFrame) takes(k kind, size int, expires uint64) bool {
	return f.kind == k && f.expires == expires && len(f.payload)+size <= batchSize
}

func (b *backlogs) hold(log uint64, k kind, payload []byte, expires uint64) bool {
	frames := b.byLog[log]
	if b.size+headerSize+len(payload) > queueSize || frames == nil && len(b.byLog) >= maxPeers {
		return false
	}
	if frames == nil || !frames[len(frames)-1].takes(k, len(payload), expires) {
		frames = append(frames, heldFrame{kind: k, expires: expires})
		b.byLog[log] = frames
		b.size += headerSize
	}
	last := &frames[len(frames)-1]
	last.payload = append(last.payload, payload...)
	b.size += len(payload)
	if k == kindData {
		last.messages++
	}
	return true
}

func (b *backlogs) hasMessages(log uint64) bool {
	return slices.ContainsFunc(b.byLog[log], func(f heldFrame) bool { return f.messages > 0 })
}

// release sends what waited for log to c, or drops it if c is nil.
func (b *backlogs) release(log uint64, c *conn) {
	for _, f := range b.byLog[log] {
		b.size -= headerSize + len(f.payload)
		if c == nil || !c.push(f.kind, f.payload, f.messages) {
			b.dropped.Add(uint64(f.messages))
		} else if f.messages > 0 {
			c.use(busyTicks)
		}
	}
	delete(b.byLog, log)
}

func (b *backlogs) expire(now uint64) {
	for log, frames := range b.byLog {
		b.byLog[log] = slices.DeleteFunc(frames, func(f heldFrame) bool {
			if now >= f.expires {
				b.size -= headerSize + len(f.payload)
				b.dropped.Add(uint64(f.messages))
			}
			return now >= f.expires
		})
		if len(b.byLog[log]) == 0 {
			delete(b.byLog, log)
		}
	}
}
