package ambient

import (
	"cmp"
	"context"
	"fmt"
	"net"
)

// homes say which replica of each service holds the transaction's work. They
// only spare it from waiting for its own locks, and from missing its own
// writes. That it commits whole rests on the receipts.
type homes struct {
	At map[string]place `json:"at,omitempty"` // by service

	// Split is set once two replicas of one service have both been given work.
	// Then At names one of them, and the next try starts from it.
	Split bool `json:"split,omitempty"`
}

// place is a replica, and how to reach it.
type place struct {
	Node  string            `json:"node"`
	Host  string            `json:"host"`            // that of its node's address
	Doors map[string]string `json:"doors,omitempty"` // host:port, by transport
}

// settle notes a service's home. If it has another, this one prevails only if
// it insists.
func (s *share) settle(service string, at place, insist bool) {
	if s.homes.At == nil {
		s.homes.At = make(map[string]place)
	}
	if home, known := s.homes.At[service]; known && home.Node != at.Node {
		s.homes.Split = true
		s.note(Temporary(fmt.Errorf("nodes %q and %q are replicas of one service, and both were given work", home.Node, at.Node)))
		if !insist {
			return
		}
	}
	s.homes.At[service] = at
}

// Settle makes this replica the home of its service, before a resource of the
// given node takes work. It returns the doom, if there is one.
func (p *Part) Settle(ctx context.Context, node string) error {
	if node != p.host.self.Name {
		return nil // a resource of another node in this process
	}
	service := p.host.self.Service(ctx)
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.homes.At[service].Node != node {
		// A function that is running cannot be moved, so it insists.
		p.settle(service, p.host.place(), true)
	}
	if p.doom != nil {
		return p.doom
	}
	return nil
}

// door returns where a replica, which was itself called at an address, can pass
// the call on to home. It returns "" if it cannot tell.
func (home place) door(transport, self, calledAt string) string {
	door, known := home.Doors[transport]
	host, port, err := net.SplitHostPort(cmp.Or(door, calledAt))
	if err != nil {
		return "" // such as a Unix socket
	}
	// A replica that has not been called this way listens as its siblings do. One
	// that has a proxy beside it knows only a loopback address of its own.
	if ip := net.ParseIP(host); !known || ip.IsLoopback() && home.Host != self {
		door = net.JoinHostPort(home.Host, port)
	}
	if door == calledAt || !known && home.Host == self {
		return ""
	}
	return door
}
