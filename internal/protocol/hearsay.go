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
	source    uint64 // the log whose last answer sufficed. It is asked again, since another would cost a link.
}

// wonder has a durable member asked soon, if any is missing.
func (h *hearsay) wonder() { h.at = min(h.at, h.now+h.cfg.Linger+h.leisure()) }

// leisure slows the asking down in a large cluster, unless a seat is empty. All
// ask at once, and most suspicions there come of overload, which this adds to.
func (h *hearsay) leisure() time.Duration {
	if seats, known, _ := h.seats(); known < seats {
		return 0
	}
	return time.Duration(h.roster.Len()/10) * 4 * h.cfg.Retry
}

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
		i := slices.IndexFunc(sources, func(p Peer) bool { return p.Log == h.source })
		if i < 0 {
			h.turn++
			i = int((h.cfg.Self.Log%roster.Max + h.turn) % uint64(len(sources))) // not all ask the same
		}
		h.post(sources[i].Log, &Message{Kind: Who}, 0)
		h.at, h.source = h.now+h.cfg.Retry+h.leisure(), 0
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
func (h *hearsay) onMissing(from Member, m *Message) (news []Peer) {
	h.at, h.source = never, from.Log
	// One that has just joined may know no better.
	if seats, known, _ := h.seats(); known < seats && h.cfg.Self.Stateless() && h.roster.Starting() {
		h.at, h.source = h.now+h.cfg.Retry, 0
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
