package protocol

import (
	"slices"
	"time"

	"github.com/nbac/nbac/internal/protocol/roster"
)

// hearsay makes up for what a node has not seen for itself: a member that left
// while it was away, or one that was down when a stateless node joined, and is
// needed to fill a seat.
type hearsay struct {
	*env
	evictions *evictions
	at        time.Duration
	turn      uint64
	source    uint64   // the log that answered last. It is asked again, since another would cost a link.
	answered  []uint64 // the logs that have answered since the last news of a member, while the roster is incomplete
}

// wonder has a durable member asked soon, if any is missing.
func (h *hearsay) wonder() {
	h.at = min(h.at, h.now+h.cfg.Linger+h.leisure())
	h.answered = nil
}

// shortOfMembers reports whether a seat is empty, or is filled by a member that has left.
func (h *hearsay) shortOfMembers() bool {
	seats, _, _ := h.seats()
	present := len(slices.Collect(h.roster.Durable))
	if !h.cfg.Self.Stateless() {
		present++
	}
	return present < seats
}

// incomplete reports whether one member's answer is not enough, since another may know more.
func (h *hearsay) incomplete() bool {
	for p := range h.roster.OutcomeHolders {
		if p.Left {
			return true // another may know that it did hand its outcomes on
		}
	}
	return h.shortOfMembers()
}

// leisure slows the asking down in a large cluster, unless a seat is empty. All
// ask at once, and most suspicions there come of overload, which this adds to.
func (h *hearsay) leisure() time.Duration {
	if seats, known, _ := h.seats(); known < seats {
		return 0
	}
	return time.Duration(h.roster.Len()/10) * 4 * h.cfg.Retry
}

func (h *hearsay) advance() {
	for _, p := range h.roster.TakeReordered() {
		h.write(h.recordOf(p), soon)
	}
	if h.now < h.at {
		return
	}
	h.at = never
	seats, known, live := h.seats()
	if live == known && known >= seats && !h.incomplete() {
		return
	}
	sources := slices.DeleteFunc(slices.Collect(h.roster.Durable), func(p Peer) bool { return p.Suspected || p.Wire < 2 })
	if len(sources) == 0 {
		return
	}
	sources = slices.DeleteFunc(sources, func(p Peer) bool { return slices.Contains(h.answered, p.Log) })
	if len(sources) == 0 {
		// Nothing commits while a seat is empty, and any of them may yet learn whose it is.
		if known < seats {
			h.answered = nil
			h.at = h.now + h.cfg.Retry<<maxBackoff
		}
		return
	}
	i := slices.IndexFunc(sources, func(p Peer) bool { return p.Log == h.source })
	if i < 0 {
		h.turn++
		i = int((h.cfg.Self.Log%roster.Max + h.turn) % uint64(len(sources))) // not all ask the same
	}
	h.post(sources[i].Log, &Message{Kind: RosterQuery}, 0)
	h.at = h.now + h.cfg.Retry + h.leisure()
	h.source = 0
}

func (h *hearsay) onWho(from Member) {
	m := Message{Kind: RosterAnswer, Rare: new(Rare)}
	for _, p := range h.roster.Remembered() {
		if p.Suspected {
			m.Records = append(m.Records, h.recordOf(p))
		}
	}
	h.post(from.Log, &m, 0)
}

// onMissing returns the members of which there is news.
func (h *hearsay) onMissing(from Member, m *Message) (news []Peer) {
	// A durable member has its own log for those that are down, unless that log is new.
	wantsDown := h.cfg.Self.Stateless() || h.shortOfMembers()
	var left, down []uint64
	for _, r := range m.Records {
		p := peerOf(&r)
		if p.Left {
			left = append(left, p.Log)
		} else {
			down = append(down, p.Log)
		}
		if !h.isNews(p, wantsDown) {
			continue
		}
		old, _ := h.roster.Named(p.Name)
		p.Synced = max(p.Synced, old.Synced)
		h.roster.Restore(p)
		h.write(peerRecord(p), soon)
		news = append(news, p)
	}
	// One that the sender has yet to see leave has left after those that it has.
	h.roster.OrderDepartures(append(left, down...))

	h.at = never
	h.source = from.Log
	if h.incomplete() {
		if !slices.Contains(h.answered, from.Log) {
			h.answered = append(h.answered, from.Log)
		}
		h.at = h.now + h.cfg.Linger
	}
	return news
}

// isNews reports whether another member's word on p adds to what this node
// knows. It never overrides what the network says.
func (h *hearsay) isNews(p Peer, wantsDown bool) bool {
	if h.evictions.has(p.Log) || p.Stateless() || p.Name == h.cfg.Self.Name {
		return false
	}
	old, known := h.roster.Named(p.Name)
	if !known {
		return p.Left || wantsDown
	}
	sameOrLaterBoot := old.Log == p.Log && old.Starts <= p.Starts
	if !sameOrLaterBoot || !p.Left || !old.Suspected {
		return false
	}
	return !old.Left || h.roster.MayHaveTakenOutcomes(p.Log)
}
