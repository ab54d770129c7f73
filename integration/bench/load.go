package main

import (
	"context"
	"errors"
	"os"
	"runtime"
	"slices"
	"sync"
	"time"
)

var payload = make([]byte, 100)

// peer is something that commits transactions.
type peer interface {
	measure(ctx context.Context, clients int, length time.Duration) (sample, error)
}

// cost is what a whole cluster has spent. A negative count is not known.
type cost struct{ Syncs, Messages, Bytes, Allocs float64 }

func (c cost) syncs() float64    { return c.Syncs }
func (c cost) messages() float64 { return c.Messages }
func (c cost) bytes() float64    { return c.Bytes }
func (c cost) allocs() float64   { return c.Allocs }

// sample is one round.
type sample struct {
	Took      time.Duration
	Latencies []time.Duration // one for each transaction
	Cost      cost
}

func (s sample) rate() float64         { return float64(len(s.Latencies)) / s.Took.Seconds() }
func (s sample) median() float64       { return float64(median(s.Latencies)) / float64(time.Millisecond) }
func (s sample) per(n float64) float64 { return n / float64(len(s.Latencies)) }

func median[T float64 | time.Duration](list []T) T {
	return slices.Sorted(slices.Values(list))[len(list)/2]
}

// local is a peer in this process.
type local struct {
	transact func(ctx context.Context, client int) error
	spent    func() cost
}

// trail is long enough for the work that a transaction leaves behind to be counted.
const trail = 70 * time.Millisecond

func (l local) measure(ctx context.Context, clients int, length time.Duration) (sample, error) {
	before := l.total()
	end := time.Now().Add(length)
	s, err := l.drive(ctx, clients, func(int) bool { return time.Now().Before(end) })
	time.Sleep(trail)
	after := l.total()
	s.Cost = cost{after.Syncs - before.Syncs, after.Messages - before.Messages, after.Bytes - before.Bytes, after.Allocs - before.Allocs}
	return s, err
}

func (l local) total() cost {
	var m runtime.MemStats
	runtime.ReadMemStats(&m)
	c := l.spent()
	c.Allocs = float64(m.Mallocs)
	return c
}

// drive runs clients, each with one transaction at a time, while more says so.
// A transaction that fails ends the benchmark.
func (l local) drive(ctx context.Context, clients int, more func(done int) bool) (sample, error) {
	latencies := make([][]time.Duration, clients)
	ctx, fail := context.WithCancelCause(ctx)
	defer fail(nil)
	var wg sync.WaitGroup
	began := time.Now()
	for c := range clients {
		wg.Go(func() {
			for done := 0; ctx.Err() == nil && (done == 0 || more(done)); done++ {
				at := time.Now()
				if err := l.transact(context.Background(), c); err != nil {
					fail(err)
				}
				latencies[c] = append(latencies[c], time.Since(at))
			}
		})
	}
	wg.Wait()
	return sample{Took: time.Since(began), Latencies: slices.Concat(latencies...)}, context.Cause(ctx)
}

// cell is one line of the table.
type cell struct {
	name    string
	clients int
	peer    peer
	samples []sample
}

func (c *cell) each(of func(sample) float64) (list []float64) {
	for _, s := range c.samples {
		list = append(list, of(s))
	}
	return list
}

// spent is the median cost of a transaction.
func (c *cell) spent(of func(cost) float64) float64 {
	return median(c.each(func(s sample) float64 { return s.per(of(s.Cost)) }))
}

// ratio compares two cells round by round, so that a slow spell hits both.
func ratio(a, b *cell, of func(sample) float64) float64 {
	list := a.each(of)
	for i, s := range b.samples {
		list[i] /= of(s)
	}
	return median(list)
}

// interleave measures cells in turn, after a short round that warms them up.
func (b *bench) interleave(what string, cells ...*cell) error {
	b.cells = append(b.cells, cells...)
	for round := range b.rounds + 1 {
		b.say("%s: round %d of %d", what, round, b.rounds)
		for _, c := range cells {
			length := b.length
			if round == 0 {
				length /= 4
			}
			s, err := c.peer.measure(b.ctx, c.clients, length)
			if err != nil {
				return errors.Join(errors.New(c.name), err)
			}
			if round > 0 {
				c.samples = append(c.samples, s)
			}
		}
	}
	return nil
}

// syncTime is the median time to overwrite one page and sync it.
func syncTime(dir string) (_ time.Duration, err error) {
	f, err := os.CreateTemp(dir, "sync")
	if err != nil {
		return 0, err
	}
	defer func() { err = errors.Join(err, f.Close()) }()
	page := make([]byte, 4096)
	times := make([]time.Duration, 201)
	for i := range times {
		began := time.Now()
		if _, err := f.WriteAt(page, 0); err != nil {
			return 0, err
		}
		if err := datasync(f); err != nil {
			return 0, err
		}
		times[i] = time.Since(began)
	}
	return median(times), nil
}
