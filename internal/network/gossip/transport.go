package gossip

import (
	"bytes"
	"context"
	"errors"
	"io"
	"net"
	"net/netip"
	"time"

	"github.com/hashicorp/memberlist"

	"github.com/nbac/nbac/internal/network/greet"
)

// transport carries memberlist's packets and streams. It greets on each stream
// first, so memberlist never buffers for a stranger, and both ends learn why
// they cannot talk.
type transport struct {
	*port
	node    *Node
	greeter *greet.Greeter
	// Never closed: memberlist would spin on them.
	packets chan *memberlist.Packet
	streams chan net.Conn
}

var _ memberlist.NodeAwareTransport = (*transport)(nil)

func newTransport(n *Node, p *port, g *greet.Greeter) *transport {
	return &transport{port: p, node: n, greeter: g, packets: make(chan *memberlist.Packet), streams: make(chan net.Conn)}
}

func (t *transport) PacketCh() <-chan *memberlist.Packet { return t.packets }
func (t *transport) StreamCh() <-chan net.Conn           { return t.streams }
func (t *transport) Shutdown() error                     { return nil } // Node.Close owns the sockets

func (t *transport) FinalAdvertiseAddr(string, int) (net.IP, int, error) {
	at := t.node.profile().at
	return at.Addr().AsSlice(), int(at.Port()), nil
}

func (t *transport) WriteTo(b []byte, addr string) (time.Time, error) {
	return t.WriteToAddress(b, memberlist.Address{Addr: addr})
}

// WriteToAddress reports no error, since one would cancel the probe, and a peer
// that cannot be written to would never be suspected.
func (t *transport) WriteToAddress(b []byte, to memberlist.Address) (time.Time, error) {
	addr, err := netip.ParseAddrPort(to.Addr)
	if err == nil && !t.isCut(to) {
		_, _ = t.udp.WriteToUDPAddrPort(b, addr)
	}
	return time.Now(), nil
}

func (t *transport) isCut(to memberlist.Address) bool {
	name, _, ok := parseGossipName(to.Name)
	return ok && t.greeter.IsCut(name)
}

// sealed is the first byte of every encrypted packet. The encryption does not
// cover it, and given the other value that it knows, memberlist strips padding
// that is not there and can panic. So a recorded packet would do to crash a node.
const sealed = 1

func (t *transport) readPackets() {
	buf := make([]byte, 1<<16)
	for {
		size, from, err := t.udp.ReadFromUDP(buf)
		if errors.Is(err, net.ErrClosed) {
			return
		}
		unsealed := t.node.keyring != nil && buf[0] != sealed
		if err != nil || size == 0 || unsealed {
			continue
		}
		select {
		case t.packets <- &memberlist.Packet{Buf: bytes.Clone(buf[:size]), From: from, Timestamp: time.Now()}:
		case <-t.node.ctx.Done():
			return
		}
	}
}

func (t *transport) DialTimeout(addr string, timeout time.Duration) (net.Conn, error) {
	return t.DialAddressTimeout(memberlist.Address{Addr: addr}, timeout)
}

func (t *transport) DialAddressTimeout(to memberlist.Address, timeout time.Duration) (net.Conn, error) {
	if t.isCut(to) {
		return nil, greet.ErrCut
	}
	d := net.Dialer{Timeout: t.node.scale * dialTimeout}
	raw, err := d.DialContext(t.node.ctx, "tcp", to.Addr)
	if err != nil {
		return nil, err
	}
	_ = raw.SetDeadline(time.Now().Add(timeout))
	return t.open(raw, true)
}

// accept hands a connection to memberlist or to Config.Share, by its first byte.
func (t *transport) accept(raw net.Conn) {
	_ = raw.SetDeadline(time.Now().Add(t.node.scale * streamTimeout))
	first := make([]byte, 1)
	if _, err := io.ReadFull(raw, first); err != nil {
		_ = raw.Close()
		return
	}
	whole := &replayedConn{Conn: raw, unread: first}
	share := t.node.cfg.Share
	if share != nil && greet.Service(first[0]) != greet.Gossip {
		_ = raw.SetDeadline(time.Time{})
		share(whole)
		return
	}
	conn, err := t.open(whole, false)
	if err != nil {
		return
	}
	select {
	case t.streams <- conn:
	case <-t.node.ctx.Done():
		_ = conn.Close()
	}
}

// open greets on raw, and returns a stream that Node.Close will end.
func (t *transport) open(raw net.Conn, dialled bool) (net.Conn, error) {
	s := &stream{raw: raw, release: context.AfterFunc(t.node.ctx, func() { _ = raw.Close() })}
	session, err := t.greeter.Greet(raw, dialled)
	if err != nil {
		_ = s.Close()
		if t.node.ctx.Err() == nil {
			greet.Report(t.node.warn, raw.RemoteAddr().String(), err)
		}
		return nil, err
	}
	s.Conn = session.Stream
	return s, nil
}

// stream is one of memberlist's TCP connections, past its greeting.
type stream struct {
	net.Conn
	raw     net.Conn
	release func() bool
}

// Close skips TLS's farewell, which can block on a frozen peer.
func (s *stream) Close() error {
	s.release()
	return s.raw.Close()
}

// replayedConn gives back the bytes that were read to dispatch it.
type replayedConn struct {
	net.Conn
	unread []byte
}

func (c *replayedConn) Read(b []byte) (int, error) {
	if len(c.unread) == 0 {
		return c.Conn.Read(b)
	}
	n := copy(b, c.unread)
	c.unread = c.unread[n:]
	return n, nil
}
