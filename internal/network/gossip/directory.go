package gossip

import (
	"net/netip"
	"time"

	"github.com/nbac/nbac/internal/liveness"
)

// maxMembers bounds the names that are remembered. The dead make room for new ones.
const maxMembers = 4096

// strayIntervals is how long memberlist gets to hear of a live boot by itself, before it is joined.
const strayIntervals = 10

// directory holds what each boot in the liveness table says of itself, and turns
// memberlist's events into evidence. It does no I/O, and is under Node.mu.
type directory struct {
	self     profile
	readCard func(string) (uint64, bool) // nil if this node has no card
	interval time.Duration

	table   *liveness.Table
	records map[liveness.Boot]*record
	// dirty holds the names whose profiles have changed since the last review.
	dirty map[string]bool

	// members holds the last holder of each name. It outlasts the table's memory, unless it is Ephemeral.
	members map[string]Member
	// known holds the addresses to rejoin, by name.
	known map[string]string

	health  health
	watched watched
}

// record is the latest profile of a boot.
type record struct {
	profile
	// listedAt is when memberlist last listed it or gave it up, or else when it first spoke.
	listedAt time.Duration
	// lostAt is when it last ceased to be trusted. It is 0 while it is, or if it never was.
	lostAt time.Duration
	// deathTold says that a death notice has named it since it last spoke.
	deathTold bool
}

func newDirectory(self profile, readCard func(string) (uint64, bool), interval time.Duration) directory {
	d := directory{
		self: self, readCard: readCard, interval: interval,
		records: map[liveness.Boot]*record{}, dirty: map[string]bool{},
		members: map[string]Member{self.Name: self.Member}, known: map[string]string{},
	}
	own := d.bootOf(self)
	d.table = liveness.New(liveness.Config{Self: own, Interval: interval, Sweep: d.sweeps()})
	d.records[own] = &record{profile: self}
	return d
}

// sweeps reports whether this node looks for more deaths after each one, and
// tells the rest. The members with a disk do, since they are the few.
func (d *directory) sweeps() bool { return d.self.Card != "" && !d.self.Ephemeral }

// bootOf returns the table's name for the boot that p describes.
func (d *directory) bootOf(p profile) liveness.Boot {
	if d.self.Card == "" || p.Card == "" {
		return liveness.Boot{Name: p.Name, ID: p.Boot, Bare: true}
	}
	id, _ := d.readCard(p.Card)
	return liveness.Boot{Name: p.Name, ID: id}
}

// withCard returns the boot, if any, that has shown a card and that memberlist knows as m.
func (d *directory) withCard(m Member) (liveness.Boot, bool) {
	for _, b := range d.table.Boots(m.Name, false) {
		r := d.records[b]
		if r != nil && r.Boot == m.Boot {
			return b, true
		}
	}
	return liveness.Boot{}, false
}

// report takes evidence about the boot that p describes.
func (d *directory) report(p profile, evidence liveness.Evidence, now time.Duration) {
	if p.Name == d.self.Name && p.Boot == d.self.Boot {
		return
	}
	b := d.bootOf(p)
	if carded, ok := d.withCard(p.Member); ok {
		b = carded // It may be leaving its card out, to suit version 1.
	}
	old := d.records[b]
	moved := old != nil && p.Boot != old.Boot
	if moved && (p.serial < old.serial || evidence == liveness.Unlisted) {
		return // This is about the address that it has moved from.
	}
	if p.closed {
		d.table.Report(b, liveness.Closed, now)
	}
	if b.Bare && evidence == liveness.Listed {
		evidence = liveness.Vouched
	}
	standing := d.table.Report(b, evidence, now)
	if standing.State == liveness.Unknown {
		return
	}
	if b.Bare && evidence == liveness.Unlisted {
		// Each question would use up a turn of memberlist's gossip, so none is waited for.
		d.table.Report(b, liveness.TimedOut, now)
	}

	if old == nil || moved || p.serial > old.serial {
		d.records[b] = &record{profile: p, listedAt: now}
		if old != nil {
			d.records[b].lostAt = old.lostAt
		}
		d.dirty[p.Name] = true
	}
	if evidence == liveness.Spoke {
		d.records[b].deathTold = false
	} else {
		d.records[b].listedAt = now
	}
	if old == nil && !b.Bare {
		d.replaceBare(b, p, now)
	}
}

// replaceBare ends the entry that a boot had before it showed its card.
func (d *directory) replaceBare(b liveness.Boot, p profile, now time.Duration) {
	bare := liveness.Boot{Name: p.Name, ID: p.Boot, Bare: true}
	if d.table.Standing(bare).Listed {
		d.table.Report(b, liveness.Listed, now)
		d.table.Report(bare, liveness.Closed, now)
		d.table.Report(bare, liveness.Unlisted, now)
	}
}

// hearOfDeath takes one name from another member's death notice.
func (d *directory) hearOfDeath(m Member, now time.Duration) {
	if b, ok := d.withCard(m); ok {
		d.records[b].deathTold = true
		d.table.Report(b, liveness.Questioned, now)
	}
}

// untoldDeath returns a boot for a death notice, unless the rest have heard already or it is alive after all.
func (d *directory) untoldDeath(b liveness.Boot) (Member, bool) {
	r := d.records[b]
	state := d.table.Standing(b).State
	dead := !state.Trusted() && state != liveness.Left
	if r == nil || r.deathTold || !dead {
		return Member{}, false
	}
	r.deathTold = true
	return r.Member, true
}

