package link

import (
	"math/rand/v2"
	"slices"
	"time"

	"github.com/nbac/nbac/internal/network/throttle"
)

// lane is a reason to dial. Each has its own allowance, so that trouble never
// breeds more work than it clears, and repairs never hold up a message.
type lane uint8

const (
	messages      lane = iota // a trusted peer has one waiting
	introductions             // a first try, or one that gossip encourages
	detours                   // a search or a relay
	repairs                   // any other try
	lanes
)

// allowances bound the dials that begin in a second, and those under way at
// once. The second bound slows a node down just when handshakes are slow.
var allowances = [lanes]struct {
	perSecond float64
	atOnce    int
}{messages: {200, 32}, introductions: {50, 4}, detours: {10, 8}, repairs: {5, 4}}

// flight is a dial under way.
type flight struct {
	lane  lane
	begun uint64 // a tick
}

// dialer rations dials, and knows which addresses have yet to be tried once.
type dialer struct {
	budgets [lanes]throttle.Budget
	flights map[*flight]bool
	begun   uint64

	line    []string        // the seeds and then the roster, not yet dialled
	untried map[string]bool // those and the ones under way
	settled chan struct{}
}

func newDialer(cfg Config) dialer {
	d := dialer{flights: map[*flight]bool{}, untried: map[string]bool{}, settled: make(chan struct{})}
	for l, a := range allowances {
		d.budgets[l] = throttle.Budget{PerSecond: a.perSecond, Burst: 2 * a.perSecond}
	}
	var roster []string
	for _, p := range cfg.Roster {
		if p.Addr != "" && p.Log != cfg.Self.Log {
			roster = append(roster, p.Addr)
		}
	}
	for _, addrs := range [][]string{slices.Clone(cfg.Seeds), roster} {
		// Nodes that start together must not all dial the same one first.
		rand.Shuffle(len(addrs), func(i, j int) { addrs[i], addrs[j] = addrs[j], addrs[i] })
		for _, addr := range addrs {
			if !d.untried[addr] {
				d.untried[addr] = true
				d.line = append(d.line, addr)
			}
		}
	}
	if len(d.line) == 0 {
		close(d.settled)
	}
	return d
}

// begin returns nil if the lane has no room. A dial that has hung for as long
// as a link may be silent gives up its place, though not its socket.
func (d *dialer) begin(l lane, tick uint64, now time.Time) *flight {
	young := 0
	for f := range d.flights {
		if f.lane == l && tick < f.begun+silenceTicks {
			young++
		}
	}
	if young >= allowances[l].atOnce || !d.budgets[l].Take(now) {
		return nil
	}
	f := &flight{l, tick}
	d.flights[f] = true
	d.begun++
	return f
}

func (d *dialer) end(f *flight) { delete(d.flights, f) }

// next returns an address that has yet to be tried, if there is room to dial it.
func (d *dialer) next(tick uint64, now time.Time) (string, *flight) {
	for len(d.line) > 0 && !d.untried[d.line[0]] {
		d.line = d.line[1:]
	}
	if len(d.line) == 0 {
		return "", nil
	}
	addr := d.line[0]
	f := d.begin(introductions, tick, now)
	if f != nil {
		d.line = d.line[1:]
	}
	return addr, f
}

// tried notes that whoever is at addr has had its say, or cannot be reached.
func (d *dialer) tried(addr string) {
	last := d.untried[addr] && len(d.untried) == 1
	delete(d.untried, addr)
	if last {
		close(d.settled)
	}
}
