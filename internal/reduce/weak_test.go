package reduce_test

import (
	"math/rand/v2"
	"slices"
	"strconv"
	"testing"
	"time"

	"github.com/nbac/nbac/internal/reduce"
	"github.com/nbac/nbac/internal/testkit/seeded"
	"github.com/nbac/nbac/membership"
	"github.com/nbac/nbac/psi"
)

// weak is the whole path under test: a gossip view, then Ω, then ◇W.
func weak(n, _ int, view psi.Set) psi.Set {
	omega := psi.New(n)
	omega.Suspect(view)
	return reduce.EventuallyWeak(n, omega.Leader())
}

// checkWeak checks ◇W's two properties on the end of a history, which has the
// output of each process at each time.
func checkWeak(history [][]psi.Set, crashed psi.Set) seeded.Violations {
	n := len(history[0])
	var always, ever psi.Set // suspected by some correct process
	for _, p := range correct(n, crashed) {
		throughout := ^psi.Set(0)
		for _, outputs := range history {
			throughout &= outputs[p]
			ever |= outputs[p]
		}
		always |= throughout
	}
	v := seeded.Violations{}
	if missed := crashed &^ always; missed != 0 {
		v.Violate("weak completeness", "no correct process keeps suspecting the crashed %b", missed)
	}
	if len(correct(n, crashed|ever)) == 0 {
		v.Violate("eventual weak accuracy", "every correct process is suspected at times")
	}
	return v
}

// gossip simulates heartbeat gossip under partial synchrony, and returns the
// end of a detector's history. Each round a process swaps its heartbeat
// counters with another's, and suspects those that have not risen lately.
// Until the network settles, swaps are lost and processes crash.
func gossip(seed uint64, detector func(n, self int, view psi.Set) psi.Set) (history [][]psi.Set, crashed psi.Set, erred bool) {
	const settles, observed = 60, 30
	r := rand.New(rand.NewPCG(seed, 0))
	n, loss := 2+r.IntN(7), r.IntN(100)
	timeout := n              // once settled, any two meet within n-1 rounds
	beats := make([][]int, n) // the last round in which p knows q to have been alive
	for p := range beats {
		beats[p] = make([]int, n)
	}
	for round := range settles + 2*timeout + observed {
		if round < settles && crashed.Len() < n-1 && r.IntN(20) == 0 {
			crashed = crashed.With(r.IntN(n))
		}
		outputs := make([]psi.Set, n)
		for _, p := range correct(n, crashed) {
			beats[p][p] = round
			peer := (p + 1 + round%(n-1)) % n
			lost := crashed.Has(peer) || round < settles && r.IntN(100) < loss
			var view psi.Set
			for q := range n {
				if latest := max(beats[p][q], beats[peer][q]); !lost {
					beats[p][q], beats[peer][q] = latest, latest
				}
				if round-beats[p][q] > timeout {
					view = view.With(q)
				}
			}
			outputs[p], erred = detector(n, p, view), erred || view&^crashed != 0
		}
		history = append(history, outputs)
	}
	return history[len(history)-observed:], crashed, erred
}

func TestEventuallyWeak(t *testing.T) {
	t.Parallel()
	reached := seeded.Cases{}
	for seed := range seeded.Seeds(500) {
		history, crashed, erred := gossip(seed, weak)
		checkWeak(history, crashed).Require(t, seed)
		reached.Note("a wrong suspicion", erred)
		reached.Note("the first leader crashed", crashed.Has(0))
		reached.Note("a majority crashed", 2*crashed.Len() > len(history[0]))
	}
	reached.Require(t)
}

func TestEventuallyWeakFlaws(t *testing.T) {
	t.Parallel()
	for _, test := range []struct {
		property, name string
		detector       func(n, self int, view psi.Set) psi.Set
	}{
		{"weak completeness", "Ω ignores the view", func(n, self int, _ psi.Set) psi.Set { return weak(n, self, 0) }},
		{"weak completeness", "only the leader is suspected", func(n, self int, view psi.Set) psi.Set { return ^weak(n, self, view) }},
		{"eventual weak accuracy", "each process trusts itself", func(n, self int, _ psi.Set) psi.Set { return reduce.EventuallyWeak(n, self) }},
	} {
		seeded.Catch(t, test.property, test.name, func(seed uint64) seeded.Violations {
			history, crashed, _ := gossip(seed, test.detector)
			return checkWeak(history, crashed)
		})
	}
}

// TestEventuallyWeakOnMembership crashes the leader of real gossiping nodes.
func TestEventuallyWeakOnMembership(t *testing.T) {
	t.Parallel()
	const n = 3
	var nodes []*membership.Node
	var peers []string
	for p := range n {
		node, err := membership.New(membership.Config{Name: strconv.Itoa(p), Listen: "127.0.0.1:0", Peers: slices.Clone(peers)})
		if err != nil {
			t.Fatal(err)
		}
		t.Cleanup(func() { _ = node.Close() })
		if err := node.Start(); err != nil {
			t.Fatal(err)
		}
		nodes, peers = append(nodes, node), append(peers, node.Addr())
	}

	// No run shows "for ever", so the properties have to hold for 25 samples in a row.
	settle := func(crashed psi.Set) {
		const window = 25
		var history [][]psi.Set
		sample := time.NewTicker(10 * time.Millisecond)
		defer sample.Stop()
		for deadline := time.Now().Add(time.Minute); ; <-sample.C {
			outputs := make([]psi.Set, n)
			for _, p := range correct(n, crashed) {
				outputs[p] = weak(n, p, suspects(nodes[p]))
			}
			history = append(history, outputs)
			v := checkWeak(history[max(0, len(history)-window):], crashed)
			if len(v) == 0 && len(history) >= window {
				return
			}
			if time.Now().After(deadline) {
				t.Fatalf("with %b crashed: %v", crashed, v)
			}
		}
	}
	settle(0)
	if err := nodes[0].Close(); err != nil {
		t.Fatal(err)
	}
	settle(psi.Set(0).With(0))
}

// suspects returns every process that a node does not hold to be alive.
func suspects(node *membership.Node) psi.Set {
	var alive psi.Set
	for _, m := range node.Members() {
		if p, err := strconv.Atoi(m.Name); err == nil && m.Alive {
			alive = alive.With(p)
		}
	}
	return ^alive
}
