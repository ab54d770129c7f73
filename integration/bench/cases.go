package main

import (
	"fmt"
	"runtime"
	"time"

	"github.com/nbac/nbac/commit"
)

const (
	many = 1024

	decideName   = "nbac Decide"
	oneWriteName = "nbac Decide, one-write"
	twoPhaseName = "two-phase commit"
	raftName     = "Raft Apply"
)

var decide = (*commit.Tx).Decide

// peers opens what a comparison needs. The first error sticks.
type peers struct {
	*bench
	closers []func()
	err     error
}

func (p *peers) nbac(size int, o options) *cluster {
	if p.err == nil {
		var c *cluster
		c, p.err = p.openCluster(size, o)
		if p.err == nil {
			p.closers = append(p.closers, c.close)
			return c
		}
	}
	return nil
}

func (p *peers) twoPhase(o options) (t *twoPhase) {
	if p.err == nil {
		t, p.err = p.openTwoPhase(o)
		if t != nil {
			p.closers = append(p.closers, t.close)
		}
	}
	return t
}

func (p *peers) close() {
	for _, c := range p.closers {
		c()
	}
}

// compare is the main comparison, on the disk as it is.
func (b *bench) compare(raft peer) error {
	p := &peers{bench: b}
	defer p.close()
	plain := p.nbac(3, options{})
	quick := p.nbac(3, options{oneWrite: true})
	secure := p.nbac(3, options{tls: true})
	floor := p.twoPhase(options{})
	if p.err != nil {
		return p.err
	}
	for _, clients := range []int{1, 64, many} {
		nbac := &cell{name: decideName, clients: clients, peer: plain.peer(3, decide)}
		oneWrite := &cell{name: oneWriteName, clients: clients, peer: quick.peer(3, decide)}
		twoPhase := &cell{name: twoPhaseName, clients: clients, peer: floor.peer()}
		log := &cell{name: raftName, clients: clients, peer: raft}
		tls := &cell{name: "nbac Decide, TLS", clients: clients, peer: secure.peer(3, decide)}
		applied := &cell{name: "nbac Commit", clients: clients, peer: plain.peer(3, (*commit.Tx).Commit)}
		if err := b.interleave(fmt.Sprint(clients, " clients"), twoPhase, nbac, tls, oneWrite, applied, log); err != nil {
			return err
		}
		if clients == 1 {
			b.note("1 client: median against two-phase commit", ratio(nbac, twoPhase, sample.median), "×")
			b.note("the same in one-write mode", ratio(oneWrite, twoPhase, sample.median), "×")
			continue
		}
		b.note(fmt.Sprint(clients, " clients: rate against two-phase commit"), ratio(nbac, twoPhase, sample.rate), "×")
		b.note(fmt.Sprint(clients, " clients: rate with TLS against without"), ratio(tls, nbac, sample.rate), "×")
		if clients == many {
			b.note(fmt.Sprint(clients, " clients: rate against Raft"), ratio(nbac, log, sample.rate), "×")
		}
	}
	return nil
}

const slowSuffix = ", +2 ms a write"

// slowDisk stands for nodes that each have a network disk.
func (b *bench) slowDisk() error {
	p := &peers{bench: b}
	defer p.close()
	slow := options{slower: 2 * time.Millisecond}
	plain := p.nbac(3, slow)
	quick := p.nbac(3, options{oneWrite: true, slower: slow.slower})
	floor := p.twoPhase(slow)
	if p.err != nil {
		return p.err
	}
	nbac := &cell{name: decideName + slowSuffix, clients: 1, peer: plain.peer(3, decide)}
	oneWrite := &cell{name: oneWriteName + slowSuffix, clients: 1, peer: quick.peer(3, decide)}
	twoPhase := &cell{name: twoPhaseName + slowSuffix, clients: 1, peer: floor.peer()}
	if err := b.interleave("slower writes", twoPhase, nbac, oneWrite); err != nil {
		return err
	}
	b.note("1 client"+slowSuffix+": median against two-phase commit", ratio(nbac, twoPhase, sample.median), "×")
	b.note("the same in one-write mode", ratio(oneWrite, twoPhase, sample.median), "×")
	return nil
}

