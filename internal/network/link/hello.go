package link

import (
	"context"
	"fmt"
	"net"
	"time"

	"github.com/nbac/nbac/internal/network/codec"
	"github.com/nbac/nbac/internal/network/greet"
	"github.com/nbac/nbac/internal/network/relay"
)

// leg is a connection past its greeting.
type leg struct {
	raw     *watchedConn
	stream  net.Conn      // It is raw, or TLS on top of it.
	dialled bool          // This node made the connection.
	name    string        // It names the node at the other end of stream.
	wire    greet.Version // This is spoken with that node.
	via     string        // It names the node at the other end of raw, if that is a relay.
	cut     func() bool   // While it holds, what is written to raw is to vanish.
}

func (l leg) relayLeg() relay.Leg { return relay.Leg{Socket: l.raw, Stream: l.stream, Cut: l.cut} }

// opener makes connections, and takes them as far as the hellos. It judges nobody.
type opener struct {
	greeter *greet.Greeter
	clock   *clock
	own     *localNode
}

// arrival is a connection on which a peer has said who it is, or where it wants to go.
type arrival struct {
	leg
	theirs hello
	onward []string // If it is set there was no hello, and the connection is to be relayed.
}

func (o *opener) dial(ctx context.Context, addr string) (net.Conn, error) {
	// Heartbeats do the work of TCP's keep-alive.
	d := net.Dialer{Timeout: o.clock.ticks(handshakeTicks), KeepAlive: -1}
	return d.DialContext(ctx, "tcp", addr)
}

func (o *opener) greet(raw *watchedConn, dialled bool) (leg, error) {
	now := time.Now()
	_ = raw.SetDeadline(now.Add(o.clock.ticks(handshakeTicks)))
	raw.extension = now.Add(o.clock.ticks(answeredTicks))
	s, err := o.greeter.Greet(raw, dialled)
	cut := func() bool { return o.greeter.IsCut(s.Name) }
	return leg{raw: raw, stream: s.Stream, dialled: dialled, name: s.Name, wire: s.Version, cut: cut}, err
}

// greetThrough greets the far end of the chain that l is part of.
func (o *opener) greetThrough(l leg) (leg, error) {
	s, err := o.greeter.GreetRelayed(l.stream, l.dialled)
	return leg{raw: l.raw, stream: s.Stream, dialled: l.dialled, name: s.Name, wire: s.Version, via: l.name, cut: l.cut}, err
}

// open swaps hellos as the end that dialled, which speaks first.
func (o *opener) open(socket *watchedConn, route []string) (a arrival, err error) {
	a.leg, err = o.greet(socket, true)
	if err == nil && route != nil {
		err = askRelay(a.leg, route)
	}
	if err == nil && route != nil {
		a.leg, err = o.greetThrough(a.leg)
	}
	if err == nil {
		err = o.sayHello(a.leg)
	}
	if err != nil {
		return a, err
	}
	_, body, err := readHandshake(a.stream, kindHello)
	if err == nil {
		a.theirs, err = a.checkHello(body)
	}
	return a, err
}

// accept swaps hellos as the end that was dialled.
func (o *opener) accept(socket *watchedConn) (a arrival, err error) {
	a.leg, err = o.greet(socket, false)
	if err != nil {
		return a, err
	}
	k, body, err := readHandshake(a.stream, kindHello, kindRoute)
	if err == nil && k == kindRoute {
		var route []string
		route, err = decodeRoute(body)
		if err == nil && len(route) > 0 {
			return arrival{leg: a.leg, onward: route}, nil
		}
		if err == nil { // The chain stops here, and its far end comes next.
			a.leg, err = o.greetThrough(a.leg)
		}
		if err == nil {
			_, body, err = readHandshake(a.stream, kindHello)
		}
	}
	if err == nil {
		a.theirs, err = a.checkHello(body)
	}
	if err == nil {
		err = o.sayHello(a.leg)
	}
	return a, err
}

func (o *opener) sayHello(l leg) error {
	_, err := l.stream.Write(o.own.hello(l.wire).frame())
	return err
}

// checkHello holds a peer to the name that its certificate vouches for.
func (l leg) checkHello(body []byte) (hello, error) {
	h, err := decodeHello(body, l.wire)
	if err == nil && h.Name != l.name {
		err = fmt.Errorf("%w: %q says hello as %q", codec.ErrMalformed, l.name, h.Name)
	}
	if err != nil {
		return hello{}, err
	}
	return h, nil
}
