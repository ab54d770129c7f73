package gossip

import (
	"iter"
	"maps"
	"net/netip"
	"slices"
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

// crowd is a number of members past which whatever costs all of them is done less often.
const crowd = 50

// maxAsks is how often a doubted boot is asked, half a probe interval apart.
const maxAsks = 3

// atOnce is before any other time, and not the zero that stands for never.
var atOnce = time.Unix(0, 0)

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
	knows    bool      // it has been sent a notice, or has sent one
	lapsed   bool      // it has been alive and unlisted for a while
}

// view turns what is heard of boots into one member for each name. It does no
// I/O, and its work grows with what changes, not with the cluster.
type view struct {
	self     Member
	interval time.Duration // of probes

	boots    map[string]map[uint64]*boot // by name, then by Boot
	listedAt map[netip.AddrPort][]*boot  // the boots that memberlist has there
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
	again      time.Time // when there is more to do, if ever
}

func newView(self Member, interval time.Duration) view {
	return view{
		self: self, interval: interval, inquiries: throttle.Budget{PerSecond: 5, Burst: 30},
		boots: map[string]map[uint64]*boot{}, listedAt: map[netip.AddrPort][]*boot{}, doubted: map[*boot]time.Time{},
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
		v.listedAt[b.at] = append(v.listedAt[b.at], b)
	} else if !listed && b.listed {
		v.listedAt[b.at] = slices.DeleteFunc(v.listedAt[b.at], func(other *boot) bool { return other == b })
		if len(v.listedAt[b.at]) == 0 {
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

// joined reports whether memberlist has a live boot at an address. It is slow to
// bury a dead one, whose successor must not wait for that.
func (v *view) joined(at netip.AddrPort) bool {
	return slices.ContainsFunc(v.listedAt[at], func(b *boot) bool { return b.Alive })
}

// hear takes a boot's own word.
func (v *view) hear(p profile, now time.Time) {
	if v.find(p.Member) == nil && len(v.doubted) >= maxMembers {
		return
	}
	b := v.merge(p)
	b.Alive, b.answered, b.knows, b.heard, b.asks = !b.closed, true, true, now, 0
	if delete(v.doubted, b); !b.listed {
		v.doubted[b] = v.recheck(now)
	}
}

// doubt has a boot asked whether it is there.
func (v *view) doubt(m Member) {
	if b := v.find(m); b != nil && b.Alive && b.asks == 0 && m.Boot != v.self.Boot {
		v.doubted[b] = atOnce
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
	for _, dues := range []iter.Seq[time.Time]{maps.Values(v.doubted), maps.Values(v.contests)} {
		for due := range dues {
			if r.again.IsZero() || due.Before(r.again) {
				r.again = due
			}
		}
	}
	return r
}

// pace is the step in which the view's timers fire. Every death wakes every
// member, so in a large cluster one waking has to serve several.
func (v *view) pace() time.Duration { return 1 + time.Duration(len(v.members)/crowd)*v.interval }

// recheck returns when to ask again a boot that answers but is not listed. The
// larger the cluster, the longer memberlist takes to hear of it.
func (v *view) recheck(now time.Time) time.Time {
	return now.Add(time.Duration(recheckProbes+len(v.members)/4) * v.interval)
}

// question counts asks and not time, so this node's own stall buries nobody.
func (v *view) question(b *boot, now time.Time, r *review) {
	switch {
	case !b.Alive: // memberlist has had its time to agree
		b.Alive, b.asks = b.listed && !b.closed, 0
		delete(v.doubted, b)
	case b.asks == 0 && !v.inquiries.Take(now):
		if b.listed || b.answered {
			v.doubted[b] = now.Add(recheckProbes * v.interval / 2) // it can wait
			return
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

// audience returns the other live boots that take notices, or only those of
// them that may not know of this one.
func (v *view) audience(strangers bool) (all []profile) {
	for _, boots := range v.boots {
		for _, b := range boots {
			if b.Alive && b.Card != "" && b.Boot != v.self.Boot && (!strangers || !b.knows) {
				all, b.knows = append(all, b.profile), b.knows || strangers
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
			b.listed, b.knows, b.Alive = false, false, b.Alive && b.Boot != v.self.Boot
			b.answered, b.lapsed, v.doubted[b] = true, true, v.recheck(now)
		}
	}
	v.self, v.members[self.Name] = self, self
}
