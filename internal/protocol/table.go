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

	// timers has the records whose wake has ever moved. The others first need
	// attention a fixed time after their birth, so their order of age is that of
	// their wakes, and most are forgotten without ever entering the heap. With
	// every record in it, BenchmarkThreeNodes takes about 15% longer.
	timers timers
	// untimedFrom is a point in the list before which every record is in timers.
	untimedFrom *tx

	// spent has the records that this step has removed, and free those of earlier
	// steps, which are used again. Without them, BenchmarkThreeNodes takes about 40% longer.
	spent, free []*tx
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

// untimed is the slot of a record that is not in the heap.
const untimed = -1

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

// maxFree bounds the records that are kept for reuse.
const maxFree = 4096

// blank returns a record to fill in.
func (s *table) blank() *tx {
	if len(s.free) == 0 {
		return new(tx)
	}
	last := len(s.free) - 1
	t := s.free[last]
	s.free = s.free[:last]
	*t = tx{}
	return t
}

// endStep frees the records that the step has removed, since nothing points to them any more.
func (s *table) endStep() {
	room := maxFree - len(s.free)
	s.free = append(s.free, s.spent[:min(len(s.spent), room)]...)
	s.spent = emptied(s.spent)
}

// add takes a new record, which is undecided.
func (s *table) add(t *tx) {
	s.byID.insert(t)
	if s.shapes[t.desc] == nil {
		s.shapes[t.desc] = new(shape)
	}
	t.entry = tableEntry{shape: s.shapes[t.desc], older: s.newest, wake: t.retry.at, slot: untimed}
	s.untimedFrom = cmp.Or(s.untimedFrom, t)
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
	if e.slot != untimed {
		heap.Remove(&s.timers, e.slot)
	}
	if s.untimedFrom == t {
		s.untimedFrom = e.newer
	}
	if !t.retry.everQueued {
		s.spent = append(s.spent, t)
	}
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

// earliest returns the record that first needs attention, or nil.
func (s *table) earliest() *tx {
	for s.untimedFrom != nil && s.untimedFrom.entry.slot != untimed {
		s.untimedFrom = s.untimedFrom.entry.newer
	}
	if len(s.timers) == 0 {
		return s.untimedFrom
	}
	if s.untimedFrom == nil || s.timers[0].entry.wake < s.untimedFrom.entry.wake {
		return s.timers[0]
	}
	return s.untimedFrom
}

// nextWake returns when a record first needs attention.
func (s *table) nextWake() time.Duration {
	t := s.earliest()
	if t == nil {
		return never
	}
	return t.entry.wake
}

// move changes when t next needs attention.
func (s *table) move(t *tx, wake time.Duration) {
	t.entry.wake = wake
	if t.entry.slot == untimed {
		heap.Push(&s.timers, t)
	} else {
		heap.Fix(&s.timers, t.entry.slot)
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
