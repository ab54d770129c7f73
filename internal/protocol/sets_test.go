package protocol

import (
	"math/rand/v2"
	"slices"
	"testing"
)

func TestTombstonesMatchANaiveSet(t *testing.T) {
	const span = 40
	for seed := range uint64(300) {
		rng := rand.New(rand.NewPCG(seed, 0))
		var runs [2]Runs
		var naive [2][span + 2]bool
		for range 60 {
			i := rng.IntN(2)
			if rng.IntN(8) > 0 {
				seq := 1 + rng.IntN(span)
				runs[i], naive[i][seq] = runs[i].Add(uint64(seq)), true
			} else {
				runs[i] = runs[i].Union(runs[1-i])
				for seq, has := range naive[1-i] {
					naive[i][seq] = naive[i][seq] || has
				}
			}
			starts := 0
			for seq, want := range naive[i] {
				if runs[i].Has(uint64(seq)) != want {
					t.Fatalf("seed %d: %v is wrong about %d", seed, runs[i], seq)
				}
				if want && !naive[i][seq-1] {
					starts++
				}
			}
			r := reader{b: appendRuns(nil, runs[i])}
			if back := r.runs(); len(runs[i]) != starts || r.end() != nil || !slices.Equal(back, runs[i]) {
				t.Fatalf("seed %d: %v is not %d runs, or comes back as %v", seed, runs[i], starts, back)
			}
		}
	}
}
