//go:build linux

package main

import (
	"context"
	"encoding/json"
	"fmt"
	"math/rand/v2"
	"os"
	"sync"
	"syscall"
	"time"

	"github.com/hashicorp/go-hclog"

	"github.com/nbac/nbac/commit"
)

// memberVariable makes the program a member, and holds its settings.
const memberVariable = "SCALE_MEMBER"

type settings struct {
	Name, Dir, Listen, Secret string // no Dir makes it stateless
	Peers                     []string
	Log                       hclog.Level
}

// order is a line of a member's input, which it answers with a report.
type order struct {
	Census   bool // count the members that it trusts
	Load     bool // replace the rate and the partners
	Rate     float64
	Partners []string
}

type report struct {
	Trusted  int
	CPU      time.Duration
	Took     []time.Duration // by each commit since the last report
	Failures []failure       // the same
}

// failure is a transaction that did not commit.
type failure struct {
	Partner, Why string
	At           time.Time
}

// empty is the resource: what is measured is the network and the protocol.
type empty struct{}

func (empty) Prepare(context.Context, commit.Branch) error   { return nil }
func (empty) Commit(context.Context, commit.Branch) error    { return nil }
func (empty) Abort(context.Context, commit.Branch) error     { return nil }
func (empty) Recover(context.Context, []commit.Branch) error { return nil }
func (empty) Prepared(context.Context) ([]string, error)     { return nil, nil }
func (empty) Disown(context.Context, string) error           { return nil }

// With these it is a Holder, as every SQL resource is.
func (empty) Bind(commit.Site)  {}
func (empty) Held() []commit.ID { return nil }
func (empty) Release(commit.ID) {}

type member struct {
	node *commit.Node

	mu     sync.Mutex
	report report
}

// runMember obeys its input, and ends with it.
func runMember() int {
	var s settings
	var m member
	err := json.Unmarshal([]byte(os.Getenv(memberVariable)), &s)
	if err == nil {
		m.node, err = commit.Open(commit.Config{
			Name: s.Name, Dir: s.Dir, Stateless: s.Dir == "", Listen: s.Listen, Peers: s.Peers, Secret: []byte(s.Secret),
			Resources: map[string]commit.Resource{"empty": empty{}}, Logger: hclog.New(&hclog.LoggerOptions{Name: s.Name, Level: s.Log}),
		})
	}
	if err != nil {
		fmt.Fprintln(os.Stderr, s.Name, err)
		return 1
	}
	var stopLoad chan struct{}
	in := json.NewDecoder(os.Stdin)
	out := json.NewEncoder(os.Stdout)
	for {
		var o order
		if in.Decode(&o) != nil {
			return 0
		}
		if o.Load {
			if stopLoad != nil {
				close(stopLoad)
			}
			stopLoad = make(chan struct{})
			go m.load(o, stopLoad)
		}
		if out.Encode(m.answer(o)) != nil {
			return 1
		}
	}
}

func (m *member) answer(o order) report {
	m.mu.Lock()
	r := m.report
	m.report = report{}
	m.mu.Unlock()
	if o.Census {
		for _, other := range m.node.Status().Members {
			if !other.Suspected {
				r.Trusted++
			}
		}
	}
	var usage syscall.Rusage
	_ = syscall.Getrusage(syscall.RUSAGE_SELF, &usage) // its arguments are valid
	r.CPU = time.Duration(usage.Utime.Nano() + usage.Stime.Nano())
	return r
}

// load begins transactions at random times, each with a random partner, so
// nearly every one needs a new link.
func (m *member) load(o order, stop <-chan struct{}) {
	for o.Rate > 0 {
		select {
		case <-time.After(time.Duration(rand.ExpFloat64() / o.Rate * float64(time.Second))):
			go m.transact(o.Partners[rand.IntN(len(o.Partners))])
		case <-stop:
			return
		}
	}
}

func (m *member) transact(partner string) {
	ctx, cancel := context.WithTimeout(context.Background(), 30*time.Second)
	defer cancel()
	began := time.Now()
	tx := m.node.Begin(ctx)
	tx.Add(m.node.Name(), "empty", nil)
	tx.Add(partner, "empty", nil)
	err := tx.Commit(ctx)
	m.mu.Lock()
	defer m.mu.Unlock()
	if err != nil {
		m.report.Failures = append(m.report.Failures, failure{partner, err.Error(), time.Now()})
	} else {
		m.report.Took = append(m.report.Took, time.Since(began))
	}
}
