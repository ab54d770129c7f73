package protocol

import (
	"cmp"
	"maps"
	"slices"
	"time"

	"github.com/nbac/nbac/internal/protocol/archive"
	"github.com/nbac/nbac/internal/protocol/roster"
	"github.com/nbac/nbac/internal/protocol/txn"
)

// floors logs tombstones, and tells other members of this boot's. It writes
// and sends what has changed, so its cost does not grow with what is stuck.
type floors struct {
	cfg     *Config
	clock   *clock
	log     *logWriter
	gate    *gate
	roster  *roster.Roster
	archive *archive.Archive

	// at is when to log and send what has gathered.
	at time.Duration
	// journal lists this boot's finished counters in the order in which they were
	// announced. A position is an index in it, as if none had been dropped.
	journal []txn.Run
	// dropped counts the entries that have gone from the front of the journal.
	dropped uint64
	// members has the progress of each log on the roster that floors have passed to or from.
	members map[uint64]*floorProgress
	// owed lists the logs that the next floor goes to.
	owed []uint64
}

// floorProgress is how far this boot's floor and a member's have reached each other.
type floorProgress struct {
	// sent is a position in this boot's journal.
	sent uint64
	// owed says that the member is in floors.owed.
	owed bool
	// endings has the outcomes that it witnessed since the last floor, and count says how many.
	endings []Ending
	count   int

	// heard is a position in the journal of the member's boot.
	boot, heard uint64
}

// progressOf returns nil for a log that is not on the roster.
func (f *floors) progressOf(log uint64) *floorProgress {
	if _, ok := f.roster.ByLog(log); !ok {
		return nil
	}
	if f.members[log] == nil {
		f.members[log] = new(floorProgress)
	}
	return f.members[log]
}

// tidy drops the members that are off the roster.
func (f *floors) tidy() {
	maps.DeleteFunc(f.members, func(log uint64, _ *floorProgress) bool {
		_, ok := f.roster.ByLog(log)
		return !ok
	})
}

func (f *floors) next() time.Duration { return f.at }
func (f *floors) advanceSoon()        { f.at = min(f.at, f.clock.now+f.cfg.Linger) }

// pending reports whether a floor has yet to be sent.
func (f *floors) pending() bool { return len(f.owed) > 0 }

// bury adds tombstones. Until they are on disk the records that they replace
// are, and a restart just finishes those transactions again.
func (f *floors) bury(boot uint64, runs ...txn.Run) {
	news := f.archive.Bury(boot, runs...)
	if news {
		f.advanceSoon()
	}
}

func (f *floors) buryOne(id ID) { f.bury(id.Boot, txn.Run{First: id.Seq, Last: id.Seq}) }

// owe notes that the members of one of this boot's transactions need its floor,
// and the witnesses its outcome too.
func (f *floors) owe(t *tx) {
	for member := origin + 1; member < len(t.desc.Members); member++ {
		log := t.desc.Members[member].Log
		if t.desc.Participates(member) {
			f.oweTo(log)
		} else {
			f.oweOutcome(log, t.id, t.verdict)
		}
	}
}

// oweOutcome has the next floor go to a log, with an outcome if that is known.
func (f *floors) oweOutcome(log uint64, id ID, v Verdict) {
	p := f.oweTo(log)
	if p != nil && v.Outcome.Final() {
		p.addEnding(id.Seq, v)
	}
}

func (p *floorProgress) addEnding(counter uint64, v Verdict) {
	if p.count == maxEndings {
		return
	}
	i := slices.IndexFunc(p.endings, func(e Ending) bool { return e.Outcome == v.Outcome && e.Cause == v.Cause })
	if i < 0 {
		i = len(p.endings)
		p.endings = append(p.endings, Ending{Outcome: v.Outcome, Cause: v.Cause})
	}
	p.endings[i].Runs = p.endings[i].Runs.Add(counter)
	p.count++
}

