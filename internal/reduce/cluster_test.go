package reduce_test

import (
	"math/rand/v2"
	"strconv"
	"time"

	"github.com/nbac/nbac/internal/protocol"
	"github.com/nbac/nbac/internal/testkit/seeded"
	"github.com/nbac/nbac/psi"
)

// A run counts in ticks. Failures begin before tick storm, and loss stops at
// tick calm. Whatever must hold eventually must hold at tick end, which leaves
// time for the longest wait between ballots.
const (
	tick     = time.Millisecond
	deadline = 150 * tick // for votes
	storm    = 80
	calm     = 600
	end      = 10000
)

// cluster is this library's NBAC in the paper's model, under a seeded
// scheduler: 3 to 5 protocol nodes, of which a minority
// may crash and never restart.
type cluster struct {
	*rand.Rand
	seeded.Violations
	nodes  []*protocol.Node
	now    int
	agenda map[int][]func()

	// voted is called for a process's branch, and calls yes when it votes.
	voted func(p int, yes func())

	crashed  psi.Set
	failed   bool // a crash, a suspicion or a stall has occurred
	loss     int  // percent
	stalled  []int
	appended []uint64
}

func member(p int) protocol.Member {
	return protocol.Member{Name: strconv.Itoa(p), Log: uint64(p) + 1, Boot: uint64(p) + 1, Starts: 1}
}

func newCluster(seed uint64) *cluster {
	c := &cluster{Rand: rand.New(rand.NewPCG(seed, 0)), Violations: seeded.Violations{}, agenda: map[int][]func(){}}
	n := 3 + c.IntN(3)
	c.stalled, c.appended = make([]int, n), make([]uint64, n)
	for p := range n {
		node, err := protocol.Start(protocol.Config{
			Self: member(p), Resources: []protocol.Resource{{Name: "yes"}}, Seed: c.Uint64(),
			Faults: (n - 1) / 2, OneWrite: seed%2 == 0, VoteTimeout: deadline,
			Patience: 20 * tick, Retry: 20 * tick, Linger: 5 * tick, Retention: time.Hour,
			MaxBacklog: end, MaxBacklogBytes: end,
		}, nil)
		if err != nil {
			panic(err)
		}
		for q := range n {
			node.SetPeer(protocol.Peer{Member: member(q)})
		}
		c.nodes = append(c.nodes, node)
	}
	if c.IntN(3) > 0 {
		for range 1 + c.IntN(3) {
			c.after(c.IntN(1+c.IntN(storm)), c.fail)
		}
	}
	return c
}

// after runs an event at a later tick: the next, at the soonest.
func (c *cluster) after(ticks int, event func()) {
	when := c.now + max(ticks, 1)
	c.agenda[when] = append(c.agenda[when], event)
}

// at runs an event at a process, once it is not stalled, unless it has crashed.
func (c *cluster) at(p, ticks int, event func()) {
	c.after(ticks, func() {
		switch {
		case c.crashed.Has(p):
		case c.stalled[p] > c.now:
			c.at(p, c.stalled[p]-c.now, event)
		default:
			event()
		}
	})
}

func (c *cluster) delay() int { return 1 + c.IntN(4) }

// fail makes one failure. From the first on, messages are lost too.
func (c *cluster) fail() {
	c.failed, c.loss = true, c.IntN(20)
	p, q := c.IntN(len(c.nodes)), c.IntN(len(c.nodes))
	switch c.IntN(4) {
	case 0: // perhaps past the deadline
		c.stalled[p] = c.now + c.IntN(200)
	case 1:
		c.suspect(q, p, 0, true)
		c.after(1+c.IntN(storm), func() { c.suspect(q, p, 0, c.crashed.Has(p)) })
	default:
		if c.crashed.Len() == (len(c.nodes)-1)/2 {
			return
		}
		c.crashed = c.crashed.With(p)
		for q := range c.nodes {
			c.suspect(q, p, c.IntN(300), true)
		}
	}
}

func (c *cluster) suspect(at, whom, ticks int, suspected bool) {
	c.at(at, ticks, func() {
		c.nodes[at].SetPeer(protocol.Peer{Member: member(whom), Suspected: suspected || c.crashed.Has(whom)})
	})
}

// submit starts an instance with a branch at every process, or says why not.
func (c *cluster) submit(origin int) (protocol.ID, *protocol.Refusal) {
	node := c.nodes[origin]
	proposal := protocol.Proposal{Tx: node.Begin(), Timeout: deadline}
	for p := range c.nodes {
		proposal.Branches = append(proposal.Branches, protocol.Branch{Node: member(p).Name, Resource: "yes"})
	}
	return proposal.Tx, node.Submit(proposal)
}

// run gives each process that is up a turn at each tick, until done or the end.
func (c *cluster) run(turn func(p int, notices []protocol.Notice), done func() bool) {
	for ; c.now < end && (c.now <= storm || !done()); c.now++ {
		for _, event := range c.agenda[c.now] {
			event()
		}
		delete(c.agenda, c.now)
		for p, node := range c.nodes {
			if c.crashed.Has(p) || c.stalled[p] > c.now {
				continue
			}
			for q := range c.nodes {
				if !c.crashed.Has(q) {
					node.Heartbeat(member(q))
				}
			}
			node.Advance(time.Duration(c.now) * tick)
			turn(p, c.carry(p))
		}
	}
}

// carry does a node's work: its disk, its links and its resource.
func (c *cluster) carry(p int) []protocol.Notice {
	node := c.nodes[p]
	var work protocol.Work
	node.Collect(&work)
	if work.Halt != nil {
		c.Violate("NBAC", "process %d halted: %v", p, work.Halt)
	}
	c.appended[p] += uint64(len(work.Records))
	if written := c.appended[p]; work.Flush {
		c.at(p, c.delay(), func() { node.Synced(written) })
	}
	for _, e := range work.Messages {
		if to := int(e.To - 1); c.now >= calm || c.IntN(100) >= c.loss {
			c.at(to, c.delay(), func() { c.nodes[to].Receive(member(p), &e.Message) })
		}
	}
	for _, call := range work.Calls {
		returned := func() { c.at(p, c.delay(), func() { node.Returned(&call, nil) }) }
		switch call.Op {
		case protocol.OpPrepare:
			c.voted(p, returned)
		case protocol.OpRecover, protocol.OpCommit, protocol.OpAbort:
			returned()
		}
	}
	return work.Notices
}

// correct lists the processes that have not crashed.
func correct(n int, crashed psi.Set) (list []int) {
	for p := range n {
		if !crashed.Has(p) {
			list = append(list, p)
		}
	}
	return list
}
