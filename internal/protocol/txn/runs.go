package txn

import (
	"slices"
	"sort"
)

// MaxSeq bounds an ID's counter, so that sums of counters cannot overflow.
const MaxSeq = 1 << 62

// Run is the counters from First to Last, inclusive.
type Run struct{ First, Last uint64 }

// Runs is a set of counters, held as ascending runs that do not touch. A
// boot's tombstones are one: its floor ends the last run, and its exceptions
// are the gaps.
type Runs []Run

// search returns the first run that ends at seq or later.
func (s Runs) search(seq uint64) int {
	return sort.Search(len(s), func(i int) bool { return s[i].Last >= seq })
}

// Has reports whether seq is in s.
func (s Runs) Has(seq uint64) bool {
	i := s.search(seq)
	return i < len(s) && s[i].First <= seq
}

// Add returns s with seq in it, reusing s's memory.
func (s Runs) Add(seq uint64) Runs { return s.AddRun(Run{seq, seq}) }

// AddRun returns s with all of r in it, reusing s's memory.
func (s Runs) AddRun(r Run) Runs {
	i := s.search(max(r.First, 1) - 1)
	j := i
	for ; j < len(s) && s[j].First <= r.Last+1; j++ {
		r = Run{min(r.First, s[j].First), max(r.Last, s[j].Last)}
	}
	if j > i+1 && i < len(s)-j { // move the shorter side, so that closing gaps in order is cheap
		copy(s[j-1-i:], s[:i])
		s[j-1] = r
		return s[j-1-i:]
	}
	return slices.Replace(s, i, j, r)
}

// Covers reports whether all of r is in s.
func (s Runs) Covers(r Run) bool {
	i := s.search(r.Last)
	return i < len(s) && s[i].First <= r.First
}

// All yields the counters in order.
func (s Runs) All(yield func(uint64) bool) {
	for _, r := range s {
		for seq := r.First; seq <= r.Last; seq++ {
			if !yield(seq) {
				return
			}
		}
	}
}

// Count returns how many counters s holds.
func (s Runs) Count() (count uint64) {
	for _, r := range s {
		count += r.Last - r.First + 1
	}
	return count
}

// Without returns a new set that lacks some of s's counters, which ascend.
func (s Runs) Without(seqs []uint64) (rest Runs) {
	for _, r := range s {
		for ; len(seqs) > 0 && seqs[0] <= r.Last; seqs = seqs[1:] {
			if seqs[0] > r.First {
				rest = append(rest, Run{r.First, seqs[0] - 1})
			}
			r.First = seqs[0] + 1
		}
		if r.First <= r.Last {
			rest = append(rest, r)
		}
	}
	return rest
}

// Union returns a new set of all that is in s or t.
func (s Runs) Union(t Runs) Runs {
	u := make(Runs, 0, max(len(s), len(t)))
	for len(s) > 0 || len(t) > 0 {
		if len(s) == 0 || len(t) > 0 && t[0].First < s[0].First {
			s, t = t, s
		}
		end := len(u) - 1
		if end >= 0 && s[0].First <= u[end].Last+1 {
			u[end].Last = max(u[end].Last, s[0].Last)
		} else {
			u = append(u, s[0])
		}
		s = s[1:]
	}
	return u
}
