package link

import (
	"context"
	"fmt"
	"net"
	"time"

	"github.com/nbac/nbac/internal/network/greet"
)

// leg is a connection past its greeting.
type leg struct {
	raw    *watchedConn
	stream net.Conn    // raw, or TLS on top of it
	name   string      // of the node at the other end of stream
	wire   uint8       // the version spoken with it
	via    string      // of the node at the other end of raw, if that is a relay
	cut    func() bool // what is written to raw is to vanish
}

// porter makes connections, and takes them as far as the hellos. It judges nobody.
type porter struct {
	greeter *greet.Greeter
	clock   *clock
	own     *standing
}

// arrival is a connection on which a peer has said who it is, or where it wants to go.
type arrival struct {
	leg
	theirs hello
	onward []string // if set there was no hello, and the connection is to be relayed
}

func (p *porter) dial(ctx context.Context, addr string) (net.Conn, error) {
	// Heartbeats do the work of TCP's keep-alive.
	d := net.Dialer{Timeout: p.clock.ticks(handshakeTicks), KeepAlive: -1}
	return d.DialContext(ctx, "tcp", addr)
}

func (p *porter) greet(raw *watchedConn, dialled bool) (leg, error) {
	now := time.Now()
	_ = raw.SetDeadline(now.Add(p.clock.ticks(handshakeTicks)))
	raw.extension = now.Add(p.clock.ticks(answeredTicks))
	s, err := p.greeter.Greet(raw, dialled)
	return leg{raw: raw, stream: s.Stream, name: s.Name, wire: s.Version, cut: func() bool { return p.greeter.IsCut(s.Name) }}, err
}

// greetThrough greets the far end of the chain that l is part of.
func (p *porter) greetThrough(l leg, dialled bool) (far leg, err error) {
	s, err := p.greeter.GreetRelayed(l.stream, dialled)
	return leg{raw: l.raw, stream: s.Stream, name: s.Name, wire: s.Version, via: l.name, cut: l.cut}, err
}

// open swaps hellos as the end that dialled, which speaks first.
func (p *porter) open(socket *watchedConn, route []string) (a arrival, err error) {
	a.leg, err = p.greet(socket, true)
	if err == nil && route != nil {
		if err = askRelay(a.leg, route); err == nil {
			a.leg, err = p.greetThrough(a.leg, true)
		}
	}
	if err == nil {
		err = p.sayHello(a.leg)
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
func (p *porter) accept(socket *watchedConn) (a arrival, err error) {
	if a.leg, err = p.greet(socket, false); err != nil {
		return a, err
	}
	k, body, err := readHandshake(a.stream, kindHello, kindRoute)
	if err == nil && k == kindRoute {
		route, err := decodeRoute(body)
		if err != nil {
			return a, err
		}
		if len(route) > 0 {
			return arrival{leg: a.leg, onward: route}, nil
		}
		return p.acceptThrough(a.leg)
	}
	if err != nil {
		return a, err
	}
	return p.answerHello(a.leg, body)
}

// acceptThrough is accept for the far end of a chain that stops here.
func (p *porter) acceptThrough(l leg) (arrival, error) {
	l, err := p.greetThrough(l, false)
	if err != nil {
		return arrival{}, err
	}
	_, body, err := readHandshake(l.stream, kindHello)
	if err != nil {
		return arrival{}, err
	}
	return p.answerHello(l, body)
}

func (p *porter) answerHello(l leg, body []byte) (arrival, error) {
	theirs, err := l.checkHello(body)
	if err == nil {
		err = p.sayHello(l)
	}
	return arrival{leg: l, theirs: theirs}, err
}

func (p *porter) sayHello(l leg) error {
	_, err := l.stream.Write(p.own.hello(l.wire).frame())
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
