package link

import (
	"context"
	"errors"
	"fmt"
	"net"
	"time"

	"github.com/nbac/nbac/internal/network/contention"
	"github.com/nbac/nbac/internal/network/relay"
)

// Settled is closed once every seed and roster address has been tried. The
// handler has by then heard what those handshakes had to tell, Fatal included.
func (n *Node) Settled() <-chan struct{} { return n.connector.dialer.settled }

// keepConnecting does for the clock and for Send what may have to wait for the handler.
func (n *Node) keepConnecting() {
	for {
		select {
		case <-n.connector.due:
		case <-n.ctx.Done():
			return
		}
		slow := false
		n.update(func() {
			n.connect()
			slow = n.connector.slowDial
		})
		if slow {
			contention.Share() // It may be this node that holds the dial up.
		}
	}
}

func (n *Node) connect() {
	if n.closed() {
		return
	}
	for _, d := range n.connector.advance(time.Now()) {
		n.running.Go(func() {
			found, err := n.dial(d)
			n.update(func() { n.connector.ended(d, found, err) })
		})
	}
}

// dial returns who answered, if anyone did.
func (n *Node) dial(d dial) (Identity, error) {
	raw, err := n.opener.dial(n.ctx, d.addr)
	if err != nil {
		n.reportFailure(d.addr, err)
		return Identity{}, err
	}
	d.socket.Conn = raw
	d.socket.connected.Store(true)
	return n.handshake(d.socket, d.addr, func(socket *watchedConn) (arrival, error) { return n.opener.open(socket, d.route) })
}

// Accept takes over a connection that a peer dialled, and returns when its
// handshake has ended.
func (n *Node) Accept(raw net.Conn) {
	if !n.enter() {
		_ = raw.Close()
		return
	}
	defer n.running.Done()
	_, _ = n.handshake(&watchedConn{Conn: raw}, raw.RemoteAddr().String(), n.opener.accept) // It logs its failure.
}

// maxSplices bounds the links that pass through one node.
const maxSplices = 1024

var errNoRoute = errors.New("no link to relay over")

// passOn extends the chain that a is part of by one connection. It serves only
// peers that have a link with this node, and dials only such peers.
func (n *Node) passOn(a arrival) error {
	var f *flight
	var addr string
	n.mu.Lock()
	next := n.view.holder(a.onward[0])
	if next.direct() && n.view.holder(a.name).direct() && n.splices.Load() < maxSplices {
		f = n.connector.dialer.begin(detours, n.clock.now(), time.Now())
		addr = next.addr
	}
	n.mu.Unlock()
	if f == nil {
		return errNoRoute
	}
	defer n.update(func() { n.connector.dialer.end(f) })

	socket, err := n.opener.dial(n.ctx, addr)
	if err != nil {
		return err
	}
	stop := context.AfterFunc(n.ctx, func() { _ = errors.Join(socket.Close(), a.raw.Close()) })
	out, err := n.opener.greet(&watchedConn{Conn: socket}, true)
	if err == nil {
		err = askRelay(out, a.onward)
	}
	if err != nil {
		stop()
		return errors.Join(err, socket.Close())
	}
	n.splices.Add(1)
	n.running.Go(func() {
		defer n.splices.Add(-1)
		defer stop()
		relay.Splice(a.relayLeg(), out.relayLeg(), n.clock.ticks(spliceTicks))
	})
	return nil
}

// askRelay asks the node at the other end of l, which must be the first of
// route, to extend the chain along the rest. Asked for no more, it is the end.
func askRelay(l leg, route []string) error {
	if l.name != route[0] {
		return fmt.Errorf("%w: %q has taken the address of %q", errNoRoute, l.name, route[0])
	}
	_, err := l.stream.Write(routeFrame(route[1:]))
	return err
}