// cutIntervals is how far apart the losses of one cut may be noticed.
const cutIntervals = 25

// noteVerdict follows a boot into suspicion and out of it. When a member with a
// disk is back, a cut has probably healed, and those that were lost with it are
// asked at once. Otherwise this node would soon hear a majority, still suspect a
// healthy sibling, and end its work.
func (d *directory) noteVerdict(b liveness.Boot, alive bool, now time.Duration) {
	r := d.records[b]
	if r == nil {
		return
	}
	if !alive {
		r.lostAt = now
		return
	}
	lostAt := r.lostAt
	r.lostAt = 0
	if lostAt == 0 || r.Ephemeral {
		return
	}
	for other, o := range d.records {
		if o.Ephemeral && o.lostAt != 0 && o.lostAt >= lostAt-cutIntervals*d.interval {
			d.askAfresh(other, now)
		}
	}
}

// askAfresh hurries a boot that is not trusted through its states, until it is about to be asked.
func (d *directory) askAfresh(b liveness.Boot, now time.Duration) {
	standing := d.table.Standing(b)
	for !standing.Trusted() && standing.State != liveness.Left && standing.State != liveness.Unknown {
		standing = d.table.Report(b, liveness.TimedOut, now)
		if standing.State == liveness.Unconfirmed {
			return
		}
	}
}

// claimant returns the boot with the best claim to a name: a trusted one, then
// one that is sought, then the last holder.
func (d *directory) claimant(name string) (Member, liveness.Boot) {
	boots := append(d.table.Boots(name, false), d.table.Boots(name, true)...)
	best := Member{Name: name}
	var bestBoot liveness.Boot
	bestRank := 0
	for _, b := range boots {
		state := d.table.Standing(b).State
		rank := 1
		if state.Trusted() {
			rank = 3
		} else if state == liveness.Sought {
			rank = 2
		}
		if d.records[b] != nil && rank > bestRank {
			best = d.records[b].Member
			bestBoot = b
			bestRank = rank
			best.Alive = state.Trusted()
		}
	}
	return best, bestBoot
}

// seat makes m the holder of its name. It returns the holder, and whether that has changed.
// A boot that has never been alive takes no name.
func (d *directory) seat(m Member) (Member, bool) {
	was, held := d.members[m.Name]
	if !m.Alive {
		m = was
		m.Alive = false
	}
	if m == was || !held && !d.makeRoom() {
		return was, false
	}
	d.members[m.Name] = m
	switch {
	case m.Ephemeral:
		d.forget(m.Name)
	case m.Alive:
		d.remember(m.Name, m.Addr)
	}
	return m, true
}

func (d *directory) makeRoom() bool {
	for name, m := range d.members {
		if len(d.members) < maxMembers {
			break
		}
		if !m.Alive {
			d.forget(name)
		}
	}
	return len(d.members) < maxMembers
}

func (d *directory) remember(name, addr string) {
	_, known := d.known[name]
	if name != d.self.Name && (known || len(d.known) < maxMembers) {
		d.known[name] = addr
	}
}

func (d *directory) forget(name string) {
	delete(d.known, name)
	if !d.members[name].Alive {
		delete(d.members, name)
	}
}

// audience returns the other boots that take notices, and are or may be alive.
func (d *directory) audience() (all []profile) {
	for b, r := range d.records {
		state := d.table.Standing(b).State
		mayListen := state != liveness.Dead && state != liveness.Left
		if mayListen && !b.Bare && r.Boot != d.self.Boot {
			all = append(all, r.profile)
		}
	}
	return all
}

// joined returns the addresses at which memberlist has a boot that is not known
// to be dead. It is slow to give one up, and a successor must not wait for that.
func (d *directory) joined() map[netip.AddrPort]bool {
	joined := map[netip.AddrPort]bool{d.self.at: true}
	for b, r := range d.records {
		s := d.table.Standing(b)
		if s.Listed && (s.Trusted() || s.State == liveness.Unconfirmed) {
			joined[r.at] = true
		}
	}
	return joined
}

// strays returns the addresses of the members that memberlist should have and lacks.
func (d *directory) strays(now time.Duration) (addrs []string) {
	for name, addr := range d.known {
		if !d.members[name].Alive {
			addrs = append(addrs, addr)
		}
	}
	// The larger the cluster, the longer memberlist takes to hear of a boot.
	patience := time.Duration(strayIntervals+len(d.members)/2) * d.interval
	for b, r := range d.records {
		s := d.table.Standing(b)
		overlooked := s.Trusted() && !s.Listed && r.Boot != d.self.Boot
		if overlooked && now >= r.listedAt+patience {
			addrs = append(addrs, r.at.String())
		}
	}
	return addrs
}

// restart is for a new memberlist, which lists nobody. Every boot stays trusted
// for as long as it answers, and is rejoined.
func (d *directory) restart(self profile, now time.Duration) {
	for b, r := range d.records {
		if r.Boot == d.self.Boot {
			r.profile = self
		}
		d.table.Report(b, liveness.Unlisted, now)
	}
	d.self = self
	d.members[self.Name] = self.Member
}
