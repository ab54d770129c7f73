// Package seeded is what the small simulations of the papers' algorithms share:
// a choice of seeds, and the bookkeeping of properties. Only tests import it.
package seeded

import (
	"flag"
	"fmt"
	"iter"
	"testing"
)

var (
	first = flag.Uint64("seed", 0, "first seed of each simulation")
	count = flag.Uint64("seeds", 0, "number of seeds of each simulation, if not its usual number")
)

// Seeds yields a test's usual number of seeds, or those that the flags name.
// Under -short it yields a twentieth of the usual number.
func Seeds(usual uint64) iter.Seq[uint64] {
	switch {
	case *count != 0:
		usual = *count
	case testing.Short():
		usual = max(usual/20, 1)
	}
	return func(yield func(uint64) bool) {
		for i := uint64(0); i < usual && yield(*first+i); {
			i++
		}
	}
}

// Violations holds the first violation of each property in one run.
type Violations map[string]string

// Violate records that a property does not hold.
func (v Violations) Violate(property, format string, args ...any) {
	_, known := v[property]
	if !known {
		v[property] = fmt.Sprintf(format, args...)
	}
}

// Require fails the test unless every property held.
func (v Violations) Require(t *testing.T, seed uint64) {
	t.Helper()
	if len(v) > 0 {
		t.Fatalf("%v\nreplay with: -run '^%s$' -seed %d -seeds 1", v, t.Name(), seed)
	}
}

// Cases counts the runs that reach each case, since a check that passes means
// little if no run put it at risk.
type Cases map[string]int

// Note names a case, and says whether a run reached it.
func (c Cases) Note(name string, reached bool) {
	n := c[name]
	if reached {
		n++
	}
	c[name] = n
}

// Require fails the test if the usual seeds missed a case.
func (c Cases) Require(t *testing.T) {
	t.Helper()
	t.Log(c)
	for name, n := range c {
		if n == 0 && *count == 0 && !testing.Short() {
			t.Errorf("no run reached the case: %s", name)
		}
	}
}

// Catch is a subtest that requires a planted flaw to violate a property.
func Catch(t *testing.T, property, flaw string, run func(seed uint64) Violations) {
	t.Run(property+"/"+flaw, func(t *testing.T) {
		if testing.Short() {
			t.Skip("a flaw can take many seeds")
		}
		const tries = 20000
		for seed := range uint64(tries) {
			how, caught := run(seed)[property]
			if caught {
				t.Logf("seed %d: %s", seed, how)
				return
			}
		}
		t.Fatalf("none of %d seeds caught the flaw", tries)
	})
}
