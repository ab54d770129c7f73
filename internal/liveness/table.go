package liveness

import (
	"math"
	"slices"
	"time"
)

// MaxBoots bounds a Table. Boots that are not trusted make room for new ones.
const MaxBoots = 8192

// Never is later than any time.
const Never = time.Duration(math.MaxInt64)

// MaxAsks is how often a boot is asked before its silence
// counts. Questions are counted and not time, so this node's own stall makes nobody dead.
const MaxAsks = 3

// How long states last, in intervals.
const (
	linkIntervals    = 25  // Sought and Unreachable.
	recheckIntervals = 10  // Alive, while gossip does not list the boot and so would not tell of its death.
	retryIntervals   = 150 // Dead, while gossip goes on listing the boot.
	memoryIntervals  = 300 // Dead and Left, once gossip has given the boot up. It is then forgotten.
	contestIntervals = 10  // Between two looks at a name that two boots claim.
)

// sweepWidth is how many other boots are asked when one is lost. See Config.Sweep.
const sweepWidth = 3

// Boot is one run of one member.
type Boot struct {
	Name string
	ID   uint64
	// Bare says that the boot has no card, so ID is the number that gossip
	// knows it by. A link knows the same process by another, so bare boots and
	// the rest do not compete for a name.
	Bare bool
}

// Standing is all that a Table holds of a boot.
type Standing struct {
	State
	// Listed says that gossip lists the boot, and so would tell of its death.
	Listed bool
}

// entry is one boot in the table.
type entry struct {
	Boot
	Standing
	// asks counts the questions that it has not answered in this state.
	asks int
	// due is when it is next asked, or its state times out.
	due time.Duration
	// heardAt is when it was last known to be alive.
	heardAt time.Duration
	// index is its place in Table.entries.
	index int
}

// nameKey is what boots compete for.
type nameKey struct {
	name string
	bare bool
}

func (b Boot) nameKey() nameKey { return nameKey{b.Name, b.Bare} }

// Work is what a Table wants done, and has to tell.
type Work struct {
	// Ask holds the boots that are to be invited to speak, by datagram.
	Ask []Boot
	// Changed holds the boots whose Standing has changed, or that have been forgotten.
	Changed []Boot
	// Lost holds the boots that were trusted, and have not answered.
	Lost []Boot
	// Duplicates holds pairs of boots that have one name and both go on answering. The first holds it.
	Duplicates [][2]Boot
	// Wake is when to call Advance again.
	Wake time.Duration
}

// Config is fixed for a Table's life.
type Config struct {
	Self Boot
	// Interval is the time that a trusted boot gets to answer one question. Any other gets two.
	Interval time.Duration
	// Sweep has each loss followed by questions to the boots that have been
	// silent the longest. Members tend to die together, and gossip's probes would
	// find hundreds of deaths one at a time. A few members that sweep are enough.
	Sweep bool
}

// Table holds the standing of every boot that a node knows of, and says which
// boot holds each name. Times are readings of any one clock.
type Table struct {
	cfg Config
	// trusted counts the boots that are.
	trusted int
	// entries is in an order that depends only on the evidence, so that a simulation can be replayed.
	entries []*entry
	// names holds the boots of each name. The first is its holder.
	names map[nameKey][]*entry
	// contests holds the names that two trusted boots claim.
	contests []contest
	// changed and lost are gathered for the next Work.
	changed, lost []Boot
}

// contest is a name that is to be looked at again.
type contest struct {
	nameKey
	due time.Duration
}

// New returns the table of a node that knows only itself.
func New(cfg Config) *Table {
	t := &Table{cfg: cfg, trusted: 1, names: make(map[nameKey][]*entry)}
	own := t.add(cfg.Self)
	own.State = Linked
	return t
}

// HasNews reports whether evidence has come that makes Advance due at once.
func (t *Table) HasNews() bool { return len(t.changed) > 0 }

// Len returns the number of boots in the table, this node's among them.
func (t *Table) Len() int { return len(t.entries) }

func (t *Table) find(b Boot) *entry {
	for _, e := range t.names[b.nameKey()] {
		if e.Boot == b {
			return e
		}
	}
	return nil
}

// Standing returns what is thought of a boot.
func (t *Table) Standing(b Boot) Standing {
	e := t.find(b)
	if e == nil {
		return Standing{}
	}
	return e.Standing
}

// Boots returns the boots of a name, its holder first. The holder keeps the
// name until it is no longer trusted and another is.
func (t *Table) Boots(name string, bare bool) []Boot {
	var boots []Boot
	for _, e := range t.names[nameKey{name, bare}] {
		boots = append(boots, e.Boot)
	}
	return boots
}

// Report takes evidence about a boot, and returns its standing.
func (t *Table) Report(b Boot, evidence Evidence, now time.Duration) Standing {
	e := t.find(b)
	if e == nil && transitions[Unknown][evidence] != Unknown && t.makeRoom() {
		e = t.add(b)
	}
	if e == nil {
		return Standing{}
	}
	if b != t.cfg.Self {
		t.apply(e, evidence, now)
	}
	return e.Standing
}

// apply is the only place where a state changes.
func (t *Table) apply(e *entry, evidence Evidence, now time.Duration) {
	before := e.Standing
	switch evidence {
	case Listed, Vouched:
		e.Listed = true
	case Unlisted:
		e.Listed = false
	case Spoke, LinkHeard, LinkIdle:
		e.heardAt = now
	}
	next := transitions[e.State][evidence]
	if next != Unknown {
		e.State = next
		e.asks = 0
	}
	// A change of listing must not cut short the wait for an answer.
	if next != Unknown || e.Listed != before.Listed && !e.asking() {
		e.due = t.deadline(e, now)
	}
	if e.Standing != before {
		t.changed = append(t.changed, e.Boot)
	}
	switch {
	case e.Trusted() == before.Trusted():
		return
	case e.Trusted():
		t.trusted++
	default:
		t.trusted--
	}
	t.settle(e.nameKey(), now)
	if e.State == Dead {
		t.lost = append(t.lost, e.Boot)
	}
	if t.cfg.Sweep && (e.State == Dead || e.State == Unreachable) {
		t.sweep(now)
	}
}

