package link

import (
	"context"
	"errors"
	"fmt"
	"net"
	"time"

	"github.com/nbac/nbac/internal/network/codec"
	"github.com/nbac/nbac/internal/network/greet"
)

// handshake makes socket a link or closes it, unless it is to be relayed. It
// returns who is at the other end, if it got that far.
//
// After the hellos, each end answers with a verdict. The end with the lower
// log, the arbiter, answers last. It alone decides between two connections that
// join the same boots, so the loser is closed before either end has used it,
// and raises no suspicion.
func (n *Node) handshake(socket *watchedConn, addr string, swapHellos func(*watchedConn) (arrival, error)) (Identity, error) {
	stop := context.AfterFunc(n.ctx, func() { _ = socket.Close() })
	defer stop()
	a, err := swapHellos(socket)
	if a.onward != nil {
		err = n.passOn(a)
		if err == nil {
			return Identity{}, nil
		}
	}
	theirs := a.theirs
	if err != nil || theirs.Identity == n.cfg.Self {
		_ = socket.Close()
		n.reportFailure(addr, err)
		return theirs.Identity, err
	}
	c := newConn(theirs.Identity, a.leg, n.clock, n.term, &n.traffic)
	n.outwaitRival(theirs)
	if n.cfg.Self.Log < theirs.Log {
		err = n.arbitrate(c, theirs)
	} else {
		err = n.follow(c, theirs)
	}
	if err != nil {
		c.close(err)
		n.lose(c)
		n.reportFailure(addr, err)
		return theirs.Identity, err
	}
	if c.via != "" {
		n.warn.Warn("reaching a peer through a relay", c.name, fmt.Errorf("the direct link is down, so it goes through %q", c.via))
	}
	n.running.Go(func() {
		c.readLoop(n.hearFrame)
		n.lose(c)
	})
	n.mu.Lock()
	defer n.mu.Unlock()
	n.connector.dialer.tried(theirs.addr) // whoever dialled
	return theirs.Identity, nil
}

// outwaitRival gives an earlier holder of the newcomer's name the time to prove
// dead. One that is still talking after that makes the newcomer a duplicate.
func (n *Node) outwaitRival(h hello) {
	n.await(2*silenceTicks, func() bool {
		rival := n.view.rival(h)
		if rival != nil {
			n.connector.want(rival.holder.Log, busyTicks)
		}
		return rival == nil
	})
}

// await polls the view until done holds, for at most the given ticks.
func (n *Node) await(ticks uint64, done func() bool) {
	end := n.clock.now() + ticks
	for n.clock.now() < end && !n.closed() {
		ok := false
		n.update(func() { ok = done() })
		if ok {
			return
		}
		time.Sleep(n.clock.period / 10)
	}
}

func (n *Node) arbitrate(c *conn, h hello) error {
	theirs, err := n.readVerdict(c)
	if err != nil {
		return err
	}
	var ours verdict
	n.update(func() {
		ours = n.view.judge(h)
		if ours.ruling != welcome || theirs.ruling != welcome {
			return
		}
		p := n.view.logs[h.Log]
		if p.linked() && !c.relieves(p.conn) {
			p.conn.hurry(busyTicks) // the peer may be dialling because its end is dead
			ours.ruling = alreadyLinked
			return
		}
		err = n.register(c)
		if err == nil {
			n.attach(c, h)
		}
	})
	if err != nil {
		return err
	}
	_, err = c.stream.Write(ours.frame())
	err = errors.Join(n.conclude(h, ours, theirs), err)
	if err != nil {
		return err
	}
	return n.startWriter(c)
}

