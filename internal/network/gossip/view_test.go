package gossip

import (
	"fmt"
	"net/netip"
	"strings"
	"testing"
	"time"

	"github.com/hashicorp/memberlist"

	"github.com/nbac/nbac/internal/network/greet"
)

func profileFor(name string, id uint64) profile {
	at := netip.MustParseAddrPort("127.0.0.1:1")
	return profile{Member: Member{Name: name, Addr: at.String(), Boot: id, Card: "card"}, at: at, serial: 1}
}

// story runs a view on a clock of its own.
type story struct {
	view
	now time.Time
}

func newStory() *story {
	return &story{newView(Member{Name: "self", Boot: 1}, probeInterval), time.Now()}
}

// pass returns the changes in so many half intervals, during which the given boots answer.
func (s *story) pass(steps int, answering ...profile) (changes []Member) {
	for range steps {
		s.now = s.now.Add(probeInterval / 2)
		r := s.review(s.now)
		changes = append(changes, r.changes...)
		for _, asked := range r.ask {
			for _, p := range answering {
				if p.Boot == asked.Boot {
					s.hear(p, s.now)
				}
			}
		}
	}
	return changes
}

func TestBootThatAnswersIsNotBuriedButRejoined(t *testing.T) {
	s, a := newStory(), profileFor("a", 2)
	s.list(a, true)
	s.pass(1)
	s.list(a, false)
	if got := s.pass(100, a); len(got) > 0 || len(s.strays()) != 1 {
		t.Errorf("the changes are %+v, and the strays %v", got, s.strays())
	}
	if got := s.pass(100); len(got) != 1 || got[0].Alive {
		t.Errorf("once it is silent, the changes are %+v", got)
	}
}

func TestObituaryIsCheckedAndLapses(t *testing.T) {
	s, a := newStory(), profileFor("a", 2)
	s.list(a, true)
	s.pass(1)
	if s.doubt(a.Member); len(s.pass(10, a)) > 0 {
		t.Error("a member that answers was buried")
	}
	s.doubt(a.Member)
	if got := s.pass(maxAsks + 1); len(got) != 1 || got[0].Alive {
		t.Errorf("for one that is silent, the changes are %+v", got)
	}
	if got := s.pass(2 * obituaryProbes); len(got) != 1 || !got[0].Alive {
		t.Errorf("while memberlist goes on listing it, the changes are %+v", got)
	}
}

func TestLateNewsDoesNotReviveAClosedBoot(t *testing.T) {
	s, a := newStory(), profileFor("a", 2)
	last := a
	last.closed, last.serial = true, 2
	s.hear(last, s.now)
	s.pass(1)
	if s.list(a, true); len(s.pass(100)) > 0 {
		t.Error("it came back")
	}
}

func TestInquiriesAreRationed(t *testing.T) {
	s := newStory()
	for i := range uint64(1000) {
		s.list(profileFor(fmt.Sprint(i), i+2), true)
		s.pass(1)
	}
	for i := range uint64(1000) {
		s.list(profileFor(fmt.Sprint(i), i+2), false)
	}
	if r := s.review(s.now); len(r.ask) != int(s.inquiries.Burst) || len(r.ask)+len(r.changes) != 1000 {
		t.Errorf("%d are asked, and %d buried on memberlist's word", len(r.ask), len(r.changes))
	}
}

func TestNothingRemainsOfEphemeralMembers(t *testing.T) {
	s := newStory()
	for i := range uint64(10_000) {
		p := profileFor(fmt.Sprint(i), i+2)
		p.Ephemeral = true
		s.list(p, true)
		changes := s.pass(1)
		if i%2 == 0 {
			p.closed, p.serial = true, 2
			s.hear(p, s.now)
			changes = append(changes, s.pass(1)...)
		}
		s.list(p, false)
		if changes = append(changes, s.pass(maxAsks+1)...); len(changes) != 2 || !changes[0].Alive || changes[1].Alive {
			t.Fatalf("the changes are %+v", changes)
		}
	}
	s.pass(2 * obituaryProbes)
	if len(s.boots)+len(s.listedAt)+len(s.doubted)+len(s.contests)+len(s.known) > 0 || len(s.members) != 1 {
		t.Errorf("%d boots and %d members remain", len(s.boots), len(s.members))
	}
}

func TestLargestProfileFitsAndVersion1OverlooksIt(t *testing.T) {
	p := profileFor(strings.Repeat("n", greet.MaxName), 2)
	p.Ephemeral, p.closed = true, true
	for _, size := range []int{1, MaxCard - len(p.Addr), MaxCard} {
		p.Card = strings.Repeat("1", size)
		got, asked, ok := parseProfileNotice(profileNotice(p, 7)[1:])
		if meta := p.meta(); !ok || got != p || asked != 7 || len(meta) > memberlist.MetaMaxSize || greet.CheckAddr(string(meta)) == nil {
			t.Errorf("with a card of %d bytes, %d bytes of metadata are read as %+v", size, len(meta), got)
		}
	}
}

func FuzzNotice(f *testing.F) {
	f.Add(profileNotice(profileFor("a", 2), 3)[1:])
	f.Fuzz(func(t *testing.T, body []byte) {
		if p, _, ok := parseProfileNotice(body); ok && (p.Name == "" || greet.CheckAddr(p.Addr) != nil) {
			t.Errorf("%q is read as %+v", body, p)
		}
	})
}

func TestEachStrangerIsIntroducedOnce(t *testing.T) {
	v, now := newView(Member{Name: "self", Boot: 1}, probeInterval), time.Now()
	v.list(profile{Member: Member{Name: "listed", Boot: 2, Card: "card"}}, true)
	v.hear(profile{Member: Member{Name: "heard", Boot: 3, Card: "card"}}, now)
	if got := v.audience(true); len(got) != 1 || got[0].Name != "listed" {
		t.Errorf("the strangers are %+v", got)
	}
	if again, all := v.audience(true), v.audience(false); len(again) != 0 || len(all) != 2 {
		t.Errorf("then %d of %d are strangers", len(again), len(all))
	}
	if got := v.review(now).again; !got.Equal(now.Add(recheckProbes * probeInterval)) {
		t.Errorf("the view wants to wake after %v, with nothing to do before its recheck", got.Sub(now))
	}
}

func TestDeadBootThatIsStillListedHoldsUpNoJoin(t *testing.T) {
	s, a := newStory(), profileFor("a", 2)
	s.list(a, true)
	if s.pass(1); !s.joined(a.at) {
		t.Error("a live boot's address is to be joined again")
	}
	s.doubt(a.Member)
	if s.pass(maxAsks + 1); s.joined(a.at) {
		t.Error("a silent boot keeps its successor from being joined")
	}
}
