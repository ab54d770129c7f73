package protocol

import (
	"time"

	"github.com/nbac/nbac/internal/protocol/roster"
	"github.com/nbac/nbac/internal/protocol/txn"
)

// peers takes news of other members, from the network, from other members and
// from operators. It keeps the roster, and wakes whatever the news bears on.
type peers struct {
	cfg        *Config
	clock      *clock
	log        *logWriter
	alarms     *alarms
	txs        *table
	roster     *roster.Roster
	evictions  *evictions
	floors     *floors
	inquiries  *inquiries
	rosterSync *rosterSync
	sweepers   *sweepers
	reserver   *reserver
	driver     *driver
	counts     *Counters
	changes    sink[RosterChange]
	watch      sink[uint64]

	disowner disowner
	// tendAt is when to see to the members that have gone.
	tendAt time.Duration
}

// set takes what the network now says of a member.
func (s *peers) set(p Peer) {
	if s.evictions.has(p.Log) {
		return
	}
	p.Addr = txn.Clip(p.Addr, maxAddr)
	c := s.roster.Set(p, s.clock.now)
	if c.Lasting {
		s.log.write(rosterRecord(s.roster, p), soon)
	}
	if c.Replaced.Log != 0 {
		s.onReplaced(c.Replaced)
	}
	s.reserver.onPeer() // Even the start of a drain matters to it.
	if !c.Matters {
		return
	}
	if !p.Suspected {
		// It may have been given up earlier in this very step.
		s.changes.retract(func(c RosterChange) bool { return c.Log == p.Log })
	}
	if !p.Suspected || p.Left {
		s.disowner.clear(p.Log)
	}
	if c.Suspicion {
		s.counts.Suspicions++
		s.suspectSibling(p, disownRounds)
	}
	s.sweepers.onPeer(p, c.Suspicion)
	if !p.Stateless() {
		s.rosterSync.askSoon()
	}
	s.reconsider(p)
}

// onReplaced takes a member whose name has passed to another log.
func (s *peers) onReplaced(old Peer) {
	s.evictions.dropHolder(old.Log)
	// Its successor has been heard, so one round with a majority is enough.
	s.disowner.clear(old.Log)
	s.suspectSibling(old, 1)
	s.floors.tidy()
}

// remember notes how far a member's log has synced. The record waits for
// other writes, or two idle nodes would keep each other's disks busy.
func (s *peers) remember(m Member, synced uint64) {
	p, news := s.roster.Synced(m, synced)
	if news {
		s.log.write(peerRecord(p), lazily)
	}
}

// evict records evictions and releases, and returns the number of the record that makes them durable.
func (s *peers) evict(list []Eviction) uint64 {
	news, record := s.evictions.record(list)
	s.reserver.onPeer()
	for _, e := range news {
		if e.Log == s.cfg.Self.Log {
			s.alarms.halt("%w", ErrEvicted)
		}
		if !e.Released {
			s.changes.add(RosterChange{Log: e.Log, Name: e.Name, Evicted: true})
			s.reconsider(Peer{Member: Member{Name: e.Name}})
			s.rosterSync.askSoon() // Its seat may be empty now.
		}
	}
	return record
}

// onRosterAnswer takes another member's word on who is down, or has left.
func (s *peers) onRosterAnswer(from Member, m *Message) {
	for _, p := range s.rosterSync.onAnswer(from, m) {
		s.reconsider(p)
	}
	s.reserver.onPeer()
}

// reconsider revisits all that involves a member's name, or waits for it to
// adopt, after news of it.
func (s *peers) reconsider(p Peer) {
	s.driver.revisitInvolving(p)
	s.tendAt = s.clock.now
	s.inquiries.hurry()
	s.evictions.hurry()
}

func (s *peers) next() time.Duration { return s.tendAt }

// advance sees to the members that have gone.
func (s *peers) advance() {
	if s.clock.now < s.tendAt {
		return
	}
	lost, next := s.roster.Tend(s.clock.now)
	s.tendAt = next
	for _, p := range lost {
		if p.VersionKnown() {
			// Those who were before this node in the line may have been lost since.
			s.suspectSibling(p, disownRounds)
		} else {
			// It was never seen, so this is the first news of it.
			s.reconsider(p)
		}
	}
	s.disownLost()
	s.tendAt = min(s.tendAt, s.disowner.next())
	for _, p := range s.roster.Surplus() {
		s.evictions.dropHolder(p.Log)
		s.changes.add(RosterChange{Log: p.Log, Name: p.Name})
	}
	s.floors.tidy()
	s.txs.dropViews()
	if len(lost) > 0 {
		s.reserver.onPeer()
	}
}

// suspectSibling starts to count rounds against a stateless member whose
// unprepared work this node would be among the first to end.
func (s *peers) suspectSibling(p Peer, rounds int) {
	if p.Stateless() && !p.Left && s.sweepers.wouldDisown(p) {
		s.disowner.suspect(p, rounds, s.clock.now)
		s.tendAt = s.clock.now
	}
}

// disownLost has the work that lost siblings had not prepared ended. If one is
// only slow, that costs an abort.
func (s *peers) disownLost() {
	lost, watch := s.disowner.advance(s.roster, s.cfg.Self, s.clock.now, s.cfg.Retry)
	if watch {
		for p := range s.roster.Durable {
			s.watch.add(p.Log)
		}
	}
	for _, p := range lost {
		s.sweepers.disown(p)
	}
}
