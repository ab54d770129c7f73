package link

import (
	"net"
	"time"
)

// Settled is closed once every seed and roster address has been tried. The
// handler has by then heard what those handshakes had to tell, Fatal included.
func (n *Node) Settled() <-chan struct{} { return n.tender.dialer.settled }

// keepTending does for the clock and for Send what may have to wait for the handler.
func (n *Node) keepTending() {
	for {
		select {
		case <-n.tender.due:
			n.update(n.tend)
		case <-n.ctx.Done():
			return
		}
	}
}

func (n *Node) tend() {
	if n.closed() {
		return
	}
	for _, d := range n.tender.tend(time.Now()) {
		n.running.Go(func() {
			found, err := n.dial(d)
			n.update(func() { n.tender.ended(d, found, err) })
		})
	}
}

// dial returns who answered, if anyone did.
func (n *Node) dial(d dial) (Identity, error) {
	raw, err := n.porter.dial(n.ctx, d.addr)
	if err != nil {
		n.reportFailure(d.addr, err)
		return Identity{}, err
	}
	if d.socket == nil {
		return Identity{}, raw.Close()
	}
	d.socket.Conn = raw
	d.socket.connected.Store(true)
	return n.handshake(d.socket, d.addr, func(socket *watchedConn) (arrival, error) { return n.porter.open(socket, d.route) })
}

// Accept takes over a connection that a peer dialled, and returns when its
// handshake has ended.
func (n *Node) Accept(raw net.Conn) {
	if !n.enter() {
		_ = raw.Close()
		return
	}
	defer n.running.Done()
	_, _ = n.handshake(&watchedConn{Conn: raw}, raw.RemoteAddr().String(), n.porter.accept) // which logs its failure
}

// passOn relays a connection. It serves only peers that have a link with this
// node, and dials only such peers.
func (n *Node) passOn(a arrival) error {
	var f *flight
	var addr string
	n.mu.Lock()
	if next := n.view.holder(a.onward[0]); next.direct() && n.view.holder(a.name).direct() {
		f, addr = n.tender.dialer.begin(detours, n.clock.now(), time.Now()), next.addr
	}
	n.mu.Unlock()
	if f == nil {
		return errNoRoute
	}
	err := n.relay.extend(n.ctx, a.leg, addr, a.onward)
	n.mu.Lock()
	defer n.mu.Unlock()
	n.tender.dialer.end(f)
	return err
}
