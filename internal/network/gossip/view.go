package gossip

import (
	"net/netip"
	"time"

	"github.com/nbac/nbac/internal/network/throttle"
)

// maxMembers bounds the view. Dead members make room for new ones.
const maxMembers = 4096

// The view's pauses, in probe intervals.
const (
	recheckProbes  = 10 // between questions to a boot that answers, but is not listed
	obituaryProbes = 25 // for which silence outweighs memberlist's word
)

// maxAsks is how often a doubted boot is asked, half a probe interval apart.
const maxAsks = 3

// boot is one run of a member. It is Alive while memberlist lists it, except
// that a boot in doubt is asked, and then its answer or its silence decides.
// So one node's late probe buries nobody at the rest, and a known death need
// not wait for memberlist's timers.
type boot struct {
	profile
	listed   bool
	heard    time.Time // when it last spoke for itself
	asks     int       // unanswered so far
	answered bool      // it has spoken since memberlist last did
	lapsed   bool      // it has been alive and unlisted for a while
}

// view turns what is heard of boots into one member for each name. It does no
// I/O, and its work grows with what changes, not with the cluster.
type view struct {
	self     Member
	interval time.Duration // of probes

	boots    map[string]map[uint64]*boot // by name, then by Boot
	listedAt map[netip.AddrPort]int      // how many boots memberlist has there
	doubted  map[*boot]time.Time         // when each is next looked at
	dirty    map[string]bool             // names whose boots have changed
	contests map[string]time.Time        // when each contested name is next looked into

	inquiries throttle.Budget // into doubted boots

	members map[string]Member // by name
	known   map[string]string // addresses to rejoin, by name
}

// review is what the view wants done.
type review struct {
	changes    []Member
	ask        []profile
	duplicates [][2]Member
	again      bool // there is more to do in half a probe interval
}

func newView(self Member, interval time.Duration) view {
	return view{
		self: self, interval: interval, inquiries: throttle.Budget{PerSecond: 5, Burst: 30},
		boots: map[string]map[uint64]*boot{}, listedAt: map[netip.AddrPort]int{}, doubted: map[*boot]time.Time{},
		dirty: map[string]bool{}, contests: map[string]time.Time{},
		members: map[string]Member{self.Name: self}, known: map[string]string{},
	}
}

func (v *view) find(m Member) *boot { return v.boots[m.Name][m.Boot] }

// merge returns the record of p's boot, with the later of the two profiles.
func (v *view) merge(p profile) *boot {
	b := v.find(p.Member)
	if b == nil {
		if v.boots[p.Name] == nil {
			v.boots[p.Name] = map[uint64]*boot{}
		}
		b = &boot{profile: p}
		v.boots[p.Name][p.Boot] = b
	} else if p.serial > b.serial {
		p.Alive, p.at = b.Alive, b.at
		b.profile = p
	}
	v.dirty[p.Name] = true
	return b
}

// list takes memberlist's word.
func (v *view) list(p profile, listed bool) {
	b := v.merge(p)
	if listed && !b.listed {
		v.listedAt[b.at]++
	} else if !listed && b.listed {
		if v.listedAt[b.at]--; v.listedAt[b.at] == 0 {
			delete(v.listedAt, b.at)
		}
	}
	b.listed, b.answered, b.lapsed = listed, false, false
	switch {
	case listed:
		b.Alive, b.asks = !b.closed, 0
		delete(v.doubted, b)
	case b.Card == "":
		b.Alive = false // each question to it would use up a turn of gossip
	default:
		v.doubt(b.Member)
	}
}

// hear takes a boot's own word.
func (v *view) hear(p profile, now time.Time) {
	if v.find(p.Member) == nil && len(v.doubted) >= maxMembers {
		return
	}
	b := v.merge(p)
	b.Alive, b.answered, b.heard, b.asks = !b.closed, true, now, 0
	if delete(v.doubted, b); !b.listed {
		v.doubted[b] = now.Add(recheckProbes * v.interval)
	}
}

// doubt has a boot asked whether it is there.
func (v *view) doubt(m Member) {
	if b := v.find(m); b != nil && b.Alive && b.asks == 0 && m.Boot != v.self.Boot {
		v.doubted[b] = time.Time{}
	}
}

func (v *view) review(now time.Time) (r review) {
	for name, due := range v.contests {
		if !now.Before(due) {
			delete(v.contests, name)
			v.dirty[name] = true
		}
	}
	for b, due := range v.doubted {
		if !now.Before(due) {
			v.question(b, now, &r)
		}
	}
	for name := range v.dirty {
		v.reconcile(name, now, &r)
	}
	clear(v.dirty)
	r.again = len(v.doubted)+len(v.contests) > 0
	return r
}

