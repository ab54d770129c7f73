package roster

import (
	"fmt"
	"slices"
	"testing"
	"time"

	"github.com/nbac/nbac/failsignal"
	"github.com/nbac/nbac/internal/protocol/txn"
)

const grace, memory = time.Second, time.Minute

func durable(name string) Peer {
	return Peer{Member: txn.Member{Name: name, Log: uint64(name[0]), Boot: uint64(name[0]), Starts: 1}, Wire: 2}
}

func replica(log uint64) Peer {
	return Peer{Member: txn.Member{Name: fmt.Sprint("r", log), Log: log, Boot: log}, Wire: 2, Offers: Offering(Serves("db"), Adopts("db"))}
}

func (p Peer) down() Peer { p.Suspected = true; return p }
func (p Peer) left() Peer { p.Leaving, p.Left = true, true; return p }

// of returns a's roster after some news.
func of(news ...Peer) *Roster {
	r := New(Config{Self: durable("a").Member, Seats: 3, Grace: grace, Memory: memory})
	for _, p := range news {
		r.Set(p, 0)
	}
	return &r
}

func (r *Roster) witnesses() (names string) {
	for p := range r.Witnesses {
		names += p.Name
	}
	return names
}

func TestOneThatHasLeftGivesWayToANewcomer(t *testing.T) {
	r := of(durable("b"), durable("c").left())
	if known, live := r.Deciders(); known != 3 || live != 2 || len(r.Surplus()) > 0 {
		t.Errorf("%d are known and %d up, want c to fill the third seat", known, live)
	}
	r.Set(durable("w").down(), 0)
	if got, surplus := r.witnesses(), r.Surplus(); got != "bwc" || len(surplus) != 1 || len(r.Surplus()) > 0 {
		t.Errorf("the witnesses are %q, and %v are surplus", got, surplus)
	}
}

func TestFailure(t *testing.T) {
	b := durable("b")
	restarted, replaced := b, b
	restarted.Boot, restarted.Starts, replaced.Log = 7, 2, 7
	for name, c := range map[string]struct {
		*Roster
		want failsignal.Cause
	}{
		"not met":                  {of(), 0},
		"up":                       {of(b), 0},
		"down":                     {of(b, b.down()), failsignal.Suspected},
		"left":                     {of(b, b.left()), failsignal.Suspected},
		"restarted":                {of(b, restarted), failsignal.Restarted},
		"replaced":                 {of(b, replaced), failsignal.Restarted},
		"replaced, and stale news": {of(b, replaced, b.down()), failsignal.Restarted},
	} {
		if got := c.Failure(b.Member); got != c.want {
			t.Errorf("%s: %v, want %v", name, got, c.want)
		}
	}
}

func TestAReplicaIsNoWitnessAndFades(t *testing.T) {
	dead := replica(1001)
	r := of(durable("b"), dead, replica(1002), dead.down())
	if r.witnesses() != "b" || len(r.Remembered()) != 1 || !slices.Equal(r.Adopters("db", dead.Log, false), []uint64{1002}) {
		t.Errorf("the witnesses are %q, and the adopters %v", r.witnesses(), r.Adopters("db", dead.Log, false))
	}
	if lost, next := r.Tend(grace - 1); len(lost) > 0 || next != grace {
		t.Errorf("%v are lost within their grace", lost)
	}
	if lost, _ := r.Tend(grace); len(lost) != 1 || len(r.Listed()) != 2 || r.Failure(dead.Member) != failsignal.Suspected {
		t.Errorf("%v are lost, and %v listed", lost, r.Listed())
	}
	r.Tend(grace + memory)
	if len(r.entries) != 2 || len(r.logs) != 2 {
		t.Errorf("%d entries are left", len(r.entries))
	}
}

func TestAReplicaThatNeverAppearsIsSuspected(t *testing.T) {
	r, dead, living := of(), replica(1001), replica(1002)
	r.Expect(dead.Member)
	r.Expect(living.Member)
	r.Set(living, 0)
	if r.Failure(dead.Member) != 0 {
		t.Error("it had no time to appear")
	}
	r.Tend(grace)
	if r.Failure(dead.Member) != failsignal.Suspected || r.Failure(living.Member) != 0 {
		t.Error("want only the dead one suspected")
	}
}

func TestAFullRosterDropsThoseThatHaveGone(t *testing.T) {
	r := of(durable("b"))
	for log := range uint64(Max + 100) {
		r.Set(replica(1000+log).left(), 0)
	}
	r.Set(durable("c"), 0)
	if got := r.witnesses(); len(r.entries) != Max || got != "bc" && got != "cb" {
		t.Errorf("it has %d entries, and the witnesses %q", len(r.entries), got)
	}
}

func TestOffersDenyNothingAndClaimLittle(t *testing.T) {
	var list []Offer
	for i := range 64 {
		list = append(list, Serves(fmt.Sprint("db", i)))
	}
	s, claimed := Offering(list...), 0
	if slices.ContainsFunc(list, func(o Offer) bool { return !s.Has(o) }) || Offering().Has(list[0]) {
		t.Error("it is wrong about its own entries")
	}
	for i := range 200_000 {
		if s.Has(Adopts(fmt.Sprint("db", i))) {
			claimed++
		}
	}
	if claimed > 1 {
		t.Errorf("it claims %d of 200,000 that are not there", claimed)
	}
}

func TestOffersOfWireVersion2(t *testing.T) {
	const pinned = "908242010004023000016042028040688410008181000040"
	if got := fmt.Sprintf("%x", Offering(Serves("stock"), Adopts("stock"))); got != pinned {
		t.Errorf("the encoding has changed to %s", got)
	}
}

func TestAReplicaIsWatchedByItsFirstAdopter(t *testing.T) {
	below, above, far := replica('a'-1), replica('a'+1), replica(1001)
	for want, r := range map[uint64]*Roster{
		below.Log: of(above, below, far),
		far.Log:   of(above, below, far, below.down()),
		0:         of(durable("b"), above, above.down()),
	} {
		got, ok := r.Predecessor("db")
		notFirst := ok && r.Adopters("db", got, true)[0] != r.cfg.Self.Log
		if got != want || ok != (want != 0) || notFirst {
			t.Errorf("the predecessor is %d, want %d", got, want)
		}
	}
}
