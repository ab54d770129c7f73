// Package archive is what a node remembers of finished transactions.
//
// Invariant: a tombstone is never removed, and an outcome is either the
// decision or absent. A retained outcome expires, and a kept one does not.
package archive

import (
	"maps"
	"math"
	"slices"
	"time"

	"github.com/nbac/nbac/internal/protocol/txn"
)

// Archive holds tombstones and outcomes. The zero Archive is empty.
type Archive struct {
	finished map[uint64]txn.Runs // by boot
	news     map[uint64]txn.Runs // those of them that TakeNews has not given
	shelves  [2]outcomes
	kept     map[txn.ID]Kept
	forGood  map[txn.ID]txn.Verdict // kept, and never released
}

// Shelf says how long an outcome is retained. Each has a bound of its own.
type Shelf uint8

// The shelves. The numbers are part of the log and wire formats.
const (
	Usual   Shelf = iota
	Adopted       // ended by an adopter's report, which may be the wrong database's
)

// Kept is an outcome that does not expire: an evicted node's database may
// still hold the branch, or the outcome was forced and may be contradicted.
type Kept struct {
	Verdict txn.Verdict
	Logs    []uint64 // evicted, and not released; 0 stands for all of them
}

// ForGood stands in the place of a log for an outcome that nothing releases. Only
// the ID of its transaction is known, so nobody can tell when that is finished.
const ForGood = math.MaxUint64

// Finished reports whether a transaction has a tombstone.
func (a *Archive) Finished(id txn.ID) bool { return a.finished[id.Boot].Has(id.Seq) }

// Floor returns a boot's tombstones, which are valid until it gets another.
func (a *Archive) Floor(boot uint64) txn.Runs { return a.finished[boot] }

// Bury adds tombstones, and reports whether any is new.
func (a *Archive) Bury(boot uint64, runs ...txn.Run) (news bool) {
	if a.finished == nil {
		a.finished = make(map[uint64]txn.Runs)
		a.news = make(map[uint64]txn.Runs)
	}
	all := a.finished[boot]
	if !slices.ContainsFunc(runs, func(r txn.Run) bool { return !all.Covers(r) }) {
		return false
	}
	a.finished[boot] = merged(all, runs)
	a.news[boot] = merged(a.news[boot], runs)
	return true
}

func merged(s, more txn.Runs) txn.Runs {
	if len(more) > 64 { // one pass is cheaper than making room for each
		return s.Union(more)
	}
	for _, r := range more {
		s = s.AddRun(r)
	}
	return s
}

// TakeNews yields, by boot, the tombstones that have come since the last call.
func (a *Archive) TakeNews(yield func(uint64, txn.Runs) bool) {
	for _, boot := range slices.Sorted(maps.Keys(a.news)) {
		runs := a.news[boot]
		delete(a.news, boot)
		if !yield(boot, runs) {
			return
		}
	}
}

// DropNews is TakeNews for one who has no use for them.
func (a *Archive) DropNews() { a.news = make(map[uint64]txn.Runs) }

// Boots returns those that have tombstones, in order.
func (a *Archive) Boots() []uint64 { return slices.Sorted(maps.Keys(a.finished)) }

// Verdict returns a transaction's outcome, which is Unknown if none is held.
func (a *Archive) Verdict(id txn.ID) txn.Verdict {
	if k, ok := a.kept[id]; ok {
		return k.Verdict
	}
	if v, ok := a.forGood[id]; ok {
		return v
	}
	v := a.shelves[Usual].get(id)
	if v.Outcome.Final() {
		return v
	}
	return a.shelves[Adopted].get(id)
}

// Retain holds an outcome until it expires.
func (a *Archive) Retain(s Shelf, id txn.ID, v txn.Verdict, now time.Duration) {
	a.shelves[s].put(id, v, now)
}

// Expire drops the outcomes that were retained before a time.
func (a *Archive) Expire(s Shelf, before time.Duration) { a.shelves[s].expire(before) }

// Page is the retained outcomes of consecutive IDs.
type Page struct {
	Shelf   Shelf
	First   txn.ID
	Cells   []byte // 1 or PageBytes
	Written time.Duration
}

// Pages yields the retained outcomes. Their cells are valid until the next change.
func (a *Archive) Pages(yield func(Page) bool) {
	for s := range a.shelves {
		for _, p := range a.shelves[s].order {
			if !yield(Page{Shelf(s), p.first, p.cells, p.written}) {
				return
			}
		}
	}
}

// Merge takes what any archive's Pages gave, and reports whether it held news.
func (a *Archive) Merge(p Page) bool {
	return a.shelves[p.Shelf].merge(page{pageOf(p.First), p.Cells, p.Written})
}

// Keep holds an outcome until a log is released, or for good if it was forced.
// It reports whether that is news.
func (a *Archive) Keep(id txn.ID, v txn.Verdict, log uint64) bool {
	if a.kept == nil {
		a.kept = make(map[txn.ID]Kept)
		a.forGood = make(map[txn.ID]txn.Verdict)
	}
	if log == ForGood {
		_, held := a.forGood[id]
		if !held {
			a.forGood[id] = v
		}
		return !held
	}
	k, ok := a.kept[id]
	if slices.Contains(k.Logs, log) {
		return false
	}
	if !ok || v.Cause == txn.Forced && v.Outcome == k.Verdict.Outcome {
		k.Verdict = v
	}
	a.kept[id] = Kept{k.Verdict, append(k.Logs, log)}
	return true
}

// Release drops the outcomes that were kept for a log and for no other.
func (a *Archive) Release(log uint64) {
	for id, k := range a.kept {
		if k.Verdict.Cause == txn.Forced {
			continue
		}
		k.Logs = slices.DeleteFunc(k.Logs, func(l uint64) bool { return l == log })
		a.kept[id] = k
		if len(k.Logs) == 0 {
			delete(a.kept, id)
		}
	}
}

// KeptForGoodCount returns how many outcomes are kept ForGood.
func (a *Archive) KeptForGoodCount() int { return len(a.forGood) }

// KeptCount returns how many are kept because of an operator's act.
func (a *Archive) KeptCount() int { return len(a.kept) }

// AllKept yields the kept outcomes, in order.
func (a *Archive) AllKept(yield func(txn.ID, Kept) bool) {
	for _, id := range slices.SortedFunc(maps.Keys(a.kept), txn.ID.Compare) {
		if !yield(id, a.kept[id]) {
			return
		}
	}
	for _, id := range slices.SortedFunc(maps.Keys(a.forGood), txn.ID.Compare) {
		if !yield(id, Kept{a.forGood[id], []uint64{ForGood}}) {
			return
		}
	}
}
