package gossip

import (
	"cmp"
	"fmt"
	"maps"
	"net"
	"slices"
	"time"

	"github.com/nbac/nbac/internal/liveness"
	"github.com/nbac/nbac/internal/network/contention"
)

// crowd is a number of members past which whatever costs all of them is done less often.
const crowd = 50

// Members returns the view, sorted by name: this node, and every other that it
// has seen and not forgotten, dead or alive.
func (n *Node) Members() []Member {
	n.mu.Lock()
	defer n.mu.Unlock()
	return slices.SortedFunc(maps.Values(n.directory.members), func(a, b Member) int { return cmp.Compare(a.Name, b.Name) })
}

// Remember adds the address of a member known from elsewhere, such as an
// earlier run. Like any member's, it is rejoined whenever that member is not
// alive, until Forget.
func (n *Node) Remember(name, addr string) {
	n.mu.Lock()
	defer n.mu.Unlock()
	n.directory.remember(name, addr)
}

// Forget stops rejoining a member, and drops it from the view unless it is
// alive. It may come back by itself.
func (n *Node) Forget(name string) {
	n.mu.Lock()
	defer n.mu.Unlock()
	n.directory.forget(name)
}

// Report takes the links' evidence about a boot, and returns its standing.
func (n *Node) Report(b liveness.Boot, evidence liveness.Evidence) (standing liveness.Standing) {
	n.note(func(d *directory, now time.Duration) { standing = d.table.Report(b, evidence, now) })
	return standing
}

// Standing returns what is thought of a boot.
func (n *Node) Standing(b liveness.Boot) liveness.Standing {
	n.mu.Lock()
	defer n.mu.Unlock()
	return n.directory.table.Standing(b)
}

// now reads the table's clock.
func (n *Node) now() time.Duration { return time.Since(n.started) }

// note changes the directory, and has it reviewed if that is news.
func (n *Node) note(change func(d *directory, now time.Duration)) {
	n.mu.Lock()
	defer n.mu.Unlock()
	change(&n.directory, n.now())
	if n.directory.table.HasNews() || len(n.directory.dirty)+len(n.directory.health.polls) > 0 {
		signal(n.changed)
	}
}

func signal(c chan<- struct{}) {
	select {
	case c <- struct{}{}:
	default:
	}
}

// review is what the directory wants done, outside the lock.
type review struct {
	liveness.Work
	// notices and pings hold the boots to ask, by how each is asked.
	notices, pings []profile
	// deaths holds the lost boots that the rest are to hear of.
	deaths []liveness.Boot
	// twins holds Work.Duplicates as members.
	twins [][2]Member
	news  []news
}

// news is what there is to tell of one name.
type news struct {
	claimant Member
	boot     liveness.Boot
	// holder is set if the name's entry in Members has changed.
	holder *Member
}

// review advances the table, and brings the rest of the directory into line with it.
func (d *directory) review(now time.Duration) review {
	r := review{Work: d.table.Advance(now)}
	for _, b := range r.Changed {
		d.dirty[b.Name] = true
		if d.table.Standing(b).State == liveness.Unknown {
			delete(d.records, b)
		}
	}
	for _, b := range r.Ask {
		record := d.records[b]
		switch {
		case record == nil: // Only a link has heard of it.
		case b.Bare:
			r.pings = append(r.pings, record.profile)
		default:
			r.notices = append(r.notices, record.profile)
		}
	}
	r.notices = append(r.notices, d.health.polls...)
	d.health.polls = nil
	for _, b := range r.Lost {
		if !b.Bare && d.sweeps() {
			r.deaths = append(r.deaths, b)
		}
	}
	for _, pair := range r.Duplicates {
		first := d.records[pair[0]]
		second := d.records[pair[1]]
		if first != nil && second != nil {
			r.twins = append(r.twins, [2]Member{first.Member, second.Member})
		}
	}
	delete(d.dirty, d.self.Name)
	for name := range d.dirty {
		var item news
		item.claimant, item.boot = d.claimant(name)
		holder, changed := d.seat(item.claimant)
		if changed {
			item.holder = &holder
			d.noteVerdict(item.boot, holder.Alive, now)
		}
		r.news = append(r.news, item)
	}
	clear(d.dirty)
	if d.table.HasNews() {
		r.Wake = now
	}
	return r
}

// keepReviewing does what the directory wants done.
func (n *Node) keepReviewing() {
	again := time.NewTimer(0)
	defer again.Stop()
	asked := false
	for {
		select {
		case <-n.changed:
		case <-again.C:
			if asked {
				letAnswersIn()
			}
		case <-n.ctx.Done():
			return
		}
		n.mu.Lock()
		r := n.directory.review(n.now())
		// Every death wakes every member, so in a large cluster one waking has to serve several.
		step := 1 + time.Duration(len(n.directory.members)/(2*crowd))*n.directory.interval
		n.mu.Unlock()

		again.Stop()
		if r.Wake != liveness.Never {
			again.Reset((r.Wake + step - 1).Truncate(step) - n.now())
		}
		n.ask(r)
		asked = len(r.Ask) > 0
		for _, b := range r.deaths {
			n.TellDeath(b)
		}
		n.tell(r)
	}
}

// letAnswersIn comes before a question counts as unanswered. If this node is starved
// of CPU, the answer may be held up at each step from the socket to the directory.
func letAnswersIn() {
	const steps = 4 // The transport reads it, and memberlist decrypts, queues and hands it over.
	for range steps {
		contention.Share()
	}
}

// ask invites boots to speak, which no other at the same address will do for them.
func (n *Node) ask(r review) {
	self := n.profile()
	for _, p := range r.notices {
		n.send(p, profileNotice(self, p.Boot))
	}
	for _, p := range r.pings {
		n.running.Go(func() {
			if n.ping(p) {
				n.note(func(d *directory, now time.Duration) { d.report(p, liveness.Spoke, now) })
			}
		})
	}
}

func (n *Node) tell(r review) {
	for _, twins := range r.twins {
		n.warn.Warn("duplicate name", twins[0].Name,
			fmt.Errorf("the nodes at %s and %s are both called %q", twins[0].Addr, twins[1].Addr, twins[0].Name))
	}
	for _, item := range r.news {
		if n.ctx.Err() != nil {
			return
		}
		if n.cfg.OnNews != nil {
			n.cfg.OnNews(item.claimant, item.boot)
		}
		if n.cfg.OnChange != nil && item.holder != nil {
			n.cfg.OnChange(*item.holder)
		}
	}
}

// ping also hands the boot whatever news memberlist has.
func (n *Node) ping(p profile) bool {
	_, err := n.list.Load().Ping(gossipName(p.Member), net.UDPAddrFromAddrPort(p.at))
	return err == nil
}
