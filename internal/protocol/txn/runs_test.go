package txn

import (
	"math/rand/v2"
	"slices"
	"testing"
)

func TestRunsMatchANaiveSet(t *testing.T) {
	const span = 60
	for seed := range uint64(300) {
		rng := rand.New(rand.NewPCG(seed, 0))
		random := func() Run {
			first := 1 + rng.Uint64N(span)
			return Run{first, first + rng.Uint64N(4)}
		}
		var runs Runs
		var naive []uint64
		for range 30 {
			r := random()
			members := slices.Collect(Runs{r}.All)
			if rng.IntN(3) > 0 {
				runs, naive = runs.AddRun(r), slices.Compact(slices.Sorted(slices.Values(append(naive, members...))))
			} else {
				members = slices.DeleteFunc(members, func(seq uint64) bool { return !runs.Has(seq) })
				runs, naive = runs.Without(members), slices.DeleteFunc(naive, func(seq uint64) bool { return slices.Contains(members, seq) })
			}
			if !slices.Equal(slices.Collect(runs.All), naive) || runs.Count() != uint64(len(naive)) {
				t.Fatalf("seed %d: %v, want %v", seed, runs, naive)
			}
			for i := 1; i < len(runs); i++ {
				if runs[i].First <= runs[i-1].Last+1 {
					t.Fatalf("seed %d: the runs of %v touch", seed, runs)
				}
			}
			r = random()
			if gap := slices.ContainsFunc(slices.Collect(Runs{r}.All), func(seq uint64) bool { return !runs.Has(seq) }); runs.Covers(r) == gap {
				t.Fatalf("seed %d: %v is wrong about covering %v", seed, runs, r)
			}
		}
	}
}
