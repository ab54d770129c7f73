package gossip

import (
	"cmp"
	"context"
	"math/rand/v2"
	"net"
	"net/netip"
	"slices"
	"strconv"
	"sync"
	"sync/atomic"
	"time"
)

// Pauses on a LAN.
const (
	firstPause   = 100 * time.Millisecond // between attempts on one address
	longestPause = time.Second
	catchUpPause = time.Second
	stall        = time.Second // after which the others may have buried this node
)

// A join carries the whole view both ways, so joins are rationed, and past a
// small cluster the members share one ration. A join that fails at once costs
// next to nothing, and is bounded by maxAttempts alone.
const (
	joinsPerSecond = 2
	joinBurst      = 6
	smallCluster   = 5
	maxAttempts    = 16 // begun at one waking
	maxCatchUps    = 6
	maxPerName     = 3 // addresses of one host name that are joined at once
)

// attempt is the state of one address that is being rejoined.
type attempt struct {
	addr    string
	running atomic.Bool // and then due and pause belong to its goroutine
	due     time.Time
	pause   time.Duration
}

// keepJoined joins the configured peers and the dead members over and over,
// since memberlist by itself never heals a partition. Each address has its own
// goroutine, so one that hangs delays no other.
func (n *Node) keepJoined() {
	attempts := map[string]*attempt{}
	width := 1 // one seed is enough, if it is up
	var stalled bool
	var announced time.Time
	for pause := firstPause; n.ctx.Err() == nil; pause = min(2*pause, longestPause/2) {
		now := time.Now()
		wanted := map[string]*attempt{}
		var due []*attempt
		for _, addr := range n.addressesToJoin() {
			if wanted[addr] != nil {
				continue
			}
			a := cmp.Or(attempts[addr], &attempt{addr: addr, pause: firstPause / 2})
			wanted[addr] = a
			if !a.running.Load() && !now.Before(a.due) {
				due = append(due, a)
			}
		}
		attempts = wanted
		rand.Shuffle(len(due), func(i, j int) { due[i], due[j] = due[j], due[i] })
		slices.SortStableFunc(due, func(a, b *attempt) int { return a.due.Compare(b.due) })
		for _, a := range due[:min(len(due), width)] {
			a.running.Store(true)
			n.running.Go(func() { n.try(a) })
		}

		width = min(4*width, maxAttempts)
		if len(wanted) == 0 {
			pause = min(2*pause, longestPause)
		}
		n.sleep(n.scale * pause)
		n.mu.Lock()
		slack := n.scale * time.Duration(1+len(n.directory.members)/crowd)
		n.mu.Unlock()
		if time.Since(now) > n.scale*pause+slack*stall {
			stalled = true
		} else if stalled && time.Since(announced) > slack*exchangeInterval/2 {
			stalled = false
			announced = time.Now()
			n.announce() // only now, lest it add to the load that stalls the node
		}
	}
}

func (n *Node) announce() { n.post(func(o *outbox) { o.announce = true }) }

// catchUp is for members that start together, of whom each seed knew only some.
// Datagrams would take long to bring the rest, so a newcomer swaps views with
// one member after another for as long as its own keeps growing.
func (n *Node) catchUp() {
	for n.await(n.joined) {
		known := 0
		for range maxCatchUps {
			n.sleep(n.scale * catchUpPause)
			n.mu.Lock()
			others := n.directory.audience()
			n.mu.Unlock()
			if len(others) <= max(known, 1) || n.ctx.Err() != nil {
				break
			}
			known = len(others)
			n.join(others[rand.N(known)].at, false)
		}
	}
}

func (n *Node) addressesToJoin() []string {
	n.mu.Lock()
	defer n.mu.Unlock()
	joined := n.directory.joined()
	addrs := slices.Concat(n.cfg.Peers, n.directory.strays(n.now()))
	return slices.DeleteFunc(addrs, func(addr string) bool {
		at, err := netip.ParseAddrPort(addr)
		return err == nil && joined[at]
	})
}

func (n *Node) try(a *attempt) {
	defer a.running.Store(false)
	start := time.Now()
	found, err := n.cfg.resolve(n.ctx, a.addr)
	if err != nil {
		n.log.Debug("cannot resolve a peer", "peer", a.addr, "error", err)
	}
	rand.Shuffle(len(found), func(i, j int) { found[i], found[j] = found[j], found[i] })

	n.mu.Lock()
	joined := n.directory.joined()
	missing := slices.DeleteFunc(found, func(at netip.AddrPort) bool { return joined[at] })
	share := min(1, smallCluster/float64(len(joined)))
	n.joins.PerSecond = share * joinsPerSecond
	n.joins.Burst = max(1, share*joinBurst)
	afforded := 0
	for afforded < min(len(missing), maxPerName) && n.joins.Take(time.Now()) {
		afforded++
	}
	alone := len(joined) <= 1
	n.mu.Unlock()
	if afforded == 0 && len(missing) > 0 {
		return // and keeps its place in the line
	}
	var joins sync.WaitGroup
	for _, at := range missing[:afforded] {
		joins.Go(func() { n.join(at, alone) })
	}
	joins.Wait()
	a.due = start.Add(n.scale * a.pause)
	a.pause = min(2*a.pause, longestPause)
}

func (n *Node) join(at netip.AddrPort, alone bool) {
	start := time.Now()
	_, err := n.list.Load().Join([]string{at.String()}) // which logs its failure
	if err == nil && alone {
		signal(n.joined)
	}
	if err != nil && time.Since(start) < n.scale*firstPause {
		n.mu.Lock()
		defer n.mu.Unlock()
		n.joins.Refund()
	}
}

// resolve returns every address that a host and port stand for.
func (c Config) resolve(ctx context.Context, addr string) (found []netip.AddrPort, err error) {
	host, portText, err := net.SplitHostPort(addr)
	if err != nil {
		return nil, err
	}
	number, err := strconv.ParseUint(portText, 10, 16)
	if err != nil {
		return nil, err
	}
	ips, err := c.lookUp(ctx, cmp.Or(host, "localhost"))
	for _, ip := range ips {
		found = append(found, netip.AddrPortFrom(ip, uint16(number)))
	}
	return found, err
}
