package query

import (
	"slices"
	"testing"
	"time"

	"github.com/nbac/nbac/internal/protocol/roster"
	"github.com/nbac/nbac/internal/protocol/txn"
)

func member(name string) txn.Member {
	return txn.Member{Name: name, Log: uint64(name[0]), Boot: uint64(name[0]), Starts: 1}
}

// asked returns a's question to b and c, which are up.
func asked() (*roster.Roster, *Query[int]) {
	r, s := roster.New(roster.Config{Self: member("a"), Seats: 3}), New[int](0)
	q := s.Open("a", 0, time.Second)
	for _, name := range []string{"a", "b", "c", "b"} {
		r.Set(roster.Peer{Member: member(name)}, 0)
		q.Add(member(name))
	}
	return &r, q
}

func TestEachAnswerCountsOnce(t *testing.T) {
	_, q := asked()
	heardUnasked := q.Heard(member("a")) || q.Heard(member("z"))
	if heardUnasked || !q.Heard(member("b")) || q.Heard(member("b")) {
		t.Error("only b's first answer was awaited")
	}
	q.Add(member("b"))
	if !slices.Equal(q.Silent(), []string{"c"}) {
		t.Errorf("%q are silent, want c", q.Silent())
	}
}

func TestOnlyTheLivingAreAskedAgain(t *testing.T) {
	r, q := asked()
	first := q.Due(&r.Heartbeats)
	r.Beat('c')
	if second := q.Due(&r.Heartbeats); !slices.Equal(first, []uint64{'b', 'c'}) || !slices.Equal(second, []uint64{'c'}) {
		t.Errorf("it asked %c and then %c", first, second)
	}
}

func TestHopeEndsWithTheDeadlineOrTheLastWhoIsUp(t *testing.T) {
	r, q := asked()
	q.Heard(member("b"))
	if !q.Hopeful(r, 0) || q.Hopeful(r, time.Second) {
		t.Error("want hope until the deadline")
	}
	r.Set(roster.Peer{Member: member("c"), Suspected: true}, 0)
	if q.Hopeful(r, 0) {
		t.Error("it waits for a suspect")
	}
}

func TestAClosedQuestionIsNotFound(t *testing.T) {
	s := New[int](7)
	first, second := s.Open("a", 1, 0), s.Open("a", 2, 0)
	s.Close(first.Request)
	findsClosed := s.Find(first.Request) != nil || s.Find(7) != nil
	if findsClosed || s.Find(second.Request) != second || len(s.All()) != 1 {
		t.Errorf("it holds %v", s.All())
	}
}
