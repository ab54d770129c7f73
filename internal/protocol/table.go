package protocol

import (
	"cmp"
	"container/heap"
	"slices"
	"time"
)

// table holds the open transactions: by ID, by age, and by when each next needs
// attention. Only each, shaped and inVoteOrder cost more as it grows.
type table struct {
	index
	count, undecided int
	missed           int // neither decided nor counted as undecided
	shapes           map[*Descriptor]*shape
	oldest, newest   *tx
	doubt            *tx // none that is older is undecided

	// Most records go before their first retry, and so never need a timer. Those
	// from fresh on are looked at in their order of age.
	fresh  *tx
	timers timers

	spent, free []*tx // records to use again: from the next step on, and now
}

// shape is what the transactions with one descriptor share.
type shape struct {
	count, undecided int
	view             *view // nil after any news of members
}

func (s *table) len() int { return s.count }

// maxFree bounds the records that are kept for reuse.
const maxFree = 4096

// blank returns a record to fill in, which may hold anything.
func (s *table) blank() (t *tx) {
	if len(s.free) == 0 {
		return new(tx)
	}
	t, s.free = s.free[len(s.free)-1], s.free[:len(s.free)-1]
	return t
}

// recycle ends a step, after which nothing points to the records that it removed.
func (s *table) recycle() {
	s.free = append(s.free, s.spent[:min(len(s.spent), maxFree-len(s.free))]...)
	s.spent = emptied(s.spent)
}

func (s *table) add(t *tx) {
	if t.shape = s.shapes[t.desc]; t.shape == nil {
		if s.shapes == nil {
			s.shapes = make(map[*Descriptor]*shape)
		}
		t.shape = new(shape)
		s.shapes[t.desc] = t.shape
	}
	s.insert(t)
	if t.older = s.newest; t.older == nil {
		s.oldest = t
	} else {
		t.older.newer = t
	}
	s.newest, s.doubt, s.fresh = t, cmp.Or(s.doubt, t), cmp.Or(s.fresh, t)
	t.slot, t.wake = -1, t.retryAt
	s.count++
	s.undecided++
	t.shape.count++
	t.shape.undecided++
}

// next returns the record that first needs attention, or nil.
func (s *table) next() *tx {
	for s.fresh != nil && s.fresh.slot >= 0 {
		s.fresh = s.fresh.newer
	}
	if len(s.timers) > 0 && (s.fresh == nil || s.timers[0].wake < s.fresh.wake) {
		return s.timers[0]
	}
	return s.fresh
}

// move changes when t next needs attention.
func (s *table) move(t *tx, wake time.Duration) {
	if t.wake = wake; t.slot < 0 {
		heap.Push(&s.timers, t)
	} else {
		heap.Fix(&s.timers, t.slot)
	}
}

// settle gives t its decision.
func (s *table) settle(t *tx, v Verdict) {
	s.uncount(t)
	t.verdict = v
}

// markMissed takes t out of doubt, though it has no decision.
func (s *table) markMissed(t *tx) {
	s.uncount(t)
	t.search = searchActive
	s.missed++
}

// uncount takes t out of the count of those in doubt, or of those that are missed.
func (s *table) uncount(t *tx) {
	switch {
	case t.missed():
		s.missed--
		t.search = notMissed
	case !t.decided():
		s.undecided--
		t.shape.undecided--
	}
}

func (s *table) remove(t *tx) {
	s.delete(t)
	s.count--
	if t.shape.count--; t.shape.count == 0 {
		delete(s.shapes, t.desc)
	}
	if t.slot >= 0 {
		heap.Remove(&s.timers, t.slot)
	}
	if !t.lined {
		s.spent = append(s.spent, t)
	}
	if s.fresh == t {
		s.fresh = t.newer
	}
	s.uncount(t)
	if s.doubt == t {
		s.doubt = t.newer
	}
	if t.older == nil {
		s.oldest = t.newer
	} else {
		t.older.newer = t.newer
	}
	if t.newer == nil {
		s.newest = t.older
	} else {
		t.newer.older = t.older
	}
	t.older, t.newer, t.payloads, t.gone = nil, nil, nil, true
}

// all yields the transactions, the oldest first. The one in hand may be removed.
func (s *table) all(yield func(*tx) bool) {
	for t := s.oldest; t != nil; {
		next := t.newer
		if !yield(t) {
			return
		}
		t = next
	}
}

func (s *table) each(visit func(*tx)) {
	for t := range s.all {
		visit(t)
	}
}

// shaped visits the transactions whose descriptors pass a test.
func (s *table) shaped(test func(*Descriptor) bool, visit func(*tx)) {
	passed := make(map[*Descriptor]bool)
	for d := range s.shapes {
		if test(d) {
			passed[d] = true
		}
	}
	if len(passed) > 0 {
		s.each(func(t *tx) {
			if passed[t.desc] {
				visit(t)
			}
		})
	}
}

func (s *table) dropViews() {
	for _, shape := range s.shapes {
		shape.view = nil
	}
}

// oldestUndecided returns nil if all are decided.
func (s *table) oldestUndecided() *tx {
	for s.doubt != nil && (s.doubt.decided() || s.doubt.missed()) {
		s.doubt = s.doubt.newer
	}
	return s.doubt
}

// inVoteOrder lists the transactions by when this node voted.
func (s *table) inVoteOrder() []*tx {
	list := slices.AppendSeq(make([]*tx, 0, s.len()), s.all)
	slices.SortStableFunc(list, func(a, b *tx) int { return cmp.Compare(a.order, b.order) })
	return list
}
