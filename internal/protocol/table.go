package protocol

import (
	"cmp"
	"slices"
)

// table holds the open transactions: by ID, by age, and by when each next needs
// attention. Only each, within and inVoteOrder cost more as it grows.
type table struct {
	boots          map[uint64]map[uint64]*tx
	shapes         map[*Descriptor]*shape
	timers         timers
	oldest, newest *tx
	undecided      int
	doubt          *tx // none that is older is undecided
}

// shape is what the transactions with one descriptor share.
type shape struct {
	count, undecided int
}

func (s *table) len() int { return len(s.timers) }

func (s *table) find(id ID) *tx { return s.boots[id.Boot][id.Seq] }

func (s *table) add(t *tx) {
	if s.boots == nil {
		s.boots, s.shapes = make(map[uint64]map[uint64]*tx), make(map[*Descriptor]*shape)
	}
	open, sh := s.boots[t.id.Boot], s.shapes[t.desc]
	if open == nil {
		open = make(map[uint64]*tx)
		s.boots[t.id.Boot] = open
	}
	if sh == nil {
		sh = new(shape)
		s.shapes[t.desc] = sh
	}
	open[t.id.Seq] = t
	t.shape = sh
	sh.count++
	sh.undecided++
	s.timers.add(t)
	if t.older = s.newest; t.older == nil {
		s.oldest = t
	} else {
		t.older.newer = t
	}
	s.newest, s.doubt = t, cmp.Or(s.doubt, t)
	s.undecided++
}

// settle gives t its decision.
func (s *table) settle(t *tx, v Verdict) {
	if !t.decided() {
		s.undecided--
		t.shape.undecided--
	}
	t.verdict = v
}

func (s *table) remove(t *tx) {
	open, sh := s.boots[t.id.Boot], t.shape
	if delete(open, t.id.Seq); len(open) == 0 {
		delete(s.boots, t.id.Boot)
	}
	if sh.count--; sh.count == 0 {
		delete(s.shapes, t.desc)
	}
	s.timers.remove(t)
	if !t.decided() {
		s.undecided--
		t.shape.undecided--
	}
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
	t.older, t.newer, t.gone = nil, nil, true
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

// oldestUndecided returns nil if all are decided.
func (s *table) oldestUndecided() *tx {
	for s.doubt != nil && s.doubt.decided() {
		s.doubt = s.doubt.newer
	}
	return s.doubt
}

// within lists those of a boot whose counters are in some runs, in order. It
// goes through whichever is shorter.
func (s *table) within(boot uint64, runs Runs) (list []*tx) {
	open := s.boots[boot]
	if runs.Count() <= uint64(len(open)) {
		for seq := range runs.All {
			if t := open[seq]; t != nil {
				list = append(list, t)
			}
		}
		return list
	}
	for seq, t := range open {
		if runs.Has(seq) {
			list = append(list, t)
		}
	}
	slices.SortFunc(list, func(a, b *tx) int { return a.id.Compare(b.id) })
	return list
}

// inVoteOrder lists the transactions by when this node voted.
func (s *table) inVoteOrder() []*tx {
	list := slices.AppendSeq(make([]*tx, 0, s.len()), s.all)
	slices.SortStableFunc(list, func(a, b *tx) int { return cmp.Compare(a.order, b.order) })
	return list
}