// sweep questions the boots that have been silent the longest.
func (t *Table) sweep(now time.Duration) {
	for range sweepWidth {
		var oldest *entry
		for _, e := range t.entries {
			if e.State == Alive && (oldest == nil || e.heardAt < oldest.heardAt) {
				oldest = e
			}
		}
		if oldest != nil {
			t.apply(oldest, Questioned, now)
		}
	}
}

func (e *entry) asking() bool { return e.State == Unconfirmed || e.State == Doubted }

// deadline returns when e is first due in the state that it has entered.
func (t *Table) deadline(e *entry, now time.Duration) time.Duration {
	after := func(intervals int) time.Duration { return now + time.Duration(intervals)*t.cfg.Interval }
	switch {
	case e.asking(), e.State == Sought && !e.Listed:
		return now
	case e.State == Sought, e.State == Unreachable:
		return after(linkIntervals)
	case e.State == Alive && !e.Listed:
		// The larger the cluster, the longer gossip takes to hear of a boot.
		return after(recheckIntervals + t.trusted/4)
	case e.State == Dead && e.Listed:
		return after(retryIntervals)
	case e.forgettable():
		return after(memoryIntervals)
	}
	return Never
}

func (e *entry) forgettable() bool { return (e.State == Dead || e.State == Left) && !e.Listed }

// settle gives a name to a trusted boot if its holder is not one. If two are
// trusted, one has probably restarted, so both are asked.
func (t *Table) settle(name nameKey, now time.Duration) {
	boots := t.names[name]
	first := slices.IndexFunc(boots, func(e *entry) bool { return e.Trusted() })
	if first < 0 {
		return
	}
	boots[0], boots[first] = boots[first], boots[0]
	contested := slices.ContainsFunc(boots[1:], func(e *entry) bool { return e.Trusted() })
	noted := slices.ContainsFunc(t.contests, func(c contest) bool { return c.nameKey == name })
	if !contested || noted {
		return
	}
	t.contests = append(t.contests, contest{name, now + contestIntervals*t.cfg.Interval})
	for _, e := range boots {
		t.Report(e.Boot, Questioned, now)
	}
}

// Advance does what has fallen due, and returns the work since its last call.
func (t *Table) Advance(now time.Duration) Work {
	work := Work{Wake: Never}
	t.reviewContests(now, &work)
	// It goes backwards, since removing an entry moves the last one.
	for i := len(t.entries) - 1; i >= 0; i-- {
		e := t.entries[i]
		for e.due <= now {
			t.expire(e, now, &work)
		}
	}
	for _, e := range t.entries {
		work.Wake = min(work.Wake, e.due)
	}
	for _, c := range t.contests {
		work.Wake = min(work.Wake, c.due)
	}
	work.Changed = t.changed
	work.Lost = t.lost
	t.changed = nil
	t.lost = nil
	return work
}

// expire takes one step for an entry that is due.
func (t *Table) expire(e *entry, now time.Duration, work *Work) {
	switch {
	case e.asking() && e.asks < MaxAsks:
		e.asks++
		e.due = now + t.cfg.Interval
		if e.State == Unconfirmed {
			e.due += t.cfg.Interval // Nothing depends on it yet, and it may be busy starting.
		}
		work.Ask = append(work.Ask, e.Boot)
	case e.forgettable():
		t.remove(e)
	default:
		t.apply(e, TimedOut, now)
	}
}

// reviewContests reports the names whose boots have both answered, and asks them again.
func (t *Table) reviewContests(now time.Duration, work *Work) {
	var over []nameKey
	t.contests = slices.DeleteFunc(t.contests, func(c contest) bool {
		if c.due <= now {
			over = append(over, c.nameKey)
		}
		return c.due <= now
	})
	for _, name := range over {
		var answered []Boot
		for _, e := range t.names[name] {
			if e.State == Alive || e.State == Linked {
				answered = append(answered, e.Boot)
			}
		}
		if len(answered) > 1 {
			work.Duplicates = append(work.Duplicates, [2]Boot{answered[0], answered[1]})
		}
		t.settle(name, now)
	}
}

func (t *Table) add(b Boot) *entry {
	e := &entry{Boot: b, due: Never, index: len(t.entries)}
	t.entries = append(t.entries, e)
	t.names[b.nameKey()] = append(t.names[b.nameKey()], e)
	return e
}

func (t *Table) remove(e *entry) {
	last := t.entries[len(t.entries)-1]
	last.index = e.index
	t.entries[e.index] = last
	t.entries = slices.Delete(t.entries, len(t.entries)-1, len(t.entries))

	name := e.nameKey()
	t.names[name] = slices.DeleteFunc(t.names[name], func(other *entry) bool { return other == e })
	if len(t.names[name]) == 0 {
		delete(t.names, name)
	}
	e.due = Never
	t.changed = append(t.changed, e.Boot)
}

// makeRoom reports whether one more boot fits, once a boot that is not trusted has been forgotten if need be.
func (t *Table) makeRoom() bool {
	if len(t.entries) < MaxBoots {
		return true
	}
	i := slices.IndexFunc(t.entries, func(e *entry) bool { return !e.Trusted() })
	if i >= 0 {
		t.remove(t.entries[i])
	}
	return i >= 0
}
