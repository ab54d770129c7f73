package qc_test

import (
	"fmt"
	"log"
	"time"

	"github.com/nbac/nbac/failsignal"
	"github.com/nbac/nbac/psi"
	"github.com/nbac/nbac/qc"
)

// group is three deciders in one program. A nil one is down.
type group [3]*qc.Instance[string]

func newGroup() (g group) {
	for p := range g {
		in, err := qc.New(qc.Config{Self: p, Deciders: len(g), Patience: time.Second}, qc.State[string]{})
		if err != nil {
			log.Fatal(err)
		}
		g[p] = &in
	}
	return g
}

// carry delivers an Output's messages, and those that they give rise to. A real
// host would first write the instance's State to disk, if out.Save asks for it.
func (g group) carry(out qc.Output[string]) {
	for _, m := range out.Messages {
		for p, in := range g {
			addressed := m.To == p || m.To == qc.Deciders || m.To == qc.Everyone
			if in != nil && addressed {
				var next qc.Output[string]
				in.Step(m, &next)
				g.carry(next)
			}
		}
	}
}

// Three processes propose different values, and all decide the same one.
func Example() {
	g := newGroup()
	for p, value := range []string{"red", "green", "blue"} {
		var out qc.Output[string]
		g[p].Propose(value, &out)
		g[p].Tick(0, &out)
		g.carry(out)
	}
	for p, in := range g {
		if choice, ok := in.Decision(); ok {
			fmt.Println(p, "decides", choice.Value)
		}
	}
	// Output:
	// 0 decides red
	// 1 decides red
	// 2 decides red
}

// Only process 0 had a value, and it is down. The others agree to quit.
func Example_quit() {
	g := newGroup()
	g[0] = nil
	for _, in := range g[1:] {
		var out qc.Output[string]
		in.Suspect(psi.Set(0).With(0))
		in.Fail(failsignal.Failure{Cause: failsignal.Suspected, Process: 0}, &out)
		in.Tick(0, &out)
		g.carry(out)
	}
	for _, in := range g[1:] {
		if choice, ok := in.Decision(); ok && choice.Quit() {
			fmt.Println("quit: process", choice.Failure.Process, choice.Failure.Cause)
		}
	}
	// Output:
	// quit: process 0 suspected
	// quit: process 0 suspected
}