// scale grows the transaction, and the cluster around it.
func (b *bench) scale() error {
	p := &peers{bench: b}
	defer p.close()
	small := p.nbac(3, options{})
	large := p.nbac(b.wide, options{})
	if p.err != nil {
		return p.err
	}
	base := &cell{name: "nbac Decide, 3 of 3 nodes", clients: 1, peer: small.peer(3, decide)}
	few := &cell{name: fmt.Sprintf("nbac Decide, 3 of %d nodes", b.wide), clients: 1, peer: large.peer(3, decide)}
	all := &cell{name: fmt.Sprintf("nbac Decide, %d of %[1]d nodes", b.wide), clients: 1, peer: large.peer(b.wide, decide)}
	if err := b.interleave("a large cluster", base, few, all); err != nil {
		return err
	}
	b.note(fmt.Sprint(b.wide, " participants against 3: median"), ratio(all, few, sample.median), "×")
	b.note(fmt.Sprint(b.wide, " participants against 3: messages"), all.spent(cost.messages)/few.spent(cost.messages), "×")
	b.note(fmt.Sprint(b.wide, " participants against 3: bytes"), all.spent(cost.bytes)/few.spent(cost.bytes), "×")
	b.note(fmt.Sprint(b.wide, " nodes against 3: messages"), few.spent(cost.messages)/base.spent(cost.messages), "×")

	b.say("an idle cluster")
	small.close()
	time.Sleep(5 * b.length) // its links slow their heartbeats
	before, ok := cpuTime()
	time.Sleep(5 * b.length)
	after, _ := cpuTime()
	if ok {
		b.note(fmt.Sprint("an idle node of ", b.wide, ": share of a core"), 100*float64(after-before)/float64(5*b.length)/float64(b.wide), "%")
	}
	return nil
}

// footprint is the most that a run took, for one node.
type footprint struct{ heap, file, start float64 }

// longRun compares a run with one that is ten times as long.
func (b *bench) longRun() error {
	short, err := b.footprint(b.history)
	if err != nil {
		return err
	}
	long, err := b.footprint(10 * b.history)
	if err != nil {
		return err
	}
	what := fmt.Sprintf("%d transactions against %d: ", 10*b.history, b.history)
	b.note(what+fmt.Sprintf("peak heap (%.0f and %.0f MiB)", long.heap, short.heap), long.heap/short.heap, "×")
	b.note(what+fmt.Sprintf("log file (%.0f and %.0f MiB)", long.file, short.file), long.file/short.file, "×")
	b.note(what+fmt.Sprintf("slowest start (%.0f and %.0f ms)", long.start, short.start), long.start/short.start, "×")
	b.note(fmt.Sprint(many, " clients: peak heap of a node"), long.heap, " MiB")
	return nil
}

func (b *bench) footprint(transactions int) (f footprint, err error) {
	b.say("%d transactions, then a restart", transactions)
	runtime.GC()
	idle := heapInUse()
	c, err := b.openCluster(3, options{})
	if err != nil {
		return f, err
	}
	defer c.close()
	done := make(chan error)
	go func() {
		_, err := c.peer(3, decide).drive(b.ctx, many, func(n int) bool { return n < transactions/many })
		done <- err
	}()
	for running := true; running; f.heap = max(f.heap, (heapInUse()-idle)/3) {
		select {
		case err = <-done:
			running = false
		case <-time.After(20 * time.Millisecond):
		}
	}
	for _, n := range c.nodes {
		f.file = max(f.file, float64(n.Status().LogFileBytes)/(1<<20))
	}
	c.close()
	for i := 0; i < len(c.nodes) && err == nil; i++ {
		began := time.Now()
		var n *commit.Node
		n, err = c.open(c.configs[i])
		if err == nil {
			f.start = max(f.start, time.Since(began).Seconds()*1000)
			c.nodes[i] = n
		}
	}
	return f, err
}

func heapInUse() float64 {
	var m runtime.MemStats
	runtime.ReadMemStats(&m)
	return float64(m.HeapInuse) / (1 << 20)
}
