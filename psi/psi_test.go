package psi_test

import (
	"math/rand/v2"
	"slices"
	"testing"

	"github.com/nbac/nbac/internal/testkit/seeded"
	"github.com/nbac/nbac/psi"
)

// some picks processes of the largest group, as a Set and as a plain list.
func some(r *rand.Rand) (set psi.Set, list []int) {
	percent := r.IntN(101)
	for p := range psi.MaxProcesses {
		if r.IntN(100) < percent {
			set, list = set.With(p), append(list, p)
		}
	}
	return set, list
}

// TestAgainstLists does the bit arithmetic again with lists, for every size of
// group, on sets that also name processes outside it.
func TestAgainstLists(t *testing.T) {
	for seed := range seeded.Seeds(100 * psi.MaxProcesses) {
		r, n, v := rand.New(rand.NewPCG(seed, 0)), 1+int(seed%psi.MaxProcesses), seeded.Violations{}
		set, members := some(r)
		view, suspected := some(r)
		d := psi.New(n)
		d.Suspect(^view) // to be replaced, not added to
		d.Suspect(view)

		var in, out int
		var trusted []int
		for p := range n {
			if set.Has(p) != slices.Contains(members, p) || set.Len() != len(members) {
				v.Violate("Set", "%b does not hold %v", set, members)
			}
			if d.Suspects(p) != slices.Contains(suspected, p) || d.Rank(p) != len(trusted) {
				v.Violate("Rank", "process %d has rank %d, behind %v", p, d.Rank(p), trusted)
			}
			if !slices.Contains(suspected, p) {
				trusted = append(trusted, p)
			}
			if slices.Contains(members, p) {
				in++
			} else {
				out++
			}
		}
		if d.Quorum(set) != (in > out) {
			v.Violate("Quorum", "it is %v for %d of %d", d.Quorum(set), in, n)
		}
		if want := append(trusted, 0)[0]; d.Leader() != want {
			v.Violate("Leader", "it is %d, and %v are trusted", d.Leader(), trusted)
		}
		v.Require(t, seed)
	}
}

// detector is the pair (Ω, Σ) at one process, as functions of its view.
type detector struct {
	leader func(d *psi.Detector, self int) int
	quorum func(d *psi.Detector, n int, view, s psi.Set) bool
}

var sound = detector{
	leader: func(d *psi.Detector, _ int) int { return d.Leader() },
	quorum: func(d *psi.Detector, _ int, _, s psi.Set) bool { return d.Quorum(s) },
}

// simulate checks the definitions of Ω and Σ. A minority crashes, and views are
// arbitrary until the last, which is right.
func simulate(seed uint64, f detector) seeded.Violations {
	r, v := rand.New(rand.NewPCG(seed, 0)), seeded.Violations{}
	n := 1 + r.IntN(6)
	all, crashed := psi.Set(1)<<n-1, psi.Set(0)
	for range (n - 1) / 2 {
		crashed = crashed.With(r.IntN(n))
	}
	quorums, leaders := map[psi.Set]bool{}, psi.Set(0)
	for p := range n {
		d := psi.New(n)
		for _, view := range []psi.Set{psi.Set(r.Uint64()) & all, crashed} {
			d.Suspect(view)
			for s := range all + 1 {
				if f.quorum(&d, n, view, s) {
					quorums[s] = true
				}
			}
		}
		if crashed.Has(p) {
			continue
		}
		leaders = leaders.With(f.leader(&d, p))
		if !f.quorum(&d, n, crashed, all&^crashed) {
			v.Violate("Σ completeness", "the correct %b of %d are no quorum", all&^crashed, n)
		}
	}
	if leaders.Len() != 1 || leaders&crashed != 0 {
		v.Violate("Ω", "the last leaders are %b, and %b crashed", leaders, crashed)
	}
	for a := range quorums {
		for b := range quorums {
			if a&b == 0 {
				v.Violate("Σ intersection", "%b and %b are both quorums of %d", a, b, n)
			}
		}
	}
	return v
}

func TestOmegaAndSigma(t *testing.T) {
	for seed := range seeded.Seeds(500) {
		simulate(seed, sound).Require(t, seed)
	}
}

func TestFlaws(t *testing.T) {
	for _, test := range []struct {
		property, name string
		flawed         detector
	}{
		{"Ω", "process 0 leads, dead or alive", detector{func(*psi.Detector, int) int { return 0 }, sound.quorum}},
		{"Ω", "each process trusts itself", detector{func(_ *psi.Detector, self int) int { return self }, sound.quorum}},
		{"Σ intersection", "half is enough", detector{sound.leader,
			func(_ *psi.Detector, n int, _, s psi.Set) bool { return 2*s.Len() >= n }}},
		{"Σ intersection", "suspects count as answers", detector{sound.leader,
			func(d *psi.Detector, _ int, view, s psi.Set) bool { return d.Quorum(s | view) }}},
		{"Σ completeness", "a quorum is everyone", detector{sound.leader,
			func(_ *psi.Detector, n int, _, s psi.Set) bool { return s.Len() == n }}},
	} {
		seeded.Catch(t, test.property, test.name, func(seed uint64) seeded.Violations { return simulate(seed, test.flawed) })
	}
}

func TestSwitchesOnce(t *testing.T) {
	for _, first := range []psi.Mode{psi.OmegaSigma, psi.FS} {
		d := psi.New(3)
		d.Suspect(^psi.Set(0))
		d.Switch(psi.Bottom)
		if d.Mode() != psi.Bottom {
			t.Fatalf("mode %d before any agreement", d.Mode())
		}
		for _, mode := range []psi.Mode{first, psi.Bottom, psi.OmegaSigma, psi.FS} {
			d.Switch(mode)
			if d.Mode() != first {
				t.Fatalf("mode %d after a switch to %d and then %d", d.Mode(), first, mode)
			}
		}
	}
}

func TestGroupOfABadSizeHasNoQuorum(t *testing.T) {
	for _, n := range []int{-1, 0, psi.MaxProcesses + 1} {
		if d := psi.New(n); d.Quorum(0) || d.Quorum(^psi.Set(0)) {
			t.Errorf("a group of %d has a quorum", n)
		}
	}
}
