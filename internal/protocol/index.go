package protocol

import (
	"iter"
	"maps"
	"slices"
)

// index finds records by ID. A boot's counters are consecutive, so they are held
// in small blocks, and most lookups are of a block that was just used.
type index struct {
	// boots has the blocks by boot, and then by their first counter.
	boots map[uint64]map[uint64]*block
	// recent is a cache of blocks, each in the slot that its first ID maps to.
	// Without it, BenchmarkThreeNodes takes about 15% longer.
	recent [16]*block
}

const blockSize = 32

// block holds the records of consecutive IDs.
type block struct {
	first ID
	// count says how many of txs are not nil.
	count int
	txs   [blockSize]*tx
}

func firstOfBlock(id ID) ID { return ID{Boot: id.Boot, Seq: id.Seq - id.Seq%blockSize} }

func (x *index) cacheSlot(first ID) **block {
	return &x.recent[(first.Boot>>8+first.Seq/blockSize)%uint64(len(x.recent))]
}

// blockOf returns the block that would hold an ID's record, or nil.
func (x *index) blockOf(id ID) *block {
	first := firstOfBlock(id)
	cached := x.cacheSlot(first)
	if *cached == nil || (*cached).first != first {
		*cached = x.boots[first.Boot][first.Seq]
	}
	return *cached
}

// find returns a transaction's record, or nil.
func (x *index) find(id ID) *tx {
	b := x.blockOf(id)
	if b == nil {
		return nil
	}
	return b.txs[id.Seq%blockSize]
}

func (x *index) insert(t *tx) {
	b := x.blockOf(t.id)
	if b == nil {
		b = &block{first: firstOfBlock(t.id)}
		if x.boots[t.id.Boot] == nil {
			x.boots[t.id.Boot] = make(map[uint64]*block)
		}
		x.boots[t.id.Boot][b.first.Seq] = b
	}
	b.txs[t.id.Seq%blockSize] = t
	b.count++
}

func (x *index) delete(t *tx) {
	b := x.blockOf(t.id)
	b.txs[t.id.Seq%blockSize] = nil
	b.count--
	if b.count > 0 {
		return
	}
	*x.cacheSlot(b.first) = nil
	blocks := x.boots[t.id.Boot]
	delete(blocks, b.first.Seq)
	if len(blocks) == 0 {
		delete(x.boots, t.id.Boot)
	}
}

// within yields the records of a boot whose counters are in some runs, in order.
func (x *index) within(boot uint64, runs Runs) iter.Seq[*tx] {
	return func(yield func(*tx) bool) {
		for seq := range x.narrow(boot, runs).All {
			t := x.find(ID{Boot: boot, Seq: seq})
			if t != nil && !yield(t) {
				return
			}
		}
	}
}

// narrow cuts runs that are longer than a boot's blocks down to the records in those.
func (x *index) narrow(boot uint64, runs Runs) Runs {
	blocks := x.boots[boot]
	if runs.Count() <= uint64(len(blocks))*blockSize {
		return runs
	}
	var held Runs
	for _, first := range slices.Sorted(maps.Keys(blocks)) {
		for _, t := range blocks[first].txs {
			if t != nil && runs.Has(t.id.Seq) {
				held = held.Add(t.id.Seq)
			}
		}
	}
	return held
}
