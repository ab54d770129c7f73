package gossip

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"os"
	"strconv"
	"strings"

	"github.com/nbac/nbac/internal/network/greet"
)

// port is one port number, bound for both TCP and UDP.
type port struct {
	tcp        *net.TCPListener
	udp        *net.UDPConn
	advertised string         // may hold a host name
	public     netip.AddrPort // where gossip starts out
}

func bind(cfg Config) (*port, error) {
	var err error
	cfg.Listen, err = greet.Tidy(cfg.Listen)
	if err != nil {
		return nil, fmt.Errorf("listen: %w", err)
	}
	cfg.Advertise, err = greet.Tidy(cfg.Advertise)
	if err != nil {
		return nil, fmt.Errorf("advertise: %w", err)
	}
	if cfg.Listen == "" {
		return nil, errors.New("an address to listen on is required, such as 127.0.0.1:7401")
	}
	addr, err := listenAddr(&cfg)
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

// listenAddr resolves cfg.Listen. The machine's own name, if that stands for
// nothing yet, stands for every interface, and is what the node advertises.
func listenAddr(cfg *Config) (*net.TCPAddr, error) {
	host, number, err := net.SplitHostPort(cfg.Listen)
	if err != nil || host == "" {
		return net.ResolveTCPAddr("tcp", cfg.Listen)
	}
	ips, err := cfg.lookUp(context.Background(), host)
	if len(ips) > 0 {
		return net.ResolveTCPAddr("tcp", net.JoinHostPort(ips[0].String(), number))
	}
	own, _ := os.Hostname()
	if !strings.EqualFold(firstLabel(host), firstLabel(own)) {
		return nil, fmt.Errorf("%w: for a name that will resolve later, listen on %q and advertise the name", err, ":"+number)
	}
	cfg.Logger.Warn("this machine's name does not resolve yet, so the node listens on every interface", "name", host, "error", err)
	cfg.Advertise = cmp.Or(cfg.Advertise, host)
	return net.ResolveTCPAddr("tcp", ":"+number)
}

func firstLabel(host string) string {
	label, _, _ := strings.Cut(host, ".")
	return label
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
	_ = udp.SetReadBuffer(1 << 20) // Hundreds may answer a newcomer at once. The system may allow less.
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
		host = strings.Trim(cfg.Advertise, "[]")
		number = ""
	}
	if number == "" || number == "0" {
		number = strconv.Itoa(bound.Port)
	}
	local := bound.AddrPort().Addr().Unmap()
	if local.IsUnspecified() {
		local, err = cfg.ownIP()
		if err != nil && host == "" {
			return fmt.Errorf("find an address to advertise: %w", err)
		}
	}
	host = cmp.Or(host, local.WithZone("").String())
	p.advertised = net.JoinHostPort(host, number)
	if err := greet.CheckAddr(p.advertised); err != nil {
		return fmt.Errorf("advertise: %w", err)
	}
	p.public = netip.AddrPortFrom(local, uint16(bound.Port)) // until the name resolves
	ips, _ := cfg.lookUp(context.Background(), host)
	if len(ips) > 0 {
		public, _ := strconv.Atoi(number) // CheckAddr has read it
		p.public = netip.AddrPortFrom(ips[0], uint16(public))
	}
	if p.public.Addr().IsUnspecified() {
		return fmt.Errorf("advertise %q: peers cannot dial that address", p.advertised)
	}
	return nil
}
