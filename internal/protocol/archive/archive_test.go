package archive

import (
	"maps"
	"reflect"
	"testing"
	"time"

	"github.com/nbac/nbac/internal/protocol/txn"
)

var (
	one, two  = txn.ID{Boot: 9, Seq: 1}, txn.ID{Boot: 9, Seq: 2}
	committed = txn.Verdict{Outcome: txn.Committed}
)

func TestOnlyNewTombstonesAreNews(t *testing.T) {
	var a Archive
	a.Bury(9, txn.Run{First: 1, Last: 5})
	a.DropNews()
	if a.Bury(9, txn.Run{First: 2, Last: 4}) || !a.Bury(9, txn.Run{First: 7, Last: 7}) {
		t.Error("want news of 7 alone")
	}
	if news := maps.Collect(a.TakeNews); !reflect.DeepEqual(news, map[uint64]txn.Runs{9: {{First: 7, Last: 7}}}) || len(maps.Collect(a.TakeNews)) > 0 {
		t.Errorf("the news is %v", news)
	}
	if !a.Finished(two) || a.Finished(txn.ID{Boot: 9, Seq: 6}) || a.Verdict(two).Outcome != txn.Unknown {
		t.Error("a gap is no tombstone, and a tombstone no outcome")
	}
}

func TestAKeptOutcomeGoesWithTheLastRelease(t *testing.T) {
	var a Archive
	a.Keep(one, committed, 1)
	a.Keep(one, committed, 2)
	a.Keep(two, txn.Abort(txn.Forced, "a", "", "by hand"), 1)
	a.Expire(Usual, time.Hour)
	a.Release(1)
	if a.Verdict(one) != committed {
		t.Error("it went while one log still needs it")
	}
	a.Release(2)
	if a.Verdict(one).Outcome != txn.Unknown || a.Verdict(two).Outcome != txn.Aborted || a.KeptCount() != 1 {
		t.Error("want only the forced one kept")
	}
}

func TestAMemberKeepsBothItsOwnOutcomesAndThoseHandedToIt(t *testing.T) {
	var leaver, recipient Archive
	leaver.Retain(Usual, one, committed, 0)
	leaver.Retain(Adopted, txn.ID{Boot: 8, Seq: 1}, committed, 0)
	recipient.Retain(Usual, two, txn.Abort(txn.Deadline, "", "", ""), 0)
	for p := range leaver.Pages {
		if !recipient.Merge(p) || recipient.Merge(p) {
			t.Errorf("%v is news once", p.First)
		}
	}
	if recipient.Verdict(one) != committed || recipient.Verdict(two).Outcome != txn.Aborted {
		t.Errorf("it holds %v and %v", recipient.Verdict(one), recipient.Verdict(two))
	}
	recipient.Expire(Usual, time.Hour)
	if recipient.Verdict(one).Outcome != txn.Unknown || recipient.Verdict(txn.ID{Boot: 8, Seq: 1}) != committed {
		t.Error("want only the adopted one to outlast the usual retention")
	}
}
