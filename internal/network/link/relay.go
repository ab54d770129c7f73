package link

import (
	"context"
	"errors"
	"fmt"
	"sync"
	"sync/atomic"
	"time"
)

// A relayed link is a chain of connections, which each relay splices together.
// Its ends shake hands through the chain as they would directly, TLS included.
// So each authenticates the other, a restored or refused log is caught all the
// same, heartbeats run from end to end, a reset at one end reaches the other,
// and a slow reader holds back the writer rather than filling a relay's memory.

const (
	maxRoute   = 8    // connections in a chain
	maxSplices = 1024 // chains through one node
)

var errNoRoute = errors.New("no link to relay over")

// askRelay asks the node at the other end of l, which must be the first of
// route, to extend the chain along the rest. Asked for no more, it is the end.
func askRelay(l leg, route []string) error {
	if l.name != route[0] {
		return fmt.Errorf("%w: %q has taken the address of %q", errNoRoute, l.name, route[0])
	}
	_, err := l.stream.Write(routeFrame(route[1:]))
	return err
}

// relay splices the chains that pass through a node.
type relay struct {
	porter  *porter
	running *sync.WaitGroup
	splices atomic.Int64
}

// extend takes the chain that has come as far as in on to addr, where the first
// of route is, and keeps it until either end hangs up or ctx ends.
func (r *relay) extend(ctx context.Context, in leg, addr string, route []string) (err error) {
	load := r.splices.Add(1)
	defer func() {
		if err != nil {
			r.splices.Add(-1)
		}
	}()
	if load > maxSplices {
		return fmt.Errorf("%w: already relaying %d links", errNoRoute, maxSplices)
	}
	socket, err := r.porter.dial(ctx, addr)
	if err != nil {
		return err
	}
	hangUp := func() { _, _ = in.raw.Close(), socket.Close() }
	stop := context.AfterFunc(ctx, hangUp)
	out, err := r.porter.greet(&watchedConn{Conn: socket}, true)
	if err == nil {
		err = askRelay(out, route)
	}
	if err != nil {
		stop()
		hangUp()
		return err
	}
	r.running.Go(func() {
		r.pump(in, out)
		hangUp()
	})
	r.running.Go(func() {
		r.pump(out, in)
		hangUp()
		stop()
		r.splices.Add(-1)
	})
	return nil
}

// pump copies one way. A relayed link beats even when idle, so a long silence means that
// the ends are gone.
func (r *relay) pump(from, to leg) {
	buf := make([]byte, batchSize/2)
	var renewed time.Time
	for cut := false; ; {
		if now := time.Now(); now.Sub(renewed) > r.porter.clock.ticks(idleBeatTicks) {
			renewed = now
			deadline := now.Add(r.porter.clock.ticks(spliceTicks))
			_, _ = from.raw.SetReadDeadline(deadline), to.raw.SetWriteDeadline(deadline)
		}
		size, err := from.stream.Read(buf)
		// A stream with a hole in it is of no use, so a cut is for good.
		if cut = cut || to.cut(); !cut && size > 0 {
			if _, err := to.stream.Write(buf[:size]); err != nil {
				return
			}
		}
		if err != nil {
			return
		}
	}
}
