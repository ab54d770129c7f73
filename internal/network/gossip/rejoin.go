package gossip

import (
	"cmp"
	"context"
	"net"
	"net/netip"
	"strconv"
	"sync"
	"sync/atomic"
	"time"
)

// Pauses between attempts on one address, on a LAN.
const (
	firstPause   = 100 * time.Millisecond
	longestPause = time.Second
)

// Remember adds the address of a member known from elsewhere, such as an
// earlier run. Like any member's, it is rejoined whenever that member is not
// alive, until Forget.
func (n *Node) Remember(name, addr string) {
	n.mu.Lock()
	defer n.mu.Unlock()
	if _, known := n.known[name]; name != n.self.Name && (known || len(n.known) < maxMembers) {
		n.known[name] = addr
	}
}

// Forget stops rejoining a member, and drops it from the view unless it is
// alive. It may come back by itself.
func (n *Node) Forget(name string) {
	n.mu.Lock()
	defer n.mu.Unlock()
	n.forget(name)
}

func (n *Node) forget(name string) {
	delete(n.known, name)
	if !n.members[name].Alive {
		delete(n.members, name)
	}
}

// attempt is the state of one address that is being rejoined.
type attempt struct {
	running atomic.Bool // and then due and pause belong to its goroutine
	due     time.Time
	pause   time.Duration
}

// keepJoined joins the configured peers and the dead members over and over,
// since memberlist by itself never heals a partition. Each address has its own
// goroutine, so one that hangs delays no other.
func (n *Node) keepJoined() {
	attempts := map[string]*attempt{}
	for pause := firstPause; ; pause = min(2*pause, longestPause/2) {
		wanted := map[string]*attempt{}
		for _, addr := range n.addressesToJoin() {
			a := attempts[addr]
			if a == nil {
				a = &attempt{pause: firstPause / 2}
				attempts[addr] = a
			}
			wanted[addr] = a
			if !a.running.Load() && !time.Now().Before(a.due) {
				a.running.Store(true)
				n.running.Go(func() { n.try(addr, a) })
			}
		}
		attempts = wanted
		select {
		case <-time.After(n.scale * pause):
		case <-n.ctx.Done():
			return
		}
	}
}

func (n *Node) addressesToJoin() []string {
	n.mu.Lock()
	defer n.mu.Unlock()
	addrs := append([]string(nil), n.cfg.Peers...)
	for name, addr := range n.known {
		if !n.members[name].Alive {
			addrs = append(addrs, addr)
		}
	}
	return addrs
}

func (n *Node) try(addr string, a *attempt) {
	defer a.running.Store(false)
	start := time.Now()
	missing, err := n.missingAt(addr)
	if err != nil {
		n.log.Debug("cannot resolve a peer", "peer", addr, "error", err)
	}
	var joins sync.WaitGroup
	for _, at := range missing {
		joins.Go(func() { _, _ = n.list.Join([]string{at.String()}) }) // which logs its failure
	}
	joins.Wait()
	a.due = start.Add(n.scale * a.pause)
	a.pause = min(2*a.pause, longestPause)
}

// missingAt resolves addr, and returns those of its addresses where gossip
// knows of no live node.
func (n *Node) missingAt(addr string) ([]netip.AddrPort, error) {
	host, portText, err := net.SplitHostPort(addr)
	if err != nil {
		return nil, err
	}
	number, err := strconv.ParseUint(portText, 10, 16)
	if err != nil {
		return nil, err
	}
	ctx, cancel := context.WithTimeout(n.ctx, n.scale*streamTimeout)
	defer cancel()
	ips, err := net.DefaultResolver.LookupNetIP(ctx, "ip", cmp.Or(host, "localhost"))
	if err != nil {
		return nil, err
	}
	n.mu.Lock()
	defer n.mu.Unlock()
	alive := map[netip.AddrPort]bool{}
	for _, b := range n.boots {
		alive[b.at] = true
	}
	var missing []netip.AddrPort
	for _, ip := range ips {
		if at := netip.AddrPortFrom(ip.Unmap(), uint16(number)); !alive[at] {
			missing = append(missing, at)
		}
	}
	return missing, nil
}
