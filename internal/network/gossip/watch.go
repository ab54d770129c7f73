package gossip

import (
	"cmp"
	"fmt"
	"maps"
	"net"
	"slices"
	"time"
)

// Members returns the view, sorted by name: this node, and every other that it
// has seen and not forgotten, dead or alive.
func (n *Node) Members() []Member {
	n.mu.Lock()
	defer n.mu.Unlock()
	return slices.SortedFunc(maps.Values(n.view.members), func(a, b Member) int { return cmp.Compare(a.Name, b.Name) })
}

// Remember adds the address of a member known from elsewhere, such as an
// earlier run. Like any member's, it is rejoined whenever that member is not
// alive, until Forget.
func (n *Node) Remember(name, addr string) {
	n.mu.Lock()
	defer n.mu.Unlock()
	n.view.remember(name, addr)
}

// Forget stops rejoining a member, and drops it from the view unless it is
// alive. It may come back by itself.
func (n *Node) Forget(name string) {
	n.mu.Lock()
	defer n.mu.Unlock()
	n.view.forget(name)
}

// note changes the view, and has it reviewed.
func (n *Node) note(change func(*view)) {
	n.mu.Lock()
	defer n.mu.Unlock()
	change(&n.view)
	signal(n.changed)
}

func signal(c chan<- struct{}) {
	select {
	case c <- struct{}{}:
	default:
	}
}

// keepView does what the view wants done.
func (n *Node) keepView() {
	again := time.NewTimer(0)
	defer again.Stop()
	for {
		select {
		case <-n.changed:
		case <-again.C:
		case <-n.ctx.Done():
			return
		}
		n.mu.Lock()
		r, pace := n.view.review(time.Now()), n.view.pace()
		n.mu.Unlock()
		if !r.again.IsZero() {
			again.Reset(time.Until(r.again.Add(pace - 1).Truncate(pace)))
		}
		for _, p := range r.ask {
			n.ask(p)
		}
		for _, twins := range r.duplicates {
			n.warn.Warn("duplicate name", twins[0].Name,
				fmt.Errorf("the nodes at %s and %s are both called %q", twins[0].Addr, twins[1].Addr, twins[0].Name))
		}
		for _, m := range r.changes {
			if n.cfg.OnChange != nil && n.ctx.Err() == nil {
				n.cfg.OnChange(m)
			}
		}
	}
}

// ask invites one boot to speak, which no other at its address will do for it.
func (n *Node) ask(p profile) {
	if p.Card != "" {
		n.send(p, profileNotice(n.profile(), p.Boot))
		return
	}
	n.running.Go(func() {
		if n.ping(p) {
			n.note(func(v *view) {
				if v.find(p.Member) != nil {
					v.hear(p, time.Now())
				}
			})
		}
	})
}

// ping also hands the boot whatever news memberlist has.
func (n *Node) ping(p profile) bool {
	_, err := n.list.Load().Ping(gossipName(p.Member), net.UDPAddrFromAddrPort(p.at))
	return err == nil
}
