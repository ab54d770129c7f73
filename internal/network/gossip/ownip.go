package gossip

import (
	"context"
	"net"
	"net/netip"
	"os"
	"strings"
	"time"
)

// routeTimeout bounds the search for a route to the peers, which resolves their names.
const routeTimeout = 2 * time.Second

// ownIP returns the address of this machine that peers most likely reach. That
// is the one from which it would reach them, if any of them resolves yet.
func (c Config) ownIP() (netip.Addr, error) {
	ctx, cancel := context.WithTimeout(context.Background(), routeTimeout)
	defer cancel()
	var own netip.Addr
	for _, peer := range c.Peers {
		found, _ := c.resolve(ctx, peer) // A peer that does not resolve has no route.
		for _, at := range found {
			source := sourceFor(at)
			switch {
			case !source.IsGlobalUnicast():
			case source != at.Addr():
				return source, nil
			case !own.IsValid():
				// This peer is on this machine, whose name may stand for any of its addresses.
				own = source
			}
		}
	}
	if own.IsValid() {
		return own, nil
	}
	return likeliestIP()
}

// sourceFor asks the routing table which address packets to a peer would come from. It sends none.
func sourceFor(peer netip.AddrPort) netip.Addr {
	conn, err := net.DialUDP("udp", nil, net.UDPAddrFromAddrPort(peer))
	if err != nil {
		return netip.Addr{}
	}
	defer func() { _ = conn.Close() }()
	return conn.LocalAddr().(*net.UDPAddr).AddrPort().Addr().Unmap()
}

// likeliestIP prefers the interface of the default route, then one that is
// running, then IPv4, then a private address. It returns loopback if there is no other.
func likeliestIP() (netip.Addr, error) {
	interfaces, err := net.Interfaces()
	outward := defaultInterface()
	best := netip.AddrFrom4([4]byte{127, 0, 0, 1})
	bestRank := 0
	for _, device := range interfaces {
		addrs, _ := device.Addrs() // One that has just gone has none.
		for _, addr := range addrs {
			prefix, _ := netip.ParsePrefix(addr.String())
			ip := prefix.Addr().Unmap()
			rank := 1
			for _, merit := range []bool{device.Name == outward, device.Flags&net.FlagRunning != 0, ip.Is4(), ip.IsPrivate()} {
				rank *= 2
				if merit {
					rank++
				}
			}
			if ip.IsGlobalUnicast() && rank > bestRank {
				best = ip
				bestRank = rank
			}
		}
	}
	return best, err
}

// defaultInterface names the interface of the default IPv4 route. It returns "" off Linux.
func defaultInterface() string {
	const destination, mask, everywhere = 1, 7, "00000000"
	table, _ := os.ReadFile("/proc/net/route")
	for line := range strings.Lines(string(table)) {
		fields := strings.Fields(line)
		if len(fields) > mask && fields[destination] == everywhere && fields[mask] == everywhere {
			return fields[0]
		}
	}
	return ""
}
