package protocol

import (
	"testing"
	"time"

	"github.com/nbac/nbac/internal/protocol/roster"
)

func TestASiblingIsDisownedOnlyWhileAMajorityIsHeard(t *testing.T) {
	// Each entry names the witnesses that are heard in one round.
	for name, c := range map[string]struct {
		rounds []string
		want   int // the round at whose end the sibling is disowned, or 0
	}{
		"a majority":          {[]string{"cd", "de", "cde", "ce"}, 4},
		"a minority":          {[]string{"c", "d", "e", "c", "d", "e"}, 0},
		"a cut that heals":    {[]string{"", "", "", "cde", "cde", "cde", "cde"}, 7},
		"a cut in the middle": {[]string{"cd", "cd", "cd", "", "cd", "cd", "cd"}, 0},
	} {
		self := Member{Name: "self", Log: 1, Boot: 1}
		members := roster.New(roster.Config{Self: self, Seats: 3})
		for _, witness := range "cde" {
			members.Set(peer(string(witness)), 0)
		}
		var d disowner
		d.suspect(Peer{Member: Member{Name: "sibling", Log: 2, Boot: 2}}, disownRounds, 0)
		d.advance(&members, self, 0, time.Second)
		got := 0
		for i, heard := range c.rounds {
			for _, witness := range heard {
				members.Beat(uint64(witness))
			}
			lost, _ := d.advance(&members, self, d.next(), time.Second)
			if len(lost) > 0 {
				got = i + 1
			}
		}
		if got != c.want {
			t.Errorf("%s: disowned after round %d, want %d", name, got, c.want)
		}
	}
}
