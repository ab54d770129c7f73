package protocol

import (
	"cmp"
	"slices"

	"github.com/nbac/nbac/internal/protocol/archive"
)

// table holds the open transactions, by ID and by when each next needs attention.
type table struct {
	boots  map[uint64]map[uint64]*tx
	timers timers
}

func (s *table) find(id ID) *tx { return s.boots[id.Boot][id.Seq] }

func (s *table) add(t *tx) {
	if s.boots == nil {
		s.boots = make(map[uint64]map[uint64]*tx)
	}
	if s.boots[t.id.Boot] == nil {
		s.boots[t.id.Boot] = make(map[uint64]*tx)
	}
	s.boots[t.id.Boot][t.id.Seq] = t
	s.timers.add(t)
}

func (s *table) remove(t *tx) {
	if delete(s.boots[t.id.Boot], t.id.Seq); len(s.boots[t.id.Boot]) == 0 {
		delete(s.boots, t.id.Boot)
	}
	s.timers.remove(t)
}

// each visits every transaction, in an order that a replay repeats. The
// visitor may remove the one it is given.
func (s *table) each(visit func(*tx)) {
	for _, t := range slices.Clone(s.timers) {
		visit(t)
	}
}

// finished lists those of a boot that have a tombstone, by counter.
func (s *table) finished(boot uint64, a *archive.Archive) (list []*tx) {
	for _, t := range s.boots[boot] {
		if a.Finished(t.id) {
			list = append(list, t)
		}
	}
	slices.SortFunc(list, func(a, b *tx) int { return a.id.Compare(b.id) })
	return list
}

// inVoteOrder lists the transactions by when this node voted.
func (s *table) inVoteOrder() []*tx {
	list := slices.Clone(s.timers)
	slices.SortFunc(list, func(a, b *tx) int { return cmp.Or(cmp.Compare(a.order, b.order), a.id.Compare(b.id)) })
	return list
}
