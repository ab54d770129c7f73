package gossip

import (
	"cmp"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"strconv"
	"strings"

	"github.com/nbac/nbac/internal/network/greet"
)

// port is one port number, bound for both TCP and UDP.
type port struct {
	tcp        *net.TCPListener
	udp        *net.UDPConn
	advertised string         // may hold a host name
	public     netip.AddrPort // advertised, resolved
}

func bind(cfg Config) (*port, error) {
	if cfg.Listen == "" {
		return nil, errors.New("an address to listen on is required, such as 127.0.0.1:7401")
	}
	addr, err := net.ResolveTCPAddr("tcp", cfg.Listen)
	if err != nil {
		return nil, fmt.Errorf("listen on %q: %w", cfg.Listen, err)
	}
	if !addr.IP.IsLoopback() && len(cfg.Secrets) == 0 && !cfg.Insecure {
		return nil, fmt.Errorf("listening on %q, off loopback, needs a secret: give every node the same one, or listen on 127.0.0.1", cfg.Listen)
	}
	p, err := listen(addr)
	// The port that was picked for TCP may be taken for UDP.
	for try := 0; err != nil && addr.Port == 0 && try < 20; try++ {
		p, err = listen(addr)
	}
	if err != nil {
		return nil, err
	}
	if err := p.advertise(cfg); err != nil {
		p.close()
		return nil, err
	}
	return p, nil
}

func listen(addr *net.TCPAddr) (*port, error) {
	tcp, err := net.ListenTCP("tcp", addr)
	if err != nil {
		return nil, err
	}
	udp, err := net.ListenUDP("udp", &net.UDPAddr{IP: addr.IP, Zone: addr.Zone, Port: tcp.Addr().(*net.TCPAddr).Port})
	if err != nil {
		_ = tcp.Close()
		return nil, err
	}
	return &port{tcp: tcp, udp: udp}, nil
}

func (p *port) close() {
	_ = p.tcp.Close()
	_ = p.udp.Close()
}

// advertise fills in whatever cfg.Advertise leaves out.
func (p *port) advertise(cfg Config) error {
	bound := p.tcp.Addr().(*net.TCPAddr)
	host, number, err := net.SplitHostPort(cfg.Advertise)
	if err != nil {
		host, number = strings.Trim(cfg.Advertise, "[]"), ""
	}
	if number == "" || number == "0" {
		number = strconv.Itoa(bound.Port)
	}
	if host == "" && bound.IP.IsUnspecified() {
		if host, err = ownIP(); err != nil {
			return fmt.Errorf("find an address to advertise: %w", err)
		}
	}
	p.advertised = net.JoinHostPort(cmp.Or(host, bound.IP.String()), number)
	if err := greet.CheckAddr(p.advertised); err != nil {
		return fmt.Errorf("advertise: %w", err)
	}
	public, err := net.ResolveTCPAddr("tcp", p.advertised)
	if err != nil {
		return fmt.Errorf("advertise %q: %w", p.advertised, err)
	}
	if public.IP.IsUnspecified() {
		return fmt.Errorf("advertise %q: peers cannot dial that address", p.advertised)
	}
	p.public = netip.AddrPortFrom(public.AddrPort().Addr().Unmap(), uint16(public.Port))
	return nil
}

// ownIP picks the address of this machine that peers most likely reach: a
// private one before a public one, IPv4 before IPv6, and loopback if no other.
func ownIP() (string, error) {
	addrs, err := net.InterfaceAddrs()
	if err != nil {
		return "", err
	}
	best, bestRank := "127.0.0.1", 0
	for _, addr := range addrs {
		network, ok := addr.(*net.IPNet)
		if !ok || !network.IP.IsGlobalUnicast() {
			continue
		}
		rank := 1
		if network.IP.IsPrivate() {
			rank++
		}
		if network.IP.To4() != nil {
			rank += 2
		}
		if rank > bestRank {
			best, bestRank = network.IP.String(), rank
		}
	}
	return best, nil
}
