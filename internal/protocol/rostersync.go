package protocol

import (
	"slices"
	"time"

	"github.com/nbac/nbac/internal/protocol/roster"
)

// rosterSync asks other members for what this node has not seen for itself: a
// member that left while it was away, or one that was down when it joined and is
// needed to fill a seat. Their word never overrides what the network says.
type rosterSync struct {
	cfg       *Config
	clock     *clock
	log       *logWriter
	gate      *gate
	roster    *roster.Roster
	evictions *evictions

	// at is when to ask next.
	at time.Duration
	// turn moves on to another member each time that one does not answer.
	turn uint64
	// source is the log that answered last. It is asked again, since another would cost a link.
	source uint64
	// answered has the logs that have answered since the last news of a member,
	// while the roster is incomplete.
	answered []uint64
}

func (s *rosterSync) next() time.Duration { return s.at }

// askSoon has a durable member asked, if any is missing by then.
func (s *rosterSync) askSoon() {
	s.at = min(s.at, s.clock.now+s.cfg.Linger+s.extraWait())
	s.answered = nil
}

// shortOfMembers reports whether a seat is empty, or is filled by a member that has left.
func (s *rosterSync) shortOfMembers() bool {
	present := len(slices.Collect(s.roster.Durable))
	if !s.cfg.Self.Stateless() {
		present++
	}
	return present < countSeats(s.cfg, s.roster).needed
}

// incomplete reports whether one member's answer is not enough, since another may know more.
func (s *rosterSync) incomplete() bool {
	for p := range s.roster.OutcomeHolders {
		if p.Left {
			return true // Another may know that it did hand its outcomes on.
		}
	}
	return s.shortOfMembers()
}

// extraWait slows the asking down in a large cluster, unless a seat is empty. All
// ask at once, and most suspicions there come of overload, which this adds to.
func (s *rosterSync) extraWait() time.Duration {
	if countSeats(s.cfg, s.roster).anyEmpty() {
		return 0
	}
	return time.Duration(s.roster.Len()/10) * 4 * s.cfg.Retry
}

func (s *rosterSync) advance() {
	for _, p := range s.roster.TakeReordered() {
		s.log.write(rosterRecord(s.roster, p), soon)
	}
	now := s.clock.now
	if now < s.at {
		return
	}
	s.at = never
	seats := countSeats(s.cfg, s.roster)
	if seats.live == seats.known && !seats.anyEmpty() && !s.incomplete() {
		return
	}
	sources := slices.DeleteFunc(slices.Collect(s.roster.Durable), func(p Peer) bool {
		return p.Suspected || !p.Supports(roster.RosterSync)
	})
	if len(sources) == 0 {
		return
	}
	sources = slices.DeleteFunc(sources, func(p Peer) bool { return slices.Contains(s.answered, p.Log) })
	if len(sources) == 0 {
		// Nothing commits while a seat is empty, and any of them may yet learn whose it is.
		if seats.anyEmpty() {
			s.answered = nil
			s.at = now + s.cfg.Retry<<maxBackoff
		}
		return
	}
	i := slices.IndexFunc(sources, func(p Peer) bool { return p.Log == s.source })
	if i < 0 {
		// The node's own log spreads the askers, so that not all ask the same.
		s.turn++
		i = int((s.cfg.Self.Log%roster.Max + s.turn) % uint64(len(sources)))
	}
	s.gate.post(sources[i].Log, &Message{Kind: RosterQuery}, 0)
	s.at = now + s.cfg.Retry + s.extraWait()
	s.source = 0
}

func (s *rosterSync) onQuery(from Member) {
	m := Message{Kind: RosterAnswer, Rare: new(Rare)}
	for _, p := range s.roster.Remembered() {
		if p.Suspected {
			m.Records = append(m.Records, rosterRecord(s.roster, p))
		}
	}
	s.gate.post(from.Log, &m, 0)
}

// onAnswer returns the members of which there is news.
func (s *rosterSync) onAnswer(from Member, m *Message) (news []Peer) {
	// A durable member has its own log for those that are down, unless that log is new.
	wantsDown := s.cfg.Self.Stateless() || s.shortOfMembers()
	var left, down []uint64
	for _, r := range m.Records {
		p := peerOf(&r)
		if p.Left {
			left = append(left, p.Log)
		} else {
			down = append(down, p.Log)
		}
		if !s.isNews(p, wantsDown) {
			continue
		}
		old, _ := s.roster.Named(p.Name)
		p.Synced = max(p.Synced, old.Synced)
		s.roster.Restore(p)
		s.log.write(peerRecord(p), soon)
		news = append(news, p)
	}
	// One that the sender has yet to see leave has left after those that it has.
	s.roster.OrderDepartures(append(left, down...))

	s.at = never
	s.source = from.Log
	if s.incomplete() {
		if !slices.Contains(s.answered, from.Log) {
			s.answered = append(s.answered, from.Log)
		}
		s.at = s.clock.now + s.cfg.Linger
	}
	return news
}

// isNews reports whether another member's word on p adds to what this node knows.
func (s *rosterSync) isNews(p Peer, wantsDown bool) bool {
	if s.evictions.has(p.Log) || p.Stateless() || p.Name == s.cfg.Self.Name {
		return false
	}
	old, known := s.roster.Named(p.Name)
	if !known {
		return p.Left || wantsDown
	}
	sameOrLaterBoot := old.Log == p.Log && old.Starts <= p.Starts
	if !sameOrLaterBoot || !p.Left || !old.Suspected {
		return false
	}
	return !old.Left || s.roster.MayHaveTakenOutcomes(p.Log)
}
