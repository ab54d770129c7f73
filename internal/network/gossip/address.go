package gossip

import (
	"context"
	"math/rand/v2"
	"net"
	"net/netip"
	"slices"
	"time"
)

// lookupTimeout bounds one question to the resolver.
const lookupTimeout = 5 * time.Second

// lookUp returns the addresses of a host, those of IPv4 first.
func (c Config) lookUp(ctx context.Context, host string) ([]netip.Addr, error) {
	if ip, err := netip.ParseAddr(host); err == nil {
		return []netip.Addr{ip.Unmap()}, nil
	}
	ctx, cancel := context.WithTimeout(ctx, lookupTimeout)
	defer cancel()
	lookup := net.DefaultResolver.LookupNetIP
	if c.Lookup != nil {
		lookup = c.Lookup
	}
	ips, err := lookup(ctx, "ip", host)
	for i, ip := range ips {
		ips[i] = ip.Unmap()
	}
	slices.SortStableFunc(ips, func(a, b netip.Addr) int { return a.BitLen() - b.BitLen() })
	return ips, err
}

// followName keeps gossip at an address that this node's host name stands for.
// The name of a new container may at first stand for nothing, or for the last.
func (n *Node) followName() {
	for pause := firstPause; ; pause = min(2*pause, exchangeInterval) {
		n.sleep(pause)
		if n.ctx.Err() != nil {
			return
		}
		self := n.profile()
		found, err := n.cfg.resolve(n.ctx, self.Addr)
		found = slices.DeleteFunc(found, func(at netip.AddrPort) bool { return at.Addr().IsUnspecified() })
		switch {
		case n.ctx.Err() != nil:
		case len(found) == 0:
			n.warn.Warn("this node's host name does not resolve, so peers cannot dial it yet", self.Addr, err)
			pause = min(pause, longestPause/2)
		case !slices.Contains(found, self.at):
			if err := n.move(found[0]); err != nil {
				n.log.Error("gossip has stopped", "error", err)
				return
			}
		}
	}
}

// move goes on as a new boot, since memberlist never changes a node's address.
func (n *Node) move(to netip.AddrPort) error {
	n.control.Lock()
	defer n.control.Unlock()
	if n.ctx.Err() != nil {
		return nil
	}
	old := n.list.Load()
	_ = old.Shutdown() // it can fail only in the transport
	n.note(func(d *directory, now time.Duration) {
		n.self.at = to
		n.self.Boot = rand.Uint64()
		n.self.serial++
		d.restart(n.self, now)
	})
	return n.createList()
}
