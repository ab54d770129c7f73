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
func (s Runs) Add(seq uint64) Runs {
	i := s.search(seq)
	if i < len(s) && s[i].First <= seq {
		return s
	}
	left, right := i > 0 && s[i-1].Last+1 == seq, i < len(s) && s[i].First == seq+1
	switch {
	case left && right:
		s[i-1].Last = s[i].Last
		return slices.Delete(s, i, i+1)
	case left:
		s[i-1].Last = seq
	case right:
		s[i].First = seq
	default:
		return slices.Insert(s, i, Run{seq, seq})
	}
	return s
}

// Union returns a new set of all that is in s or t.
func (s Runs) Union(t Runs) Runs {
	u := make(Runs, 0, max(len(s), len(t)))
	for len(s) > 0 || len(t) > 0 {
		if len(s) == 0 || len(t) > 0 && t[0].First < s[0].First {
			s, t = t, s
		}
		if end := len(u) - 1; end >= 0 && s[0].First <= u[end].Last+1 {
			u[end].Last = max(u[end].Last, s[0].Last)
		} else {
			u = append(u, s[0])
		}
		s = s[1:]
	}
	return u
}
