package gossip

import (
	"fmt"
	"net/netip"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/hashicorp/memberlist"

	"github.com/nbac/nbac/internal/liveness"
	"github.com/nbac/nbac/internal/network/greet"
)

func profileFor(name string, id uint64) profile {
	at := netip.MustParseAddrPort("127.0.0.1:1")
	return profile{Member: Member{Name: name, Addr: at.String(), Boot: id, Card: "card"}, at: at, serial: 1}
}

// readCard takes the length of a card for its boot, less any padding.
func readCard(card string) (uint64, bool) { return uint64(len(strings.TrimRight(card, " "))), true }

// story runs a directory on a clock of its own.
type story struct {
	directory
	now   time.Duration
	asked int
}

func newStory() *story {
	return &story{directory: newDirectory(profile{Member: Member{Name: "self", Boot: 1, Card: "card"}}, readCard, probeInterval)}
}

// pass returns the changes in so many intervals, during which the given boots answer.
func (s *story) pass(steps int, answering ...profile) (changes []Member) {
	for range steps {
		s.now += probeInterval
		r := s.review(s.now)
		s.asked += len(r.notices)
		for _, item := range r.news {
			if item.holder != nil {
				changes = append(changes, *item.holder)
			}
		}
		for _, p := range answering {
			if slices.Contains(r.notices, p) {
				s.report(p, liveness.Spoke, s.now)
			}
		}
	}
	return changes
}

// meet has a boot listed, and answer.
func (s *story) meet(p profile) []Member {
	s.report(p, liveness.Listed, s.now)
	return s.pass(2, p)
}

func TestBootThatAnswersIsNotBuriedButRejoined(t *testing.T) {
	s, a := newStory(), profileFor("a", 2)
	s.meet(a)
	s.report(a, liveness.Unlisted, s.now)
	if got := s.pass(100, a); len(got) > 0 || len(s.strays(s.now)) != 1 {
		t.Errorf("the changes are %+v, and the strays %v", got, s.strays(s.now))
	}
	if got := s.pass(100); len(got) != 1 || got[0].Alive {
		t.Errorf("once it is silent, the changes are %+v", got)
	}
}

func TestDeathNoticeIsCheckedAndThenHolds(t *testing.T) {
	s, a := newStory(), profileFor("a", 2)
	s.meet(a)
	s.hearOfDeath(a.Member, s.now)
	if len(s.pass(10, a)) > 0 {
		t.Error("a member that answers was given up")
	}
	s.hearOfDeath(a.Member, s.now)
	if got := s.pass(liveness.MaxAsks + 1); len(got) != 1 || got[0].Alive {
		t.Errorf("for one that is silent, the changes are %+v", got)
	}
	if got := s.pass(1000); len(got) > 0 {
		t.Errorf("while memberlist goes on listing it, the changes are %+v", got)
	}
}

func TestLateNewsDoesNotReviveAClosedBoot(t *testing.T) {
	s, a := newStory(), profileFor("a", 2)
	last := a
	last.closed, last.serial = true, 2
	s.report(last, liveness.Spoke, s.now)
	for _, wait := range []int{1, 1000} { // before it is forgotten, and after
		s.pass(wait)
		s.report(a, liveness.Listed, s.now)
		if len(s.pass(100)) > 0 {
			t.Error("it came back")
		}
		s.report(a, liveness.Unlisted, s.now)
	}
}

func TestNothingRemainsOfEphemeralMembers(t *testing.T) {
	s := newStory()
	for i := range uint64(10_000) {
		p := profileFor(fmt.Sprint(i), i+2)
		p.Ephemeral = true
		changes := s.meet(p)
		if i%2 == 0 {
			p.closed, p.serial = true, 2
			s.report(p, liveness.Spoke, s.now)
			changes = append(changes, s.pass(1)...)
		}
		s.report(p, liveness.Unlisted, s.now)
		changes = append(changes, s.pass(liveness.MaxAsks+1)...)
		if len(changes) != 2 || !changes[0].Alive || changes[1].Alive {
			t.Fatalf("the changes are %+v", changes)
		}
	}
	s.pass(1000)
	if len(s.known) > 0 || s.table.Len() != 1 || len(s.records) != 1 || len(s.members) != 1 {
		t.Errorf("%d boots and %d members remain", len(s.records), len(s.members))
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

func TestDeadBootThatIsStillListedHoldsUpNoJoin(t *testing.T) {
	s, a := newStory(), profileFor("a", 2)
	s.meet(a)
	if !s.joined()[a.at] {
		t.Error("a live boot's address is to be joined again")
	}
	s.hearOfDeath(a.Member, s.now)
	s.pass(liveness.MaxAsks + 1)
	if s.joined()[a.at] {
		t.Error("a silent boot keeps its successor from being joined")
	}
}

func TestThoseLostWithAWitnessAreAskedWhenItIsBack(t *testing.T) {
	s, witness, early, sibling := newStory(), profileFor("w", 2), profileFor("early", 3), profileFor("sibling", 4)
	early.Ephemeral, sibling.Ephemeral = true, true
	for _, lost := range [][]profile{{early}, {sibling, witness}} {
		for _, p := range lost {
			s.meet(p)
			s.hearOfDeath(p.Member, s.now)
		}
		s.pass(2 * cutIntervals)
	}
	s.asked = 0
	s.report(witness, liveness.Spoke, s.now)
	s.pass(2, sibling)
	s.pass(1)
	if !s.members["sibling"].Alive || s.asked != 1 {
		t.Errorf("after %d questions the members are %+v", s.asked, s.members)
	}
}

func TestWatchingCostsLittleUntilAnAlert(t *testing.T) {
	s, a := newStory(), profileFor("a", 2)
	s.meet(a)
	s.watched.boots = []liveness.Boot{s.bootOf(a)}
	s.asked = 0
	for answers := range uint64(10 * watchChecks) {
		s.check(answers+1, s.now)
		s.pass(5, a)
	}
	if s.asked != 10 {
		t.Errorf("it was asked %d times", s.asked)
	}
	s.hearAlert(s.now)
	if got := s.pass(liveness.MaxAsks + 1); len(got) != 1 || got[0].Alive {
		t.Errorf("after an alert that it does not answer, the changes are %+v", got)
	}
}

func TestUnansweredDatagramsAreACutOrABlock(t *testing.T) {
	for _, linked := range []bool{false, true} {
		s, a := newStory(), profileFor("a", 2)
		s.meet(a)
		for range pollChecks + blockedChecks {
			if linked {
				s.table.Report(s.bootOf(a), liveness.LinkHeard, s.now)
			}
			s.check(0, s.now)
			s.pass(5)
		}
		if blocked := s.health.ignored >= blockedChecks; blocked != linked || s.members["a"].Alive != linked {
			t.Errorf("linked: %t; blocked: %t; the member is %+v", linked, blocked, s.members["a"])
		}
	}
}
