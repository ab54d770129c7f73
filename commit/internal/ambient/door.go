package ambient

import (
	"context"
	"net"
	"runtime"
	"slices"
	"sync"
)

// door is a way by which a replica can be called. It may have several servers.
type door struct {
	Transport string `json:"transport"`
	Target    string `json:"target"` // The caller's name for it, which is the same for its siblings.
	Addr      string `json:"addr"`
}

// advertised starts the transport of a door that a handler was given, and that no
// call has come by. A service that speaks version 1 passes such a door by.
const advertised = "advertised "

// maxDoors keeps a ticket small. It bounds each of a doorList's two lists.
const maxDoors = 4

// doorList is the doors of one node.
type doorList struct {
	mu         sync.Mutex
	called     []door                  // The last few by which it was called.
	advertised []door                  // The addresses that its handlers were given, in order.
	makers     map[string]*handlerTurn // By the function that makes handlers, so the program bounds it.
}

func withDoor(doors []door, d door) []door {
	doors = slices.DeleteFunc(slices.Clone(doors), func(o door) bool { return o.Transport == d.Transport && o.Target == d.Target })
	oldest := max(0, len(doors)-maxDoors+1)
	return append(doors[oldest:], d)
}

func (l *doorList) calledBy(d door) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if !slices.Contains(l.called, d) {
		l.called = withDoor(l.called, d)
	}
}

// all returns every door, with that of the current call if there is one.
func (l *doorList) all(current door) []door {
	l.mu.Lock()
	defer l.mu.Unlock()
	called := l.called
	if current != (door{}) {
		called = withDoor(called, current)
	}
	return slices.Concat(called, l.advertised)
}

// Entrance is one of the library's handlers or interceptors.
type Entrance struct {
	protocol string // It is "http", with or without TLS, or "grpc".
	name     handlerName
}

// handlerName tells a node's handlers apart in a way that its replicas share. Two
// servers of one process differ in nothing else, if each replica has its own ports.
type handlerName struct {
	Maker string `json:"maker"` // A digest of the function that made it.

	// Place counts that function's handlers from 1. It is 0 for one that was made
	// after the function's others began to serve, as some frameworks make one for each request.
	Place int `json:"place"`
}

func (n handlerName) matches(other handlerName) bool {
	eitherIsLate := n.Place == 0 || other.Place == 0
	return n.Maker == other.Maker && (eitherIsLate || n.Place == other.Place)
}

// handlerTurn counts the handlers that one function makes.
type handlerTurn struct {
	made    int
	serving bool
}

// NewEntrance tells the node of a handler that a function has made. If it has an
// advertised address, replicas can pass calls to it before any has come.
func (h *Host) NewEntrance(protocol, addr, maker string) Entrance {
	l := &h.doors
	l.mu.Lock()
	defer l.mu.Unlock()
	d := door{Transport: advertised + protocol, Addr: addr}
	if addr != "" && len(l.advertised) < maxDoors && !slices.Contains(l.advertised, d) {
		l.advertised = append(l.advertised, d)
	}

	name := handlerName{Maker: digest(maker, 4)}
	if l.makers == nil {
		l.makers = make(map[string]*handlerTurn)
	}
	turn := l.makers[name.Maker]
	if turn == nil {
		turn = new(handlerTurn)
		l.makers[name.Maker] = turn
	}
	if !turn.serving {
		turn.made++
		name.Place = turn.made
	}
	return Entrance{protocol, name}
}

// Caller returns the name of the function so many calls above the one that asks.
func Caller(skip int) string {
	pc, _, _, _ := runtime.Caller(skip + 1)
	return runtime.FuncForPC(pc).Name()
}

func (l *doorList) serves(e Entrance) {
	l.mu.Lock()
	defer l.mu.Unlock()
	turn := l.makers[e.name.Maker]
	if turn != nil {
		turn.serving = true
	}
}

// entranceKey holds an Entrance in a context.
type entranceKey struct{}

// WithEntrance returns a context that tells Join which handler calls it.
func WithEntrance(ctx context.Context, e Entrance) context.Context {
	return context.WithValue(ctx, entranceKey{}, e)
}

// entranceOf returns the zero Entrance for a transport that a user has written.
func entranceOf(ctx context.Context) Entrance {
	e, _ := ctx.Value(entranceKey{}).(Entrance)
	return e
}

// doorFor returns the door at which the home was called by the same name as this node.
func (h home) doorFor(mine door) (door, bool) {
	for _, d := range h.doors {
		if d.Transport == mine.Transport && d.Target == mine.Target {
			return d, true
		}
	}
	return door{}, false
}

// addrsOf returns the distinct addresses of the doors that have one transport.
func addrsOf(doors []door, transport string) []string {
	var addrs []string
	for _, d := range doors {
		if d.Transport == transport && !slices.Contains(addrs, d.Addr) {
			addrs = append(addrs, d.Addr)
		}
	}
	return addrs
}

// route is where to pass a call on.
type route struct {
	addr string // It is empty if there is no telling.

	// guessed is true if the address may be that of another of the home's servers.
	// The home then checks that the call has reached the right handler.
	guessed bool
}

// routeFrom returns where a replica can pass on a call that came by one of its
// doors. The replica's own doors include the advertised ones.
func (h home) routeFrom(replica home, by door, protocol string) route {
	otherHost := h.host != replica.host
	d, sameTarget := h.doorFor(by)
	if sameTarget {
		return route{addr: h.reachable(d.Addr, otherHost)}
	}

	// Replicas advertise their servers in the same order.
	mine := addrsOf(replica.doors, advertised+protocol)
	theirs := addrsOf(h.doors, advertised+protocol)
	position := slices.Index(mine, by.Addr)
	if position >= 0 && len(theirs) == len(mine) {
		return route{addr: h.reachable(theirs[position], otherHost), guessed: len(mine) > 1}
	}

	// On other hosts they listen on the same ports, unless those are mapped.
	called := addrsOf(h.doors, by.Transport)
	portsMapped := position >= 0 && len(called) == 1
	_, port, err := net.SplitHostPort(by.Addr)
	if otherHost && !portsMapped && err == nil {
		return route{addr: net.JoinHostPort(h.host, port)}
	}

	// All that is left is a home which seems to have a single server.
	if len(called) == 0 {
		called = theirs
	}
	if len(called) == 1 {
		return route{addr: h.reachable(called[0], otherHost), guessed: true}
	}
	return route{}
}

// reachable returns one of the home's addresses as a replica can dial it, or "".
func (h home) reachable(addr string, otherHost bool) string {
	ip, port, err := net.SplitHostPort(addr)
	if err != nil {
		return "" // It is a Unix socket, for instance.
	}
	if otherHost && net.ParseIP(ip).IsLoopback() {
		return net.JoinHostPort(h.host, port) // It was called through a sidecar.
	}
	return addr
}