func (n *Node) follow(c *conn, h hello) error {
	n.mu.RLock()
	ours := n.view.judge(h)
	n.mu.RUnlock()
	if _, err := c.stream.Write(ours.frame()); err != nil {
		return err
	}
	theirs, err := n.readVerdict(c)
	if err != nil {
		return err
	}
	if err := n.conclude(h, ours, theirs); err != nil {
		return err
	}
	// The arbiter is counting silence already, so heartbeats start before the
	// handler gets a chance to block.
	n.mu.Lock()
	err = n.register(c)
	n.mu.Unlock()
	if err != nil {
		return err
	}
	if err := n.startWriter(c); err != nil {
		return err
	}
	n.update(func() {
		ours = n.view.judge(h) // The view may have changed.
		if ours.ruling == welcome {
			n.attach(c, h)
		}
	})
	return n.conclude(h, ours, theirs)
}

// attach puts c to use. It needs Node.mu.
func (n *Node) attach(c *conn, h hello) {
	n.own.sendOffers(c)
	n.connector.attach(c, h)
	n.dialCheck.linked(c)
	n.mimicFor(c)
}

func (n *Node) readVerdict(c *conn) (verdict, error) {
	_, body, err := readHandshake(c.stream, kindVerdict)
	if err != nil {
		return verdict{}, err
	}
	return decodeVerdict(body)
}

// register puts c under the clock and under Close.
func (n *Node) register(c *conn) error {
	if n.closed() || n.connector.retired {
		return net.ErrClosed
	}
	n.conns[c] = true
	return nil
}

// relieves reports whether c may take over from a link to the same boot. A relay
// is dialled only when a link fails, and a direct link is better than any relay.
// But a link that has only just been made has won a race. A silent one has lost any.
func (c *conn) relieves(old *conn) bool {
	relayed := c.via != "" || old.via != ""
	return old.silent() || relayed && c.clock.now() >= old.born+failingTicks
}

func (n *Node) startWriter(c *conn) error {
	if err := c.raw.SetDeadline(time.Time{}); err != nil {
		return err
	}
	c.raw.report = func(silent bool) { n.hearSilence(c, silent) }
	c.beat() // Leaving may have changed since the hello
	n.running.Go(func() { c.writeLoop(&n.own, n.ctx.Done()) })
	return nil
}

var (
	errDeclined = errors.New("declined in the handshake")
	errBarred   = fmt.Errorf("%w, for good", errDeclined)
)

// conclude acts on both verdicts, and returns nil if both are a welcome.
func (n *Node) conclude(h hello, ours, theirs verdict) error {
	n.reportVerdict(h.Name, ours)
	switch theirs.ruling {
	case restored:
		n.fail(ErrRestored, h.Name, theirs.reason)
	case refused:
		n.fail(ErrRefused, h.Name, theirs.reason)
	case duplicateName:
		n.warn.Warn("refused by a peer: duplicate name", h.Name, errors.New(theirs.reason))
	case tooManyPeers:
		n.warn.Warn("refused by a peer: too many peers", h.Name, errors.New(theirs.reason))
	case alreadyLinked:
		// Let the winner finish, so that the peer is in the view once Settled.
		n.await(silenceTicks, func() bool { return n.view.logs[h.Log].linked() })
	}
	if ours.ruling == restored || ours.ruling == refused {
		return errBarred
	}
	if ours.ruling != welcome || theirs.ruling != welcome {
		return errDeclined
	}
	return nil
}

var refusals = map[ruling]string{
	duplicateName: "refused a peer: duplicate name",
	restored:      "refused a peer: its data directory was restored from an older copy",
	refused:       "refused a peer: its log is barred",
	tooManyPeers:  "refused a peer: too many peers",
}

func (n *Node) reportVerdict(name string, ours verdict) {
	if msg, ok := refusals[ours.ruling]; ok {
		n.warn.Warn(msg, name, errors.New(ours.reason))
	}
}

func (n *Node) reportFailure(addr string, err error) {
	if err == nil || n.closed() {
		return
	}
	n.log.Debug("no link", "peer", addr, "error", err)
	if errors.Is(err, codec.ErrMalformed) {
		err = fmt.Errorf("%w: %w", greet.ErrGarbage, err)
	}
	greet.Report(n.warn, addr, err)
}
