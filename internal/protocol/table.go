package protocol

import (
	"cmp"
	"container/heap"
	"iter"
	"maps"
	"slices"
	"time"
)

// table holds the open transactions: by ID, by age, and by when each next needs
// attention. Only each, shaped and inVoteOrder cost more as it grows.
type table struct {
	byID index
	// count counts all records, undecided those in doubt, and missed those that
	// are finished elsewhere and lack their outcome here.
	count, undecided, missed int
	// shapes has an entry for each descriptor that a record has.
	shapes map[*Descriptor]*shape
	// oldest and newest are the ends of a list of all records.
	oldest, newest *tx
	// doubtFrom is a point in that list before which no record is in doubt.
	doubtFrom *tx
	// timers has every record, by when it next needs attention.
	timers timers
}

// tableEntry is what the table keeps in each record.
type tableEntry struct {
	shape *shape
	// older and newer are its neighbours by age.
	older, newer *tx
	// wake is when it next needs attention, and slot is its index in the heap of timers.
	wake time.Duration
	slot int
	// removed says that it has been forgotten.
	removed bool
}

// shape is what the transactions with one descriptor share.
type shape struct {
	// count counts their records, and undecided those of them in doubt.
	count, undecided int
	// view is nil after any news of members, until it is needed again.
	view *view
}

func newTable() *table {
	return &table{byID: index{boots: make(map[uint64]map[uint64]*block)}, shapes: make(map[*Descriptor]*shape)}
}

// find returns a transaction's record, or nil.
func (s *table) find(id ID) *tx { return s.byID.find(id) }

// within yields the records of a boot whose counters are in some runs, in order.
func (s *table) within(boot uint64, runs Runs) iter.Seq[*tx] { return s.byID.within(boot, runs) }

// add takes a new record, which is undecided.
func (s *table) add(t *tx) {
	s.byID.insert(t)
	if s.shapes[t.desc] == nil {
		s.shapes[t.desc] = new(shape)
	}
	t.entry = tableEntry{shape: s.shapes[t.desc], older: s.newest, wake: t.retry.at}
	heap.Push(&s.timers, t)
	if s.newest == nil {
		s.oldest = t
	} else {
		s.newest.entry.newer = t
	}
	s.newest = t
	s.doubtFrom = cmp.Or(s.doubtFrom, t)
	s.count++
	s.undecided++
	t.entry.shape.count++
	t.entry.shape.undecided++
}

func (s *table) remove(t *tx) {
	e := &t.entry
	s.byID.delete(t)
	s.count--
	s.uncount(t)
	e.shape.count--
	if e.shape.count == 0 {
		delete(s.shapes, t.desc)
	}
	heap.Remove(&s.timers, e.slot)
	if s.doubtFrom == t {
		s.doubtFrom = e.newer
	}
	if e.older == nil {
		s.oldest = e.newer
	} else {
		e.older.entry.newer = e.newer
	}
	if e.newer == nil {
		s.newest = e.older
	} else {
		e.newer.entry.older = e.older
	}
	// A queue of retries may still point to the record, which must not keep others alive.
	e.older = nil
	e.newer = nil
	t.asOrigin.payloads = nil
	e.removed = true
}

// earliest returns the record that first needs attention. There has to be one.
func (s *table) earliest() *tx { return s.timers[0] }

// nextWake returns when a record first needs attention.
func (s *table) nextWake() time.Duration {
	if len(s.timers) == 0 {
		return never
	}
	return s.earliest().entry.wake
}

// move changes when t next needs attention.
func (s *table) move(t *tx, wake time.Duration) {
	t.entry.wake = wake
	heap.Fix(&s.timers, t.entry.slot)
}

// settle gives t its decision.
func (s *table) settle(t *tx, v Verdict) {
	s.uncount(t)
	t.verdict = v
}

// markMissed takes t out of doubt, though it has no decision.
func (s *table) markMissed(t *tx) {
	s.uncount(t)
	t.retry.search = searchActive
	s.missed++
}

// uncount takes t out of the count of those in doubt, or of those that are missed.
func (s *table) uncount(t *tx) {
	switch {
	case t.missed():
		s.missed--
		t.retry.search = notMissed
	case !t.decided():
		s.undecided--
		t.entry.shape.undecided--
	}
}

// counts returns how many records are open, and how many of those are in doubt.
// It leaves out those whose outcomes are missed.
func (s *table) counts() (open, undecided int) { return s.count - s.missed, s.undecided }

// all yields the transactions, the oldest first. The one in hand may be removed.
func (s *table) all(yield func(*tx) bool) {
	for t := s.oldest; t != nil; {
		next := t.entry.newer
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

// descriptors yields those that any record has, in no order.
func (s *table) descriptors() iter.Seq[*Descriptor] { return maps.Keys(s.shapes) }

// inDoubt reports whether any transaction with a descriptor is.
func (s *table) inDoubt(d *Descriptor) bool {
	shape := s.shapes[d]
	return shape != nil && shape.undecided > 0
}

// shaped visits the transactions whose descriptors pass a test.
func (s *table) shaped(test func(*Descriptor) bool, visit func(*tx)) {
	passed := make(map[*Descriptor]bool)
	for d := range s.shapes {
		if test(d) {
			passed[d] = true
		}
	}
	if len(passed) == 0 {
		return
	}
	for t := range s.all {
		if passed[t.desc] {
			visit(t)
		}
	}
}

// dropViews has every view worked out again.
func (s *table) dropViews() {
	for _, shape := range s.shapes {
		shape.view = nil
	}
}

// oldestUndecided returns nil if no record is in doubt.
func (s *table) oldestUndecided() *tx {
	for s.doubtFrom != nil && (s.doubtFrom.decided() || s.doubtFrom.missed()) {
		s.doubtFrom = s.doubtFrom.entry.newer
	}
	return s.doubtFrom
}

// inVoteOrder lists the transactions by when this node voted.
func (s *table) inVoteOrder() []*tx {
	list := slices.AppendSeq(make([]*tx, 0, s.count), s.all)
	slices.SortStableFunc(list, func(a, b *tx) int {
		return cmp.Compare(a.asParticipant.voteOrder, b.asParticipant.voteOrder)
	})
	return list
}

// timers is a heap of records, by when each next needs attention.
type timers []*tx

func (h timers) Len() int           { return len(h) }
func (h timers) Less(i, j int) bool { return h[i].entry.wake < h[j].entry.wake }

func (h timers) Swap(i, j int) {
	h[i], h[j] = h[j], h[i]
	h[i].entry.slot = i
	h[j].entry.slot = j
}

func (h *timers) Push(x any) {
	t := x.(*tx)
	t.entry.slot = len(*h)
	*h = append(*h, t)
}

func (h *timers) Pop() any {
	end := len(*h) - 1
	(*h)[end] = nil
	*h = (*h)[:end]
	return nil
}