// oweTo has the next floor go to a log, and returns its progress if it is on the roster.
func (f *floors) oweTo(log uint64) *floorProgress {
	p := f.progressOf(log)
	if p != nil && !p.owed {
		p.owed = true
		f.owed = append(f.owed, log)
		f.advanceSoon()
	}
	return p
}

// remind sends the floor to a member that seems to lack it. One that cannot
// say what it has missed gets all.
func (f *floors) remind(m Member) {
	p := f.oweTo(m.Log)
	if p != nil && f.roster.Lacks(m.Log, roster.FloorUpdates) {
		p.sent = 0
	}
}

// rewind sends a member all that has come after a position.
func (f *floors) rewind(m Member, position uint64) {
	p := f.oweTo(m.Log)
	if p != nil {
		p.sent = min(p.sent, position)
	}
}

// hear retains the outcomes that a floor brings, and asks for what was lost before it.
func (f *floors) hear(from Member, m *Message) {
	if len(m.Endings) > 0 {
		f.retain(from.Boot, m.Endings)
		f.log.write(Record{Kind: EndingsRecord, Tx: m.Tx, Endings: m.Endings}, soon)
	}
	p := f.progressOf(from.Log)
	if p == nil || !m.isFloorUpdate() {
		return
	}
	if p.boot != from.Boot {
		p.boot = from.Boot
		p.heard = 0
	}
	if m.Since > p.heard {
		f.gate.post(from.Log, &Message{Kind: Behind, Rare: &Rare{Until: p.heard}}, 0)
	} else {
		p.heard = max(p.heard, m.Until)
	}
}

func (f *floors) retain(boot uint64, endings []Ending) {
	for _, e := range endings {
		for seq := range e.Runs.All {
			id := ID{Boot: boot, Seq: seq}
			if !f.archive.Finished(id) { // A repeat does not restart its retention.
				f.archive.Retain(archive.Usual, id, Verdict{Outcome: e.Outcome, Cause: e.Cause}, f.clock.now)
			}
		}
	}
}

// advance logs the new tombstones, and sends this boot's floor to those that are owed it.
func (f *floors) advance() {
	if f.clock.now < f.at {
		return
	}
	f.at = never
	self := f.cfg.Self.Boot
	for boot, runs := range f.archive.TakeNews {
		f.log.write(Record{Kind: FloorRecord, Tx: ID{Boot: boot}, Runs: runs}, soon)
		if boot == self {
			f.journal = append(f.journal, runs...)
		}
	}
	for _, log := range f.owed {
		p := f.members[log]
		if p == nil {
			continue
		}
		p.owed = false
		peer, known := f.roster.ByLog(log)
		if !known || peer.Suspected {
			continue // Its endings wait for its next floor, which would otherwise bring bare tombstones.
		}
		f.send(peer, p)
		p.endings = nil
		p.count = 0
	}
	f.owed = f.owed[:0]
	// Past this length, the whole floor is the shorter message.
	keep := len(f.archive.Floor(self)) + 16
	if len(f.journal) > 2*keep {
		f.dropped += uint64(len(f.journal) - keep)
		f.journal = slices.Clone(f.journal[len(f.journal)-keep:])
	}
}

// send sends a member what it has not been sent, or the whole floor if the journal cannot tell.
func (f *floors) send(to Peer, p *floorProgress) {
	self := f.cfg.Self.Boot
	end := f.dropped + uint64(len(f.journal))
	m := Message{Kind: Floor, Tx: ID{Boot: self}, Rare: &Rare{Until: end, Endings: p.endings}}
	if p.sent < f.dropped || p.sent == 0 {
		m.Runs = slices.Clone(f.archive.Floor(self))
	} else {
		since := slices.Clone(f.journal[p.sent-f.dropped:])
		slices.SortFunc(since, func(a, b txn.Run) int { return cmp.Compare(a.First, b.First) })
		m.Since = p.sent
		m.Runs = Runs(nil).Union(since)
	}
	p.sent = end
	if to.Lacks(roster.FloorUpdates) {
		m.Rare = new(Rare)
	}
	f.gate.post(to.Log, &m, 0)
}
