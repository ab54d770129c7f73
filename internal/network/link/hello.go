package link

import (
	"errors"
	"fmt"
	"net"
	"time"
)

// leg is a connection past its greeting.
type leg struct {
	raw    *watchedConn
	stream net.Conn // raw, or TLS on top of it
	name   string   // of the node at the other end of stream
	wire   uint8    // the version spoken with it
	via    string   // of the node at the other end of raw, if that is a relay
}

// errSpliced says that a connection was for another node, and is being relayed.
var errSpliced = errors.New("relayed")

func (n *Node) greet(raw *watchedConn, dialled bool) (leg, error) {
	_ = raw.SetDeadline(time.Now().Add(n.clock.ticks(handshakeTicks)))
	s, err := n.greeter.Greet(raw, dialled)
	return leg{raw: raw, stream: s.Stream, name: s.Name, wire: s.Version}, err
}

// greetThrough greets the far end of the chain that l is part of.
func (n *Node) greetThrough(l leg, dialled bool) (far leg, err error) {
	s, err := n.greeter.GreetRelayed(l.stream, dialled)
	return leg{raw: l.raw, stream: s.Stream, name: s.Name, wire: s.Version, via: l.name}, err
}

// open swaps hellos as the end that dialled, which speaks first.
func (n *Node) open(socket *watchedConn, route []string) (leg, hello, error) {
	l, err := n.greet(socket, true)
	if err == nil && route != nil {
		if err = askRelay(l, route); err == nil {
			l, err = n.greetThrough(l, true)
		}
	}
	if err == nil {
		err = n.sayHello(l)
	}
	if err != nil {
		return leg{}, hello{}, err
	}
	_, body, err := readHandshake(l.stream, kindHello)
	if err != nil {
		return leg{}, hello{}, err
	}
	theirs, err := l.checkHello(body)
	return l, theirs, err
}

// accept swaps hellos as the end that was dialled.
func (n *Node) accept(socket *watchedConn) (leg, hello, error) {
	l, err := n.greet(socket, false)
	if err != nil {
		return leg{}, hello{}, err
	}
	k, body, err := readHandshake(l.stream, kindHello, kindRoute)
	if err == nil && k == kindRoute {
		if l, err = n.followRoute(l, body); err == nil {
			_, body, err = readHandshake(l.stream, kindHello)
		}
	}
	if err != nil {
		return leg{}, hello{}, err
	}
	theirs, err := l.checkHello(body)
	if err != nil {
		return leg{}, hello{}, err
	}
	return l, theirs, n.sayHello(l)
}

// followRoute relays l, or greets its far end if the route stops here.
func (n *Node) followRoute(l leg, body []byte) (leg, error) {
	route, err := decodeRoute(body)
	if err != nil {
		return leg{}, err
	}
	if len(route) == 0 {
		return n.greetThrough(l, false)
	}
	if err := n.relay(l, route); err != nil {
		return leg{}, err
	}
	return leg{}, errSpliced
}

func (n *Node) sayHello(l leg) error {
	own := hello{n.cfg.Self, n.cfg.Addr, n.cfg.OpenedAt, n.cfg.Synced(), n.leaving.Load(), l.wire, n.cfg.Stateless, n.cfg.Offers}
	_, err := l.stream.Write(own.frame())
	return err
}

// checkHello holds a peer to the name that its certificate vouches for.
func (l leg) checkHello(body []byte) (hello, error) {
	h, err := decodeHello(body, l.wire)
	if err == nil && h.Name != l.name {
		err = fmt.Errorf("%w: %q says hello as %q", errMalformed, l.name, h.Name)
	}
	if err != nil {
		return hello{}, err
	}
	return h, nil
}
