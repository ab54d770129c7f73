package protocol

import (
	"iter"
	"maps"
	"slices"
)

// index finds records by ID. A boot's counters are consecutive, so they are
// held in small blocks, and most lookups are of a block that was just used.
type index struct {
	boots  map[uint64]map[uint64]*block // by boot, and by first counter
	recent [16]*block
}

const blockSize = 32

type block struct {
	first ID
	count int
	txs   [blockSize]*tx
}

func (x *index) block(id ID) (b *block, cached **block) {
	id.Seq -= id.Seq % blockSize
	cached = &x.recent[(id.Boot>>8+id.Seq/blockSize)%uint64(len(x.recent))]
	if *cached == nil || (*cached).first != id {
		*cached = x.boots[id.Boot][id.Seq]
	}
	return *cached, cached
}

func (x *index) find(id ID) *tx {
	if b, _ := x.block(id); b != nil {
		return b.txs[id.Seq%blockSize]
	}
	return nil
}

func (x *index) insert(t *tx) {
	b, _ := x.block(t.id)
	if b == nil {
		b = &block{first: ID{Boot: t.id.Boot, Seq: t.id.Seq - t.id.Seq%blockSize}}
		if x.boots == nil {
			x.boots = make(map[uint64]map[uint64]*block)
		}
		if x.boots[t.id.Boot] == nil {
			x.boots[t.id.Boot] = make(map[uint64]*block)
		}
		x.boots[t.id.Boot][b.first.Seq] = b
	}
	b.txs[t.id.Seq%blockSize] = t
	b.count++
}

func (x *index) delete(t *tx) {
	b, cached := x.block(t.id)
	b.txs[t.id.Seq%blockSize] = nil
	if b.count--; b.count > 0 {
		return
	}
	*cached = nil
	if delete(x.boots[t.id.Boot], b.first.Seq); len(x.boots[t.id.Boot]) == 0 {
		delete(x.boots, t.id.Boot)
	}
}

// within yields the records of a boot whose counters are in some runs, in
// order. It goes through the runs or the boot's records, whichever is less.
func (x *index) within(boot uint64, runs Runs) iter.Seq[*tx] {
	return func(yield func(*tx) bool) {
		if blocks := x.boots[boot]; runs.Count() > uint64(len(blocks))*blockSize {
			var held Runs
			for _, first := range slices.Sorted(maps.Keys(blocks)) {
				for _, t := range blocks[first].txs {
					if t != nil && runs.Has(t.id.Seq) {
						held = held.Add(t.id.Seq)
					}
				}
			}
			runs = held
		}
		for seq := range runs.All {
			if t := x.find(ID{Boot: boot, Seq: seq}); t != nil && !yield(t) {
				return
			}
		}
	}
}
