// Package archive is what a node remembers of finished transactions.
//
// Invariant: a tombstone is never removed, and an outcome is either the
// decision or absent. A retained outcome expires, and a kept one does not.
package archive

import (
	"maps"
	"slices"
	"time"

	"github.com/nbac/nbac/internal/protocol/txn"
)

// Archive holds tombstones and outcomes. The zero Archive is empty.
type Archive struct {
	finished map[uint64]txn.Runs // by boot
	changed  []uint64            // boots with tombstones that are not in the log yet
	retained outcomes
	kept     map[txn.ID]Kept
}

// Kept is an outcome that does not expire: an evicted node's database may
// still hold the branch, or the outcome was forced and may be contradicted.
type Kept struct {
	Verdict txn.Verdict
	Log     uint64 // the evicted log; 0 if no release drops it
}

// Finished reports whether a transaction has a tombstone.
func (a *Archive) Finished(id txn.ID) bool { return a.finished[id.Boot].Has(id.Seq) }

// Floor returns a copy of a boot's tombstones.
func (a *Archive) Floor(boot uint64) txn.Runs { return slices.Clone(a.finished[boot]) }

// Bury adds a tombstone, and reports whether it is new.
func (a *Archive) Bury(id txn.ID) bool {
	if a.Finished(id) {
		return false
	}
	a.set(id.Boot, a.finished[id.Boot].Add(id.Seq))
	return true
}

// Merge adds tombstones, and reports whether any is new.
func (a *Archive) Merge(boot uint64, runs txn.Runs) bool {
	all := a.finished[boot].Union(runs)
	if slices.Equal(all, a.finished[boot]) {
		return false
	}
	a.set(boot, all)
	return true
}

func (a *Archive) set(boot uint64, runs txn.Runs) {
	if a.finished == nil {
		a.finished = make(map[uint64]txn.Runs)
	}
	if a.finished[boot] = runs; !slices.Contains(a.changed, boot) {
		a.changed = append(a.changed, boot)
	}
}

// Changed returns the boots that have had new tombstones since the last call.
func (a *Archive) Changed() (boots []uint64) {
	boots, a.changed = a.changed, nil
	return boots
}

// Boots returns those that have tombstones, in order.
func (a *Archive) Boots() []uint64 { return slices.Sorted(maps.Keys(a.finished)) }

// Verdict returns a transaction's outcome, which is Unknown if none is held.
func (a *Archive) Verdict(id txn.ID) txn.Verdict {
	if k, ok := a.kept[id]; ok {
		return k.Verdict
	}
	return a.retained.get(id)
}

// Retain holds an outcome until it expires.
func (a *Archive) Retain(id txn.ID, v txn.Verdict, now time.Duration) { a.retained.put(id, v, now) }

// Expire drops the outcomes that were retained before a time.
func (a *Archive) Expire(before time.Duration) { a.retained.expire(before) }

// Page is the retained outcomes of consecutive IDs.
type Page struct {
	First   txn.ID
	Cells   []byte
	Written time.Duration
}

// Pages yields the retained outcomes, the oldest first.
func (a *Archive) Pages(yield func(Page) bool) {
	for _, p := range a.retained.order {
		if !yield(Page{p.first, p.cells, p.written}) {
			return
		}
	}
}

// AddPage takes back what Pages gave.
func (a *Archive) AddPage(p Page) {
	a.retained.add(&page{pageOf(p.First), slices.Clone(p.Cells), p.Written})
}

// Keep holds an outcome until it is released.
func (a *Archive) Keep(id txn.ID, k Kept) {
	if a.kept == nil {
		a.kept = make(map[txn.ID]Kept)
	}
	a.kept[id] = k
}

// Release drops the outcomes that were kept for a log.
func (a *Archive) Release(log uint64) {
	maps.DeleteFunc(a.kept, func(_ txn.ID, k Kept) bool { return k.Log == log })
}

// KeptCount returns how many outcomes are kept.
func (a *Archive) KeptCount() int { return len(a.kept) }

// AllKept yields the kept outcomes, in order.
func (a *Archive) AllKept(yield func(txn.ID, Kept) bool) {
	for _, id := range slices.SortedFunc(maps.Keys(a.kept), txn.ID.Compare) {
		if !yield(id, a.kept[id]) {
			return
		}
	}
}
