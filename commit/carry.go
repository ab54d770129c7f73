package commit

import (
	"context"
	"errors"
	"fmt"
	"net"

	"github.com/nbac/nbac/commit/internal/ambient"
)

// Call is a call to another service inside a transaction, for those who write a
// transport: commit/httptx is one. Until Answered or Lost, it is in flight.
type Call struct{ call *ambient.Call }

// Carry starts a call, and returns nil if ctx carries no transaction. After an
// error, the call must not be made. The other side is [Node.Join].
//
// The target names where the call goes, as a host name does. Other calls to a
// target wait up to a second for the first, to learn which replica it reached.
func Carry(ctx context.Context, target string) (*Call, error) {
	part := ambient.From(ctx)
	if part == nil {
		return nil, nil
	}
	call, err := part.Call(ctx, target)
	if err != nil {
		return nil, err
	}
	return &Call{call}, nil
}

// Ticket returns the text to send with the request. It is safe in a header.
func (c *Call) Ticket() string { return c.call.Ticket }

// Answered ends the call with the acknowledgement that came in its answer. If
// that is empty or not for this call, it dooms the transaction for good, and
// returns an error that starts with the description of the answer.
func (c *Call) Answered(ack, description string) error {
	if c.call.Answered(ack) {
		return nil
	}
	doom := ambient.Permanent(fmt.Errorf("%s bears no acknowledgement, so its work may have been done outside the transaction: "+
		"a proxy has dropped a header, the handler is not wrapped, or the service is in another cluster", description))
	doom.Outside = true
	return c.call.Fail(doom)
}

// Lost ends a call whose answer did not arrive whole, even after Answered. It
// dooms the transaction, and returns an error that says so. The failure is
// temporary, unless the caller cancelled the call.
func (c *Call) Lost(cause error) error {
	lost := fmt.Errorf("the answer to a call was lost: %w", cause)
	var interruption *ambient.Doom
	switch {
	case errors.As(cause, &interruption): // That has ended the call's context.
		return c.call.Fail(interruption)
	case errors.Is(cause, context.Canceled):
		return c.call.Fail(ambient.Permanent(lost))
	case errors.Is(cause, ambient.ErrBadGateway):
		return c.call.Fail(ambient.TemporaryOf(ambient.KindBadGateway, lost))
	case errors.Is(cause, ambient.ErrLateError):
		return c.call.Fail(ambient.TemporaryOf(ambient.KindLateError, lost))
	}
	return c.call.Fail(ambient.TemporaryOf(ambient.KindLostAnswer, lost))
}

// Visit is a call that is being served, for those who write a transport.
type Visit struct {
	part    *ambient.Part
	forward string
}

// Join joins the transaction of a request's ticket, and returns the context for
// its handler. It fails only if no member signed the ticket. Otherwise End must
// be called, and the handler only if Err is nil and Forward is empty.
//
// The transport is a name such as "http", and addr is the host:port at which
// this service's other replicas can reach this one by it.
func (n *Node) Join(ctx context.Context, ticket, transport, addr string) (context.Context, *Visit, error) {
	part, err := n.host().Join(ctx, ticket, transport, addr)
	if err != nil {
		return nil, nil, err
	}
	n.warnIfUnsigned(addr)
	forward := part.PassOnTo()
	switch {
	case forward != "":
	case n.Err() != nil:
		part.Doom(ambient.TemporaryOf(ambient.KindDraining, n.Err()))
	case n.loop.isDraining():
		part.Doom(ambient.TemporaryOf(ambient.KindDraining, errDraining))
	}
	return part.Enter(ctx), &Visit{part, forward}, nil
}

func (l *loop) isDraining() bool {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.draining
}

func (n *Node) warnIfUnsigned(addr string) {
	const unsigned = "the cluster has no Secret, so anyone who reaches this service can sign a transaction, and have a call passed on to any address"
	if len(n.cfg.Secret) > 0 {
		return
	}
	host, _, _ := net.SplitHostPort(addr)
	if !net.ParseIP(host).IsLoopback() && n.misuses.fresh(unsigned) {
		n.logger.Warn(unsigned)
	}
}

// Err returns why the transaction is doomed, or nil.
func (v *Visit) Err() error {
	doom := v.part.Doomed()
	if doom != nil {
		return doom
	}
	return nil
}

// Forward returns "", or the host:port of another replica that holds this
// service's work. Then pass the request there, by [Carry] with Join's context.
func (v *Visit) Forward() string { return v.forward }

// Seal marks the start of the response. Work that starts later is an error.
func (v *Visit) Seal() { v.part.Seal() }

// End returns the acknowledgement to send with the answer, once the handler has
// returned. A failure dooms the transaction if the handler may have changed
// anything. For one that must doom it in any case, such as a panic, call [Doom] first.
func (v *Visit) End(failure error) (ack string) {
	if failure != nil && v.forward == "" && v.part.MayHaveWritten() {
		v.part.Doom(ambient.Permanent(failure))
	}
	return v.part.Report()
}
