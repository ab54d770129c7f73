package liveness

import (
	"fmt"
	"slices"
	"testing"
	"time"
)

const interval = 200 * time.Millisecond

// story runs a table on a clock of its own.
type story struct {
	*Table
	now        time.Duration
	asked      int
	duplicates [][2]Boot
}

func newStory() *story {
	return &story{Table: New(Config{Self: Boot{Name: "self", ID: 1}, Interval: interval})}
}

func (s *story) tell(b Boot, all ...Evidence) {
	for _, e := range all {
		s.Report(b, e, s.now)
	}
}

// pass lets so many intervals go by, during which the given boots answer.
func (s *story) pass(intervals int, answering ...Boot) {
	for range intervals {
		work := s.Advance(s.now)
		s.asked += len(work.Ask)
		s.duplicates = append(s.duplicates, work.Duplicates...)
		for _, b := range work.Ask {
			if slices.Contains(answering, b) {
				s.tell(b, Spoke)
			}
		}
		s.now += interval
	}
}

func (s *story) want(t *testing.T, b Boot, want State) {
	t.Helper()
	if got := s.Standing(b).State; got != want {
		t.Fatalf("%v is %v, want %v", b, got, want)
	}
}

var a, a2 = Boot{Name: "a", ID: 2}, Boot{Name: "a", ID: 3}

func TestOnlyABootsOwnWordLeadsToTrust(t *testing.T) {
	for state := range states {
		for evidence := range kinds {
			own := evidence == Spoke || evidence == LinkHeard
			allowed := own && state != Left || state == Unknown && evidence == Vouched
			if !state.Trusted() && transitions[state][evidence].Trusted() && !allowed {
				t.Errorf("a boot that is %v is trusted once %v", state, evidence)
			}
		}
	}
}

func TestABootThatAnswersOutlivesGossipsWord(t *testing.T) {
	s := newStory()
	s.tell(a, Listed, Spoke, Unlisted)
	for range 100 {
		s.pass(1, a)
		s.want(t, a, Alive)
	}
	s.pass(recheckIntervals + MaxAsks + 2)
	s.want(t, a, Dead)
}

func TestAStallIsNotHeldAgainstAPeer(t *testing.T) {
	s := newStory()
	s.tell(a, Listed, Spoke, Questioned)
	for range MaxAsks {
		s.pass(1)
		s.now += time.Hour
		s.want(t, a, Doubted)
	}
	s.pass(1)
	s.want(t, a, Dead)
}

func TestAStaleListingCostsAFewQuestions(t *testing.T) {
	s := newStory()
	s.tell(a, Listed)
	s.pass(2*MaxAsks + 1)
	s.want(t, a, Sought)
	s.pass(retryIntervals)
	s.want(t, a, Dead)
	if s.asked != MaxAsks {
		t.Errorf("it was asked %d times", s.asked)
	}
	s.pass(retryIntervals, a) // It was only cut off, and gossip never noticed.
	s.want(t, a, Alive)
}

func TestADatagramDoesNotOverruleAFailingLink(t *testing.T) {
	s := newStory()
	s.tell(a, Listed, LinkHeard)
	for range 3 {
		s.tell(a, LinkFailed, Spoke)
		s.pass(linkIntervals-1, a)
		s.want(t, a, Unreachable)
	}
	s.pass(2, a)
	s.want(t, a, Alive)
}

func TestARestartIsToldFromADuplicateName(t *testing.T) {
	for _, duplicate := range []bool{false, true} {
		s := newStory()
		s.tell(a, Listed, Spoke)
		s.tell(a2, Listed, Spoke)
		holder, answering := a2, []Boot{a2}
		if duplicate {
			holder, answering = a, []Boot{a, a2}
		}
		s.pass(contestIntervals+1, answering...)
		if s.Boots("a", false)[0] != holder || (len(s.duplicates) > 0) != duplicate {
			t.Errorf("duplicate: %t; the boots are %v, and the duplicates %v", duplicate, s.Boots("a", false), s.duplicates)
		}
	}
}

func TestAFullTableGivesUpTheDeadAndNeverTheLiving(t *testing.T) {
	s := newStory()
	s.tell(a, Closed)
	for i := range MaxBoots {
		s.tell(Boot{Name: fmt.Sprint(i)}, Spoke)
	}
	s.want(t, a, Unknown)
	s.want(t, Boot{Name: "0"}, Alive)
	s.want(t, Boot{Name: fmt.Sprint(MaxBoots - 2)}, Alive)
	s.want(t, Boot{Name: fmt.Sprint(MaxBoots - 1)}, Unknown)
	s.pass(MaxBoots/4 + 2*memoryIntervals)
	if s.Len() != 1 || len(s.names) != 1 {
		t.Errorf("%d boots and %d names remain", s.Len(), len(s.names))
	}
}
