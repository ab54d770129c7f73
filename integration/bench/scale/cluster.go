//go:build linux

package main

import (
	"crypto/rand"
	"encoding/json"
	"errors"
	"fmt"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"sync"
	"syscall"
	"time"

	"github.com/hashicorp/go-hclog"
)

// seeds is the number of members that all are given as Peers.
const seeds = 3

// process is a member as the benchmark sees it.
type process struct {
	name    string
	cmd     *exec.Cmd
	orders  *json.Encoder
	reports *json.Decoder
	last    report
}

type cluster struct {
	*bench
	secret  string
	seeds   []string
	members []*process
	started int

	took     []time.Duration
	failures []failure
}

// start starts durable members all at once, and then stateless ones a tenth at
// a time. It returns once each trusts all.
func (b *bench) start(durable, stateless int) (c *cluster, took time.Duration, err error) {
	c = &cluster{bench: b, secret: rand.Text()}
	for len(c.seeds) < seeds {
		l, err := net.Listen("tcp", "127.0.0.1:0")
		if err != nil {
			return c, 0, err
		}
		addr := l.Addr().String()
		if l.Close() == nil && !slices.Contains(c.seeds, addr) {
			c.seeds = append(c.seeds, addr)
		}
	}
	began := time.Now()
	err = c.grow(durable, true)
	for tenth := max(1, stateless/10); stateless > 0 && err == nil; stateless -= tenth {
		err = c.grow(min(tenth, stateless), false)
	}
	return c, time.Since(began), err
}

func (c *cluster) grow(count int, durable bool) error {
	for range count {
		if err := c.add(durable); err != nil {
			return err
		}
	}
	return c.awaitTrust()
}

func (c *cluster) add(durable bool) error {
	s := settings{Name: fmt.Sprint("n", c.started), Listen: "127.0.0.1:0", Secret: c.secret, Peers: c.seeds, Log: hclog.Off}
	if c.verbose {
		s.Log = hclog.Warn
	}
	if c.started < seeds {
		s.Listen = c.seeds[c.started]
	}
	c.started++
	if durable {
		s.Dir = filepath.Join(c.dir, rand.Text())
	}
	text, err := json.Marshal(s)
	self, pathErr := os.Executable()
	p := &process{name: s.Name, cmd: exec.CommandContext(c.ctx, self)}
	// With a hundredth of a core, a member has no use for threads that spin.
	p.cmd.Env = append(os.Environ(), "GOMAXPROCS=1", memberVariable+"="+string(text))
	p.cmd.Stderr = os.Stderr
	p.cmd.SysProcAttr = &syscall.SysProcAttr{Setpgid: true} // so that all its threads can be given a priority
	in, inErr := p.cmd.StdinPipe()
	out, outErr := p.cmd.StdoutPipe()
	if err := errors.Join(err, pathErr, inErr, outErr); err != nil {
		return err
	}
	if err := p.cmd.Start(); err != nil {
		return err
	}
	p.orders = json.NewEncoder(in)
	p.reports = json.NewDecoder(out)
	c.members = append(c.members, p)
	if durable {
		return nil
	}
	// A witness serves every member. It could not with a member's share of the
	// cores, which is all that it would get whenever they are full.
	return p.yield()
}

// yield makes p 19 steps nicer than the benchmark itself.
func (p *process) yield() error {
	own, err := syscall.Getpriority(syscall.PRIO_PROCESS, 0) // which is 20 less the niceness
	if err != nil {
		return err
	}
	return syscall.Setpriority(syscall.PRIO_PGRP, p.cmd.Process.Pid, 20-own+19)
}

func kill(members []*process) {
	send(members, syscall.SIGKILL)
	for _, p := range members {
		_ = p.cmd.Wait() // it reports the signal
	}
}

func (c *cluster) close() { kill(c.members) }

func send(members []*process, s syscall.Signal) {
	for _, p := range members {
		_ = p.cmd.Process.Signal(s) // one that has exited fails the next order
	}
}

// order gives members an order, all at once, and gathers their reports.
func (c *cluster) order(members []*process, o order) error {
	errs := make([]error, len(members))
	var all sync.WaitGroup
	for i, p := range members {
		all.Go(func() {
			p.last = report{}
			errs[i] = p.orders.Encode(o)
			if errs[i] == nil {
				errs[i] = p.reports.Decode(&p.last)
			}
		})
	}
	all.Wait()
	for i, p := range members {
		if errs[i] != nil {
			return fmt.Errorf("member %s: %w", p.name, errs[i])
		}
		c.took = append(c.took, p.last.Took...)
		c.failures = append(c.failures, p.last.Failures...)
	}
	return nil
}

// setLoad has the given members begin so many transactions a second among themselves.
func (c *cluster) setLoad(members []*process, rate float64) error {
	o := order{Load: true, Rate: rate / float64(len(members))}
	for _, p := range members {
		o.Partners = append(o.Partners, p.name)
	}
	return c.order(members, o)
}

// awaitTrust returns once each member trusts all. A census of all is dear, so
// it is taken only once the last that lagged has caught up.
func (c *cluster) awaitTrust() error {
	asked := c.members
	for end := time.Now().Add(time.Minute); time.Now().Before(end); {
		if err := c.order(asked, order{Census: true}); err != nil {
			return err
		}
		i := slices.IndexFunc(asked, func(p *process) bool { return p.last.Trusted != len(c.members)-1 })
		switch {
		case i >= 0:
			asked = asked[i : i+1]
			c.wait(0.25)
		case len(asked) == len(c.members):
			return nil
		default:
			asked = c.members
		}
	}
	return fmt.Errorf("after a minute, member %s trusts %d others", asked[0].name, asked[0].last.Trusted)
}
