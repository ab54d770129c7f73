package ambient

import (
	"context"
	"fmt"
	"net"
	"slices"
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
	Node  string `json:"node"`
	Host  string `json:"host"` // that of its node's address
	Doors []door `json:"doors,omitempty"`
}

// door is a way by which a replica has been called. It may have several servers.
type door struct {
	Transport string `json:"transport"`
	Target    string `json:"target"` // the caller's name for it, which is the same for its siblings
	Addr      string `json:"addr"`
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
		p.settle(service, p.here(), true)
	}
	if p.doom != nil {
		return p.doom
	}
	return nil
}

// maxDoors keeps a ticket small.
const maxDoors = 4

func withDoor(doors []door, d door) []door {
	doors = slices.DeleteFunc(slices.Clone(doors), func(o door) bool { return o.Transport == d.Transport && o.Target == d.Target })
	return append(doors[max(0, len(doors)-maxDoors+1):], d)
}

func (h *Host) calledBy(d door) {
	h.mu.Lock()
	defer h.mu.Unlock()
	h.doors = withDoor(h.doors, d)
}

// here returns this replica's place.
func (s *share) here() place {
	s.host.mu.Lock()
	defer s.host.mu.Unlock()
	at := place{s.host.self.Name, s.host.self.Host, s.host.doors}
	if s.door != (door{}) {
		at.Doors = withDoor(at.Doors, s.door)
	}
	return at
}

// addrFor returns where a replica on a host can pass on a call that came by one
// of its own doors, or "" if it cannot tell.
func (home place) addrFor(mine door, host string) string {
	var addrs []string
	for _, d := range home.Doors {
		if d.Transport == mine.Transport && d.Target == mine.Target {
			addrs = []string{d.Addr}
			break
		}
		if d.Transport == mine.Transport && !slices.Contains(addrs, d.Addr) {
			addrs = append(addrs, d.Addr)
		}
	}
	// Without one clear answer, home is taken to listen on the same port.
	addr, known := mine.Addr, len(addrs) == 1
	if known {
		addr = addrs[0]
	}
	ip, port, err := net.SplitHostPort(addr)
	switch {
	case err != nil: // such as a Unix socket
		return ""
	case home.Host == host && !known:
		return ""
	case home.Host != host && (!known || net.ParseIP(ip).IsLoopback()): // as behind a sidecar
		return net.JoinHostPort(home.Host, port)
	}
	return addr
}
