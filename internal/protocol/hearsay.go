package protocol

import (
	"slices"
	"time"
)

// hearsay makes up for what a node has not seen for itself: a member that left
// while it was away, or one that was down when a stateless node joined, and is
// needed to fill a seat.
type hearsay struct {
	*env
	evictions *evictions
	at        time.Duration
	turn      int
}

// wonder has a durable member asked soon, if any is missing.
func (h *hearsay) wonder() { h.at = min(h.at, h.now+h.cfg.Linger) }

func (h *hearsay) advance() {
	if h.now < h.at {
		return
	}
	h.at = never
	seats, known, live := h.seats()
	if live == known && (known >= seats || !h.cfg.Self.Stateless()) {
		return
	}
	sources := slices.DeleteFunc(slices.Collect(h.roster.Durable), func(p Peer) bool { return p.Suspected || p.Wire < 2 })
	if len(sources) > 0 {
		h.turn++
		h.post(sources[h.turn%len(sources)].Log, &Message{Kind: Who}, 0)
		h.at = h.now + h.cfg.Retry
	}
}

func (h *hearsay) onWho(from Member) {
	m := Message{Kind: Missing, Rare: new(Rare)}
	for _, p := range h.roster.Remembered() {
		if p.Suspected {
			m.Records = append(m.Records, peerRecord(p))
		}
	}
	h.post(from.Log, &m, 0)
}

// onMissing returns the members of which there is news.
func (h *hearsay) onMissing(m *Message) (news []Peer) {
	h.at = never
	// One that has just joined may know no better.
	if seats, known, _ := h.seats(); known < seats && h.cfg.Self.Stateless() && h.roster.Starting() {
		h.at = h.now + h.cfg.Retry
	}
	for _, r := range m.Records {
		p := peerOf(&r)
		old, known := h.roster.Named(p.Name)
		switch {
		case h.evictions.has(p.Log), p.Stateless(), p.Name == h.cfg.Self.Name:
		case known && (old.Log != p.Log || !p.Left || old.Left || !old.Suspected || old.Starts > p.Starts):
		case !known && !p.Left && !h.cfg.Self.Stateless():
		default:
			p.Synced = max(p.Synced, old.Synced)
			h.roster.Restore(p)
			h.write(peerRecord(p), soon)
			news = append(news, p)
		}
	}
	return news
}
