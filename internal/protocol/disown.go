package protocol

import (
	"slices"
	"time"

	"github.com/nbac/nbac/internal/protocol/quiescent"
	"github.com/nbac/nbac/internal/protocol/roster"
)

const (
	// disownRounds is how many rounds in a row a sibling has to stay suspected
	// while this node hears from a majority of the members with a disk.
	disownRounds = 4
	// maxDisownRounds is when a node that finds no majority gives up. By then
	// the database has ended the work itself, or another sibling has.
	maxDisownRounds = 120
)

// disowner decides when a suspected stateless sibling's unprepared work is ended.
//
// To a node that is cut off, every sibling looks dead, and it may still reach
// their database. So a suspicion counts only for as long as the node keeps
// hearing from a majority of the members with a disk. That has to hold for
// several rounds in a row, since a cut that has just healed has not yet given
// the sibling time to be heard. A mistake costs an abort, and never an outcome.
type disowner struct {
	suspects []suspect
}

// suspect is a sibling whose work may have to be ended.
type suspect struct {
	peer Peer
	// needed is how many good rounds in a row it takes, and good how many there have been.
	needed, good int
	// rounds counts all that have begun.
	rounds int
	// began is the point among heartbeats at which the present round began.
	began quiescent.Mark
	// ends is when the present round does.
	ends time.Duration
}

// suspect starts to count rounds against p, unless that has begun already.
func (d *disowner) suspect(p Peer, rounds int, now time.Duration) {
	counting := slices.ContainsFunc(d.suspects, func(s suspect) bool { return s.peer.Log == p.Log })
	if !counting && len(d.suspects) < roster.Max {
		d.suspects = append(d.suspects, suspect{peer: p, needed: rounds, ends: now})
	}
}

// clear stops counting against a log.
func (d *disowner) clear(log uint64) {
	d.suspects = slices.DeleteFunc(d.suspects, func(s suspect) bool { return s.peer.Log == log })
}

// next returns when advance has something to do.
func (d *disowner) next() time.Duration {
	next := never
	for _, s := range d.suspects {
		next = min(next, s.ends)
	}
	return next
}

// advance ends the rounds that are over, and begins new ones of the given
// length. It returns the siblings to disown. If a round has begun, the network
// has to watch the members with a disk, so that they send heartbeats.
func (d *disowner) advance(members *roster.Roster, self Member, now, length time.Duration) (lost []Peer, watch bool) {
	kept := d.suspects[:0]
	for _, s := range d.suspects {
		if now < s.ends {
			kept = append(kept, s)
			continue
		}
		if s.rounds > 0 && heardMajority(members, self, s.began) {
			s.good++
		} else {
			s.good = 0
		}
		switch {
		case s.good >= s.needed:
			lost = append(lost, s.peer)
		case s.rounds < maxDisownRounds:
			s.rounds++
			s.began = members.Heartbeats.Mark()
			s.ends = now + length
			kept = append(kept, s)
			watch = true
		}
	}
	d.suspects = kept
	return lost, watch
}

// heardMajority reports whether more than half of the members with a disk are
// trusted and have sent a heartbeat since a mark. A node always hears itself.
func heardMajority(members *roster.Roster, self Member, since quiescent.Mark) bool {
	heard := 0
	if !self.Stateless() {
		heard++
	}
	for p := range members.Durable {
		if !p.Suspected && members.Heartbeats.Risen(p.Log, since) {
			heard++
		}
	}
	known, _ := members.Deciders()
	return 2*heard > known
}
