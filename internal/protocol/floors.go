package protocol

import (
	"cmp"
	"maps"
	"slices"
	"time"

	"github.com/nbac/nbac/internal/protocol/archive"
	"github.com/nbac/nbac/internal/protocol/txn"
)

// floors logs tombstones, and tells other members of this boot's. It writes
// and sends what has changed, so its cost does not grow with what is stuck.
type floors struct {
	*env
	at time.Duration

	// The journal lists this boot's finished counters in the order in which they
	// were announced. A place is an index in it, as if none had been dropped.
	journal []txn.Run
	dropped uint64

	members map[uint64]*follower // by log
	owed    []uint64
}

// follower is how far this boot's floor and a member's have reached each other.
type follower struct {
	sent    uint64 // a place in this boot's journal
	owed    bool
	endings []Ending // that it witnessed, since then
	count   int      // of their transactions

	boot, heard uint64 // a place in that boot's journal
}

func (f *floors) follower(log uint64) *follower {
	if _, ok := f.roster.ByLog(log); !ok {
		return nil
	}
	if f.members[log] == nil {
		f.members[log] = new(follower)
	}
	return f.members[log]
}

// tidy drops the members that are off the roster.
func (f *floors) tidy() {
	maps.DeleteFunc(f.members, func(log uint64, _ *follower) bool {
		_, ok := f.roster.ByLog(log)
		return !ok
	})
}

// bury adds tombstones. Until they are on disk the records that they replace
// are, and a restart just finishes those transactions again.
func (f *floors) bury(boot uint64, runs ...txn.Run) {
	if f.archive.Bury(boot, runs...) {
		f.at = min(f.at, f.now+f.cfg.Linger)
	}
}

func (f *floors) buryOne(id ID) { f.bury(id.Boot, txn.Run{First: id.Seq, Last: id.Seq}) }

// owe notes that the members of one of this boot's transactions need its floor,
// and the witnesses its outcome too.
func (f *floors) owe(t *tx) {
	for i, m := range t.desc.Members[1:] {
		p := f.oweTo(m.Log)
		if p == nil || t.desc.Participates(i+1) || !t.decided() || p.count == maxEndings {
			continue
		}
		v := t.verdict
		j := slices.IndexFunc(p.endings, func(e Ending) bool { return e.Outcome == v.Outcome && e.Cause == v.Cause })
		if j < 0 {
			j, p.endings = len(p.endings), append(p.endings, Ending{Outcome: v.Outcome, Cause: v.Cause})
		}
		p.endings[j].Runs = p.endings[j].Runs.Add(t.id.Seq)
		p.count++
	}
}

func (f *floors) oweTo(log uint64) *follower {
	p := f.follower(log)
	if p != nil && !p.owed {
		p.owed, f.owed = true, append(f.owed, log)
		f.at = min(f.at, f.now+f.cfg.Linger)
	}
	return p
}

// remind sends the floor to a member that seems to lack it. Version 1 cannot
// say what it has missed, and so gets all.
func (f *floors) remind(m Member) {
	if p := f.oweTo(m.Log); p != nil && f.roster.Outdated(m.Log) {
		p.sent = 0
	}
}

// rewind sends a member all that has come after a place.
func (f *floors) rewind(m Member, place uint64) {
	if p := f.oweTo(m.Log); p != nil {
		p.sent = min(p.sent, place)
	}
}

// hear retains the outcomes that a floor brings, and asks for what was lost before it.
func (f *floors) hear(from Member, m *Message) {
	if len(m.Endings) > 0 {
		f.retain(from.Boot, m.Endings)
		f.write(Record{Kind: EndingsRecord, Tx: m.Tx, Endings: m.Endings}, soon)
	}
	p := f.follower(from.Log)
	if p == nil || m.Version() == 1 {
		return
	}
	if p.boot != from.Boot {
		p.boot, p.heard = from.Boot, 0
	}
	if m.Since > p.heard {
		f.post(from.Log, &Message{Kind: Behind, Token: p.heard}, 0)
	} else {
		p.heard = max(p.heard, m.Token)
	}
}

func (f *floors) retain(boot uint64, endings []Ending) {
	for _, e := range endings {
		for seq := range e.Runs.All {
			if id := (ID{Boot: boot, Seq: seq}); !f.archive.Finished(id) { // a repeat does not restart its retention
				f.archive.Retain(archive.Usual, id, Verdict{Outcome: e.Outcome, Cause: e.Cause}, f.now)
			}
		}
	}
}

func (f *floors) advance() {
	if f.now < f.at {
		return
	}
	f.at = never
	self := f.cfg.Self.Boot
	for boot, runs := range f.archive.TakeNews {
		if f.write(Record{Kind: FloorRecord, Tx: ID{Boot: boot}, Runs: runs}, soon); boot == self {
			f.journal = append(f.journal, runs...)
		}
	}
	for _, log := range f.owed {
		p := f.members[log]
		if p == nil {
			continue
		}
		if peer, ok := f.roster.ByLog(log); ok && !peer.Suspected {
			f.send(peer, p)
		}
		p.owed, p.endings, p.count = false, nil, 0
	}
	f.owed = f.owed[:0]
	// Past this length, the whole floor is the shorter message.
	if keep := len(f.archive.Floor(self)) + 16; len(f.journal) > 2*keep {
		f.dropped += uint64(len(f.journal) - keep)
		f.journal = slices.Clone(f.journal[len(f.journal)-keep:])
	}
}

func (f *floors) send(to Peer, p *follower) {
	self := f.cfg.Self.Boot
	m := Message{Kind: Floor, Tx: ID{Boot: self}, Token: f.dropped + uint64(len(f.journal)), Rare: &Rare{Endings: p.endings}}
	if p.sent < f.dropped || p.sent == 0 {
		m.Runs = slices.Clone(f.archive.Floor(self))
	} else {
		since := slices.Clone(f.journal[p.sent-f.dropped:])
		slices.SortFunc(since, func(a, b txn.Run) int { return cmp.Compare(a.First, b.First) })
		m.Since, m.Runs = p.sent, Runs(nil).Union(since)
	}
	if p.sent = m.Token; to.Wire == 1 {
		m = Message{Kind: Floor, Tx: m.Tx, Runs: m.Runs, Rare: new(Rare)}
	}
	f.post(to.Log, &m, 0)
}
