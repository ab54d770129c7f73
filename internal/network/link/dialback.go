package link

import (
	"context"
	"errors"
	"fmt"
	"time"
)

// dialCheck finds out whether peers can dial this node. One that only dials out
// has links that work, and looks well, but no other member can begin anything
// with it. So until some peer has dialled it, it asks each that it links with
// to try. It is under Node.mu.
type dialCheck struct {
	state dialCheckState
	cause error // It is the last peer's reason, in the state undialable.
}

// dialCheckState says what a node has learned of whether its peers can dial it.
type dialCheckState uint8

const (
	unchecked   dialCheckState = iota // No peer has answered yet.
	uncheckable                       // The peers so far are too old to be asked.
	undialable                        // The last peer that tried has failed, and others will be asked.
	dialable                          // A peer has dialled this node. That is final.
)

// ErrUnchecked says that no peer has tried to dial this node yet.
var ErrUnchecked = errors.New("no peer has dialled it yet")

// Dialable returns nil unless there is reason to doubt that peers can dial this node.
func (n *Node) Dialable() error {
	n.mu.RLock()
	defer n.mu.RUnlock()
	if n.dialCheck.state == unchecked {
		return ErrUnchecked
	}
	return n.dialCheck.cause
}

// linked takes a new link.
func (d *dialCheck) linked(c *conn) {
	switch {
	case !c.dialled:
		*d = dialCheck{state: dialable}
	case d.state == dialable || c.via != "":
	case c.wire.DialsBack():
		c.push(kindDialBack, nil, 0)
	case d.state == unchecked:
		d.state = uncheckable
	}
}

// again asks one more member, at random, if the question is still open.
func (d *dialCheck) again(k *connector) {
	open := d.state == unchecked || d.state == undialable
	if !open || len(k.dialer.untried) > 0 { // The first dials will ask.
		return
	}
	for _, name := range (neighbors{k}).Helpers(1, nil, false) {
		m := k.view.members[name]
		if m.cold() {
			k.errand(m)
		} else {
			d.linked(m.holder.conn)
		}
	}
}

// hearDialBack dials the address that c's peer advertises, and tells it how that went.
func (n *Node) hearDialBack(c *conn) {
	n.mu.RLock()
	defer n.mu.RUnlock()
	m := n.view.linkedBy(c)
	if m == nil || !c.diallingBack.CompareAndSwap(false, true) {
		return
	}
	c.keep(n.clock.now(), 2*handshakeTicks)
	addr := m.holder.addr
	n.running.Go(func() {
		defer c.diallingBack.Store(false)
		var report string
		if err := n.opener.knock(n.ctx, addr, c.peer.Name); err != nil {
			report = err.Error()
		}
		c.push(kindDialled, []byte(report[:min(len(report), maxHandshake)]), 0)
	})
}

// knock checks that a name answers at an address. It costs neither end a handshake.
func (o *opener) knock(ctx context.Context, addr, name string) error {
	socket, err := o.dial(ctx, addr)
	if err != nil {
		return err
	}
	defer func() { _ = socket.Close() }()
	defer context.AfterFunc(ctx, func() { _ = socket.Close() })()
	_ = socket.SetDeadline(time.Now().Add(o.clock.ticks(handshakeTicks)))
	found, err := o.greeter.Identify(socket)
	if err == nil && found != name {
		err = fmt.Errorf("%q answers there", found)
	}
	return err
}

// hearDialled takes a peer's report, which is empty if it got through.
func (n *Node) hearDialled(c *conn, report string) {
	result := dialCheck{state: dialable}
	if report != "" {
		result = dialCheck{undialable, fmt.Errorf("%q cannot dial it at the address that it advertises, %s: %s", c.peer.Name, n.cfg.Addr, report)}
	}
	n.mu.Lock()
	open := n.dialCheck.state != dialable
	// One peer's failure may be that peer's own, so only a second is worth a warning.
	repeated := n.dialCheck.state == undialable && result.state == undialable
	if open {
		n.dialCheck = result
	}
	n.mu.Unlock()
	if repeated {
		n.warn.Warn("peers cannot dial this node: open its port, or advertise another address", n.cfg.Addr, result.cause)
	}
}
