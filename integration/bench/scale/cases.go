//go:build linux

package main

import (
	"cmp"
	"errors"
	"runtime"
	"slices"
	"sync"
	"sync/atomic"
	"syscall"
	"time"
)

// idle compares a large cluster with one a tenth its size, side by side.
func (b *bench) idle() error {
	large, took, err := b.start(b.durable, 0)
	defer large.close()
	if err != nil {
		return err
	}
	b.say("%d durable members, started together", b.durable)
	b.figure("  seconds until each trusts all", took.Seconds())
	small, _, err := b.start(max(seeds, b.durable/10), 0)
	defer small.close()
	if err != nil {
		return err
	}
	for _, rate := range []float64{b.rate, 0} {
		if err := errors.Join(large.setLoad(large.members, rate), small.setLoad(small.members, rate)); err != nil {
			return err
		}
		b.wait(5)
		if err := large.awaitTransaction(); err != nil {
			return err
		}
	}
	b.wait(55)
	endLarge := large.meter(large.members)
	endSmall := small.meter(small.members)
	b.wait(10)
	inLarge, largeErr := endLarge()
	inSmall, smallErr := endSmall()
	large.sayOutcomes()
	b.say("  a minute later, one of %d: %v", len(large.members), inLarge)
	b.say("  and one of %d: %v", len(small.members), inSmall)
	b.figure("  the ratio in sockets", inLarge.sockets/inSmall.sockets)
	b.figure("  the ratio in CPU", inLarge.core/inSmall.core)
	return errors.Join(largeErr, smallErr)
}

// awaitTransaction waits until one has ended. They begin at random times, so a short load may have had none.
func (c *cluster) awaitTransaction() error {
	for end := time.Now().Add(time.Minute); time.Now().Before(end); c.wait(1) {
		if err := c.order(c.members, order{}); err != nil {
			return err
		}
		if len(c.took)+len(c.failures) > 0 {
			return nil
		}
	}
	return errors.New("after a minute, no transaction has ended")
}

func (c *cluster) sayOutcomes() {
	slices.Sort(c.took)
	if len(c.took) == 0 {
		c.say("  nothing committed, and these failed: %v", c.failures)
		return
	}
	c.say("  %d commits (median %v, 99th percentile %v), and %d that failed", len(c.took),
		c.took[len(c.took)/2].Round(100*time.Microsecond), c.took[len(c.took)*99/100].Round(time.Millisecond), len(c.failures))
}

// trouble freezes half a cluster, and then starves all of it.
func (b *bench) trouble(loaded bool) error {
	c, _, err := b.start(b.durable, 0)
	defer c.close()
	rate := 0.0
	settle := 10.0
	if loaded {
		rate = b.rate
		settle = 35 // by when as many links rest as are made
	}
	err = cmp.Or(err, c.setLoad(c.members, rate))
	if err != nil {
		return err
	}
	b.wait(settle)
	before, err := b.traffic(5)
	if err != nil {
		return err
	}
	usual := slices.Sorted(slices.Values(before))[len(before)/2]
	b.say("%d durable members at %g transactions a second: %.0f packets a second", b.durable, rate, usual)
	for _, strike := range []func() error{c.freeze, c.starve} {
		if err := strike(); err != nil {
			return err
		}
		trusted := make(chan error)
		var took time.Duration
		go func(began time.Time) {
			err := c.awaitTrust()
			took = time.Since(began)
			trusted <- err
		}(time.Now())
		after, err := b.traffic(15)
		err = errors.Join(err, <-trusted)
		if err != nil {
			return err
		}
		calm := len(after)
		for calm > 0 && after[calm-1] <= 1.5*usual {
			calm--
		}
		b.say("    packets in each second after it: %.0f", after)
		b.figure("    seconds until they stay within 1.5 times the usual", float64(calm))
		b.figure("    seconds until each trusts all", took.Seconds())
	}
	c.sayOutcomes()
	return nil
}

func (c *cluster) freeze() error {
	var half []*process
	for i := 0; i < len(c.members); i += 2 {
		half = append(half, c.members[i])
	}
	c.say("  SIGSTOP for %d of them, for 10 s", len(half))
	send(half, syscall.SIGSTOP)
	c.wait(10)
	send(half, syscall.SIGCONT)
	return nil
}

// starve gives the members the lowest priority, and takes the cores from them.
func (c *cluster) starve() error {
	for _, p := range c.members {
		if err := p.yield(); err != nil {
			return err
		}
	}
	end := c.meter(c.members)
	defer runtime.GOMAXPROCS(runtime.GOMAXPROCS(c.spinners + 1))
	var over atomic.Bool
	var spinning sync.WaitGroup
	for range c.spinners {
		spinning.Go(func() {
			for !over.Load() {
				continue
			}
		})
	}
	c.wait(10)
	over.Store(true)
	spinning.Wait()
	got, err := end()
	c.say("  %d threads take the CPUs for 10 s, and leave a member %.2f%% of a core", c.spinners, got.core)
	return err
}
