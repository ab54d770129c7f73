package ambient

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"time"
)

// ErrUnsigned refuses a ticket.
var ErrUnsigned = errors.New("commit: the request bears a transaction that no member of this cluster signed")

var (
	errTicketExpired = errors.New("the request bears a transaction that has expired")
	errNotRunning    = errors.New("the call is not passed on to the replica that held the transaction's work, since its origin does not say that it is still running")
	errOtherAnswered = errors.New("the call was passed on to the replica that holds the transaction's work, and another answered at that address")
)

// passOn is where a part that only passes its call on sends it.
type passOn struct {
	addr    string
	handler *handlerName // It is nil unless the address was guessed.
}

// Join returns the part that answers a call, which came by a transport to a
// local address. The part may be doomed from the start, or have to pass the call on.
func (h *Host) Join(ctx context.Context, signed, transport, addr string) (*Part, error) {
	var t ticket
	if !h.verify(signed, &t) {
		return nil, ErrUnsigned
	}
	if t.Cluster != "" && h.self.Cluster != "" && t.Cluster != h.self.Cluster {
		return nil, fmt.Errorf("%w: it comes from the cluster %q, and this is %q", ErrUnsigned, t.Cluster, h.self.Cluster)
	}
	s := &share{
		host: h, tx: t.Tx, terms: t.terms(), call: t.Call, callers: t.Callers, callerVersion: t.Version,
		door: door{transport, t.Target, addr}, homes: homes{At: t.Homes}, measure: t.Measure,
		callerHolds: t.Holding || !isUpgraded(t.Version) && len(t.Homes) > 0,
	}
	if t.Left > 0 {
		s.callerDeadline = time.Now().Add(time.Duration(t.Left) * time.Millisecond)
	}

	// Clocks may differ, so only the origin's word refuses a ticket that looks old.
	looksExpired := t.Expires != 0 && time.Now().Unix() > t.Expires
	if looksExpired && !h.self.Pending(ctx, t.Tx) {
		s.doom = TemporaryOf(KindUnavailable, errTicketExpired)
		return newPart(s), nil
	}
	entrance := entranceOf(ctx)
	h.doors.serves(entrance)
	if t.Forwarded {
		s.peer = t.Peer
		s.doom = s.checkPassedOn(t.Handler, entrance)
	} else {
		h.doors.calledBy(s.door)
		s.doom = s.findHome(ctx, entrance)
	}
	return newPart(s), nil
}

// checkPassedOn returns a doom unless a call that was passed on has reached the
// place that it was meant for.
func (s *share) checkPassedOn(meantFor *handlerName, entrance Entrance) *Doom {
	_, isHome := s.homes.keyOf(s.host.self.Name)
	if !isHome {
		// The home may have died, and left its address to this node.
		return TemporaryOf(KindReplica, errOtherAnswered)
	}
	if meantFor != nil && !meantFor.matches(entrance.name) {
		return noAddress(s.host.self.Name, s.door.Transport)
	}
	return nil
}

func noAddress(node, transport string) *Doom {
	return Permanent(fmt.Errorf("the replica %q holds the transaction's work, and its address for %s is not known: "+
		"give each of its servers' handlers the option Advertise", node, transport))
}

// findHome decides whether this node serves the call, or passes it on to another
// replica of its service. It returns a doom if it can do neither.
func (s *share) findHome(ctx context.Context, entrance Entrance) *Doom {
	h := s.host
	_, isHome := s.homes.keyOf(h.self.Name)
	for _, key := range slices.Sorted(maps.Keys(s.homes.At)) {
		at := s.homes.At[key]
		if at.node == h.self.Name {
			continue
		}
		kin := h.kinshipTo(ctx, key, at, s.door)
		switch {
		case kin == stranger:
		case kin == uncertain || isHome:
			s.bar(at)
		case kin == replica && !h.self.Pending(ctx, s.tx):
			// The ticket may be a replay, and the home's address now someone else's.
			return TemporaryOf(KindReplica, errNotRunning)
		default:
			return s.passOnTo(at, entrance)
		}
	}
	return nil
}

func (s *share) passOnTo(at home, entrance Entrance) *Doom {
	here := home{host: s.host.self.Host, doors: s.host.doors.all(s.door)}
	r := at.routeFrom(here, s.door, entrance.protocol)
	if r.addr == "" {
		return noAddress(at.node, s.door.Transport)
	}
	s.passOn = &passOn{addr: r.addr}
	if r.guessed && entrance != (Entrance{}) {
		s.passOn.handler = &entrance.name
	}
	return nil
}

// PassOnTo returns "", or the address of the replica to which the call must be passed on.
func (p *Part) PassOnTo() string {
	if p.passOn == nil {
		return ""
	}
	return p.passOn.addr
}

// SetPeer tells a part that passes its call on who made that call.
func (p *Part) SetPeer(peer *Peer) { p.peer = peer }

// Peer returns who made a call that a replica has passed on, or nil. A replica that
// speaks version 1 does not say.
func (p *Part) Peer() *Peer { return p.peer }

// CallerIsUpgraded reports whether the part's caller speaks this version.
func (p *Part) CallerIsUpgraded() bool { return isUpgraded(p.callerVersion) }

const (
	// shortReport is the longest report that is not worth deflating.
	shortReport = 1500

	// longReport leaves a few headers room in the 4 KB that a stock nginx has for them all.
	longReport = 3300
)

// Report ends a part that Join made, and returns what its caller must be told.
func (p *Part) Report() string {
	doom := p.End()
	p.refreshProfile()
	return p.ReportAs(doom)
}

// ReportAs returns the report of a part that has ended, as if it had the given
// doom. That serves a failure which shows only after the handler has returned. The
// receipts stay in it, so that the abort reaches whoever holds the work.
func (p *Part) ReportAs(doom *Doom) string {
	p.mu.Lock()
	defer p.mu.Unlock()
	node := p.host.self.Name
	r := report{Call: p.call, Work: p.work, Homes: p.homesToReport(), Version: version, OnlyRead: !p.wrote}
	if doom != nil {
		r.Doom = doom.told(node)
	}
	signed := p.host.sign(&r, plain)
	if len(signed) > shortReport && p.CallerIsUpgraded() {
		signed = p.host.sign(&r, deflated)
	}

	var tooLong *Doom
	switch {
	case len(signed) > maxMessage:
		tooLong = Permanent(fmt.Errorf("the payloads and receipts of a handler take %d bytes in its response, over the limit of %d", len(signed), maxMessage))
	case len(signed) > longReport && p.measure:
		tooLong = TemporaryOf(KindLongReport, fmt.Errorf("the payloads and receipts of a handler take %d bytes in the response header Nbac-Ack", len(signed)))
	default:
		return signed
	}
	if r.Doom == nil {
		r.Doom = tooLong.told(node)
	}
	return p.host.sign(&report{Call: p.call, Doom: r.Doom, Version: version}, plain)
}
