// Package contention keeps a process that is short of CPU from blaming its peers.
//
// Such a process does not slow down evenly. A goroutine that a timer wakes runs
// almost at once. One that serves a socket waits in the scheduler's queue, and then
// in the garbage collector's whenever it allocates, which can take hundreds of
// milliseconds. A timeout would so run out while the answer is held up at this end.
package contention

import (
	"runtime"
	"sync"
	"sync/atomic"
)

// large is a size that the runtime never serves from a cache, so that to allocate
// it always involves the collector.
const large = 32<<10 + 1

// allocated keeps the compiler from putting Share's allocation on the stack.
var allocated atomic.Pointer[[large]byte]

// Share waits in the same queues as a goroutine that serves a socket. It takes
// microseconds in a process that has CPU to spare. Whoever counts a peer's silence
// calls it between two counts, and so goes no faster than the answer can.
func Share() {
	// A new goroutine has no credit with the collector, and neither has a handshake's.
	var probe sync.WaitGroup
	probe.Go(func() {
		runtime.Gosched()
		allocated.Store(new([large]byte))
	})
	probe.Wait()
}
