package link

import (
	"net"
	"slices"
)

// dialer is the node's table of addresses, under Node.mu.
type dialer struct {
	seeds    []string
	expected map[string]string  // addresses by name, from Expect
	untried  map[string]bool    // the seed and roster addresses that keep Settled open
	targets  map[string]*target // by address
	round    uint64             // counts the calls of redial
}

// target is an address at which a peer is being sought.
type target struct {
	found    Identity // who last answered there
	dialling bool
	due      uint64 // the tick of the next dial
	pause    uint64 // in ticks, growing
	round    uint64 // the last in which it was wanted
}

func newDialer(cfg Config) dialer {
	d := dialer{
		seeds:    slices.Clone(cfg.Seeds),
		expected: map[string]string{}, untried: map[string]bool{}, targets: map[string]*target{},
	}
	for _, addr := range cfg.Seeds {
		d.untried[addr] = true
	}
	for _, p := range cfg.Roster {
		if p.Addr != "" && p.Log != cfg.Self.Log {
			d.untried[p.Addr] = true
		}
	}
	return d
}

// Settled is closed once every seed and roster address has been tried. The
// handler has by then heard what those handshakes had to tell, Fatal included.
func (n *Node) Settled() <-chan struct{} { return n.settled }

// Expect says that some other source holds the named peer alive at addr. It is
// dialled at once, and whenever it has no link, until Doubt or Forget.
func (n *Node) Expect(name, addr string) {
	n.mu.Lock()
	defer n.mu.Unlock()
	if _, known := n.expected[name]; !known && len(n.expected) >= maxPeers {
		return
	}
	n.expected[name] = addr
	n.recall(n.missing[name])
	if t := n.targets[addr]; t != nil {
		t.due, t.pause = 0, 0
	}
	n.redial()
}

// redial dials every address that is wanted and due, and forgets the unwanted.
func (n *Node) redial() {
	if n.handler == nil || n.closed() {
		return
	}
	n.round++
	for addr := range n.untried {
		n.want(addr)
	}
	for _, addr := range n.seeds {
		n.want(addr)
	}
	for name, addr := range n.expected {
		if !n.linked(name) {
			n.want(addr)
		}
	}
	for _, p := range n.names {
		if !p.direct() && p.addr != "" {
			n.want(p.addr)
		}
	}
	for addr, t := range n.targets {
		if t.round != n.round && !t.dialling {
			delete(n.targets, addr)
		}
	}
}

func (n *Node) want(addr string) {
	t := n.targets[addr]
	if t == nil {
		t = &target{}
		n.targets[addr] = t
	}
	t.round = n.round
	if p := n.logs[t.found.Log]; t.found == n.cfg.Self || p != nil && p.Identity == t.found && p.direct() {
		t.due, t.pause = 0, 0
		return
	}
	if !t.dialling && n.now.Load() >= t.due && !n.failed.Load() {
		t.dialling = true
		n.running.Go(func() { n.dial(addr, t) })
	}
}

func (n *Node) dial(addr string, t *target) {
	found := n.connect(addr, nil)
	n.mu.Lock()
	defer n.mu.Unlock()
	t.found, t.dialling = found, false
	t.pause = min(max(1, 2*t.pause), redialTicks)
	t.due = n.now.Load() + t.pause
	if n.untried[addr] {
		delete(n.untried, addr)
		if len(n.untried) == 0 {
			close(n.settled)
		}
	}
}

// connect tries for a link with whoever is at addr or, given a route that starts
// there, with its last node. It returns who answered, if anyone did.
func (n *Node) connect(addr string, route []string) Identity {
	socket, err := n.dialTCP(addr)
	if err != nil {
		n.reportFailure(addr, err)
		return Identity{}
	}
	return n.handshake(socket, addr, func(socket net.Conn) (leg, hello, error) { return n.open(socket, route) })
}
