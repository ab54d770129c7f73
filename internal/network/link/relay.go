package link

import (
	"context"
	"errors"
	"fmt"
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

// relay extends the chain that has come as far as in. It serves only peers that
// have a link with this node, and dials only such peers.
func (n *Node) relay(in leg, route []string) (err error) {
	var f *flight
	var addr string
	n.mu.Lock()
	if next := n.view.holder(route[0]); next.direct() && n.view.holder(in.name).direct() {
		f, addr = n.dialer.begin(detours, n.clock.now(), time.Now()), next.addr
	}
	n.mu.Unlock()
	if f == nil {
		return errNoRoute
	}
	defer func() {
		n.mu.Lock()
		defer n.mu.Unlock()
		n.dialer.end(f)
	}()
	load := n.splices.Add(1)
	defer func() {
		if err != nil {
			n.splices.Add(-1)
		}
	}()
	if load > maxSplices {
		return fmt.Errorf("%w: already relaying %d links", errNoRoute, maxSplices)
	}
	socket, err := n.dialTCP(addr)
	if err != nil {
		return err
	}
	hangUp := func() { _, _ = in.raw.Close(), socket.Close() }
	stop := context.AfterFunc(n.ctx, hangUp)
	out, err := n.greet(&watchedConn{Conn: socket}, true)
	if err == nil {
		err = askRelay(out, route)
	}
	if err != nil {
		stop()
		hangUp()
		return err
	}
	n.running.Go(func() {
		n.pump(in, out)
		hangUp()
	})
	n.running.Go(func() {
		n.pump(out, in)
		hangUp()
		stop()
		n.splices.Add(-1)
	})
	return nil
}

// pump copies one way. Even an idle link beats, so a long silence means that
// the ends are gone.
func (n *Node) pump(from, to leg) {
	buf := make([]byte, batchSize/2)
	var renewed time.Time
	for cut := false; ; {
		if now := time.Now(); now.Sub(renewed) > n.clock.ticks(idleBeatTicks) {
			renewed = now
			deadline := now.Add(n.clock.ticks(spliceTicks))
			_, _ = from.raw.SetReadDeadline(deadline), to.raw.SetWriteDeadline(deadline)
		}
		size, err := from.stream.Read(buf)
		// A stream with a hole in it is of no use, so a cut is for good.
		if cut = cut || n.greeter.IsCut(to.name); !cut && size > 0 {
			if _, err := to.stream.Write(buf[:size]); err != nil {
				return
			}
		}
		if err != nil {
			return
		}
	}
}
