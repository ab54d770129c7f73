package gossip

import (
	"cmp"
	"fmt"
	"maps"
	"net"
	"net/netip"
	"slices"
	"time"
)

// maxMembers bounds the view. Dead members make room for new ones.
const maxMembers = 4096

// boot is one run of a member, as gossip knows it.
type boot struct {
	Member
	at netip.AddrPort
}

// Members returns the view, sorted by name: this node, and every other that it
// has seen and not forgotten, dead or alive.
func (n *Node) Members() []Member {
	n.mu.Lock()
	defer n.mu.Unlock()
	return slices.SortedFunc(maps.Values(n.members), func(a, b Member) int { return cmp.Compare(a.Name, b.Name) })
}

func (n *Node) noteBoot(b boot) {
	n.mu.Lock()
	defer n.mu.Unlock()
	if b.Alive {
		n.boots[gossipName(b.Member)] = b
		delete(n.checks, b.Name)
	} else {
		delete(n.boots, gossipName(b.Member))
		n.probes.aloneSince = time.Now()
	}
	n.wakeView()
}

func (n *Node) wakeView() {
	select {
	case n.changed <- struct{}{}:
	default:
	}
}

// keepView turns gossip's boots into one member for each name.
func (n *Node) keepView() {
	told := map[string]Member{}
	var recheck <-chan time.Time
	for {
		select {
		case <-n.changed:
		case <-recheck:
		case <-n.ctx.Done():
			return
		}
		recheck = nil
		if contested := n.reconcile(); contested {
			recheck = time.After(n.scale * probeInterval)
		}
		current := map[string]Member{}
		for _, m := range n.Members() {
			current[m.Name] = m
			if m != told[m.Name] && m != n.self && n.cfg.OnChange != nil && n.ctx.Err() == nil {
				n.cfg.OnChange(m)
			}
			if m.Ephemeral && !m.Alive {
				n.Forget(m.Name)
			}
		}
		told = current
	}
}

// reconcile brings the view up to date, and reports whether two boots claim one name.
func (n *Node) reconcile() (contested bool) {
	n.mu.Lock()
	defer n.mu.Unlock()
	for name, m := range n.members {
		_, m.Alive = n.boots[gossipName(m)]
		n.members[name] = m
	}
	now := time.Now()
	maps.DeleteFunc(n.checks, func(_ string, due time.Time) bool { return now.After(due) })
	for _, b := range n.boots {
		holder := n.members[b.Name]
		if !holder.Alive {
			n.seat(b.Member)
		} else if holder.Boot != b.Boot {
			contested = true
			if _, waiting := n.checks[b.Name]; !waiting {
				n.checks[b.Name] = now.Add(n.scale * probeInterval)
				incumbent := n.boots[gossipName(holder)]
				n.running.Go(func() { n.settle(incumbent, b) })
			}
		}
	}
	return contested
}

// seat gives m its name in the view.
func (n *Node) seat(m Member) {
	if _, held := n.members[m.Name]; !held {
		for name, other := range n.members {
			if len(n.members) < maxMembers {
				break
			}
			if !other.Alive {
				n.forget(name)
			}
		}
		if len(n.members) >= maxMembers {
			return
		}
	}
	n.members[m.Name], n.known[m.Name] = m, m.Addr
}

// settle tells a restart from a duplicate name, by asking both boots. Gossip
// would take a second to bury the old one, and may yet bring back a stale one.
func (n *Node) settle(incumbent, rival boot) {
	if !n.answers(rival) {
		return
	}
	if incumbent.Member == n.self || n.answers(incumbent) {
		if n.ctx.Err() == nil {
			n.warn.Warn("duplicate name", rival.Name,
				fmt.Errorf("the nodes at %s and %s are both called %q", incumbent.Addr, rival.Addr, rival.Name))
		}
		return
	}
	n.mu.Lock()
	defer n.mu.Unlock()
	if n.members[rival.Name] == incumbent.Member {
		n.seat(rival.Member)
		n.wakeView()
	}
}

// answers pings one boot, which no other boot at its address will answer for.
func (n *Node) answers(b boot) bool {
	for try := 0; try < 2 && n.ctx.Err() == nil; try++ {
		if _, err := n.list.Ping(gossipName(b.Member), net.UDPAddrFromAddrPort(b.at)); err == nil {
			return true
		}
	}
	return false
}
