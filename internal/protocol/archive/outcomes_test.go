package archive

import (
	"math/rand/v2"
	"testing"
	"time"

	"github.com/nbac/nbac/internal/protocol/txn"
)

var yes = txn.Verdict{Outcome: txn.Committed}

func at(boot, seq uint64) txn.ID { return txn.ID{Boot: boot, Seq: seq} }

func TestOutcomesMatchANaiveMap(t *testing.T) {
	rng := rand.New(rand.NewPCG(1, 0))
	var o outcomes
	naive := make(map[txn.ID]txn.Verdict)
	put := func(id txn.ID, v txn.Verdict) {
		o.put(id, v, 0)
		naive[id] = v
	}
	for seq := range uint64(pageIDs) {
		put(at(1, pageIDs+seq), yes)
	}
	if size := len(o.order[0].cells); size != 1 {
		t.Errorf("a page of commits takes %d bytes, want 1", size)
	}
	for range 2000 {
		v := yes
		if cause := txn.Cause(rng.IntN(int(txn.LastCause) + 1)); cause != 0 {
			v = txn.Verdict{Outcome: txn.Aborted, Cause: cause}
		}
		put(at(rng.Uint64N(2), rng.Uint64N(3*pageIDs)), v)
	}
	for i := range uint64(3 * 4 * pageIDs) {
		if id := at(i%3, i/3); o.get(id) != naive[id] {
			t.Fatalf("%v is %+v, want %+v", id, o.get(id), naive[id])
		}
	}
}

func TestOutcomesAreBounded(t *testing.T) {
	var o outcomes
	for i := range uint64(maxPages + 1) {
		o.put(at(i, 1), yes, time.Duration(i))
	}
	if o.get(at(0, 1)).Outcome != txn.Unknown || o.get(at(1, 1)) != yes {
		t.Error("the oldest page, and only that, should have made room")
	}
	o.expire(maxPages)
	if len(o.pages) != 1 || o.get(at(maxPages, 1)) != yes {
		t.Errorf("%d pages are left, want only the newest", len(o.pages))
	}
}