// question counts asks and not time, so this node's own stall buries nobody.
func (v *view) question(b *boot, now time.Time, r *review) {
	switch {
	case !b.Alive: // memberlist has had its time to agree
		b.Alive, b.asks = b.listed && !b.closed, 0
		delete(v.doubted, b)
	case b.asks == 0 && !v.inquiries.Take(now):
		if b.listed || b.answered {
			return // it can wait
		}
		b.Alive = false // memberlist's word has to do
	case b.asks < maxAsks:
		b.lapsed = b.answered && !b.listed
		b.asks++
		v.doubted[b] = now.Add(v.interval / 2)
		r.ask = append(r.ask, b.profile)
		return
	default:
		b.Alive, b.heard = false, time.Time{}
		v.doubted[b] = now.Add(obituaryProbes * v.interval)
	}
	v.dirty[b.Name] = true
}

// reconcile decides who holds a name.
func (v *view) reconcile(name string, now time.Time, r *review) {
	was := v.members[name]
	holder := v.find(was)
	for id, b := range v.boots[name] {
		switch {
		case !b.Alive && !b.listed:
			delete(v.boots[name], id)
			delete(v.doubted, b)
		case !b.Alive || b == holder || b.Boot == v.self.Boot:
		case name == v.self.Name || holder != nil && holder.Alive:
			v.contest(was, holder, b, now, r)
		default:
			holder = b
		}
	}
	if len(v.boots[name]) == 0 {
		delete(v.boots, name)
	}
	if name != v.self.Name && holder != nil && holder.Member != was && v.seat(holder.Member) {
		r.changes = append(r.changes, holder.Member)
	}
}

// contest tells a restart from a duplicate name, by asking both boots. Gossip
// would take a second to bury the old one, and may yet bring back a stale one.
func (v *view) contest(incumbent Member, holder, rival *boot, now time.Time, r *review) {
	due, waiting := v.contests[rival.Name]
	if !waiting {
		due = now.Add(v.interval)
	}
	v.contests[rival.Name] = due
	switch {
	case rival.heard.IsZero():
		if !waiting {
			r.ask = append(r.ask, rival.profile)
		}
	case rival.Name == v.self.Name || holder.Boot == incumbent.Boot && holder.heard.After(rival.heard):
		r.duplicates = append(r.duplicates, [2]Member{incumbent, rival.Member})
		rival.heard = time.Time{}
	default:
		v.doubt(holder.Member)
	}
}

// seat gives m its name in the view, if there is room.
func (v *view) seat(m Member) bool {
	if _, held := v.members[m.Name]; !held {
		for name, other := range v.members {
			if len(v.members) < maxMembers {
				break
			}
			if !other.Alive {
				v.forget(name)
			}
		}
		if len(v.members) >= maxMembers {
			return false
		}
	}
	v.members[m.Name] = m
	switch {
	case m.Ephemeral:
		v.forget(m.Name)
	case m.Alive:
		v.known[m.Name] = m.Addr
	}
	return true
}

func (v *view) remember(name, addr string) {
	if _, known := v.known[name]; name != v.self.Name && (known || len(v.known) < maxMembers) {
		v.known[name] = addr
	}
}

func (v *view) forget(name string) {
	delete(v.known, name)
	if !v.members[name].Alive {
		delete(v.members, name)
	}
}

// strays returns the addresses of the members that memberlist should have and lacks.
func (v *view) strays() (addrs []string) {
	for name, addr := range v.known {
		if !v.members[name].Alive {
			addrs = append(addrs, addr)
		}
	}
	for b := range v.doubted {
		if b.lapsed && b.Alive {
			addrs = append(addrs, b.at.String())
		}
	}
	return addrs
}

// audience returns the other live boots that take notices.
func (v *view) audience() (all []profile) {
	for _, boots := range v.boots {
		for _, b := range boots {
			if b.Alive && b.Card != "" && b.Boot != v.self.Boot {
				all = append(all, b.profile)
			}
		}
	}
	return all
}

// restart is for a new memberlist, which lists nobody. Every boot stays alive
// for as long as it answers, and is rejoined.
func (v *view) restart(self Member, now time.Time) {
	clear(v.listedAt)
	for name, boots := range v.boots {
		v.dirty[name] = true
		for _, b := range boots {
			b.listed, b.Alive = false, b.Alive && b.Boot != v.self.Boot
			b.answered, b.lapsed, v.doubted[b] = true, true, now.Add(recheckProbes*v.interval)
		}
	}
	v.self, v.members[self.Name] = self, self
}
