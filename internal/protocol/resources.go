package protocol

import (
	"fmt"
	"iter"
	"maps"
	"slices"
	"time"

	"github.com/nbac/nbac/internal/protocol/roster"
)

// Resources come and go while a node runs. Other members learn of that from its
// Offers, some time later. Safety does not rest on that: a branch for a resource
// that is not there gets a No, and a resource leaves only once the log has
// nothing open in it.

// presence is where a resource stands in its life at this node.
type presence uint8

const (
	serving  presence = iota // It takes work.
	missing                  // The log has open branches in it, and the host has yet to add it.
	retiring                 // It is being removed, and finishes what it has.
)

// retirement is the state of a resource that is being removed.
type retirement struct {
	// closesAt is when it stops taking branches. Until then it takes those that
	// other members have sent before they could hear the news.
	closesAt time.Duration
	// held has the transactions that did work in it before. It takes them at any time.
	held map[ID]bool
}

// resource is what a node knows of one of its resources.
type resource struct {
	Resource
	// recovered says that Recover has succeeded, before which no other call is made.
	recovered bool
	// failure is why Recover last failed, or "".
	failure string
	// branches and bytes are its backlog: the open branches, and their payloads.
	branches, bytes int
	// resolving has the keys that its sweeper has a call running for.
	resolving map[Key]bool

	presence   presence
	retirement retirement
	// askedAt is when it was last asked to prepare.
	askedAt time.Duration
}

// turnsAway reports whether r's presence keeps it from preparing a branch of t.
func (r *resource) turnsAway(t *tx) bool {
	if r.presence == retiring {
		return t.born >= r.retirement.closesAt && !r.retirement.held[t.id]
	}
	return r.presence == missing
}

// maxRemoved bounds the names of removed resources that a node remembers.
const maxRemoved = 1024

// catalog holds a node's resources.
type catalog struct {
	cfg    *Config
	clock  *clock
	txs    *table
	roster *roster.Roster
	calls  sink[Call]

	byName map[string]*resource
	// cachedOffers is what offers returned, or "" if the resources have changed since.
	cachedOffers Offers
	// removed has the names of the latest resources to be removed, the oldest first.
	removed []string
}

// find returns the resource of a name, or nil.
func (c *catalog) find(name string) *resource { return c.byName[name] }

// all yields the resources, in no order.
func (c *catalog) all() iter.Seq[*resource] { return maps.Values(c.byName) }

// adopters returns the logs that are up and can finish a lost member's branches
// of a resource, this node's among them if it can.
func (c *catalog) adopters(resource string, lost uint64) []uint64 {
	own := c.find(resource)
	return c.roster.Adopters(resource, lost, own != nil && own.Adoptable)
}

// offers returns what other members are to be told.
func (c *catalog) offers() Offers {
	if c.cachedOffers != "" {
		return c.cachedOffers
	}
	var list []roster.Offer
	for r := range c.all() {
		switch r.presence {
		case serving:
			list = r.appendOffers(list)
		case retiring:
			list = append(list, roster.Serves(r.Name), roster.Retires(r.Name))
		case missing:
		}
	}
	c.cachedOffers = roster.Offering(list...)
	return c.cachedOffers
}

// install makes a resource take work, though not before it has recovered.
func (c *catalog) install(config Resource) *resource {
	r := c.expect(config.Name)
	r.Resource = config
	r.presence = serving
	r.resolving = make(map[Key]bool)
	c.cachedOffers = ""
	return r
}

// expect returns the resource of a name, which is missing unless it has been installed.
func (c *catalog) expect(name string) *resource {
	if c.byName[name] == nil {
		c.byName[name] = &resource{Resource: Resource{Name: name}, presence: missing}
	}
	return c.byName[name]
}

// recoverAtStart hands each resource the branches whose locks it must take again.
func (c *catalog) recoverAtStart() error {
	open := make(map[*resource][]Call)
	for _, t := range c.txs.inVoteOrder() {
		if !t.votedYes() || t.applied() {
			continue
		}
		for i := range t.asParticipant.branches {
			b := &t.asParticipant.branches[i]
			name := t.desc.Branches[b.index].Resource
			switch {
			case b.resource == nil && c.cfg.AddsResources:
				// The branch waits for add, which gives it to Recover.
				b.resource = c.expect(name)
				b.count()
			case b.resource == nil:
				return fmt.Errorf("the log holds an open branch of resource %q (transaction %v), which is not configured", name, t.id)
			case t.verdict.Outcome != Aborted:
				b.count()
				open[b.resource] = append(open[b.resource], t.callFor(b, OpRecover))
			}
		}
	}
	for _, r := range c.cfg.Resources {
		c.calls.add(Call{Op: OpRecover, Resource: r.Name, Open: open[c.find(r.Name)]})
	}
	return nil
}

// add installs a resource, and recovers it as a start would.
func (c *catalog) add(config Resource) *resource {
	r := c.install(config)
	recovery := Call{Op: OpRecover, Resource: r.Name}
	for _, t := range c.txs.inVoteOrder() {
		if t.applied() {
			continue
		}
		for i := range t.asParticipant.branches {
			b := &t.asParticipant.branches[i]
			if b.state == applied || t.desc.Branches[b.index].Resource != r.Name {
				continue
			}
			b.resource = r
			if t.votedYes() && t.verdict.Outcome != Aborted {
				b.count()
				recovery.Open = append(recovery.Open, t.callFor(b, OpRecover))
			}
		}
	}
	c.calls.add(recovery)
	return r
}

// onRecovered takes the result of a Recover, and reports whether branches have
// to be looked at again. They need not after a second failure in a row.
func (c *catalog) onRecovered(name string, err error) (news bool) {
	r := c.find(name)
	failedBefore := r.failure != ""
	r.recovered = err == nil
	if err == nil {
		r.failure = ""
		return true
	}
	r.failure = "Recover failed: " + err.Error()
	return !failedBefore
}

// retire begins the removal of a resource that is serving.
func (c *catalog) retire(name string, held []ID) {
	now := c.clock.now
	r := c.find(name)
	r.presence = retiring
	r.retirement = retirement{closesAt: now, held: make(map[ID]bool)}
	// Nothing is likely to be on its way to an idle resource, and so hundreds of
	// those can be removed in a row without a wait for each.
	if r.askedAt != 0 && now < r.askedAt+2*c.cfg.Retry {
		r.retirement.closesAt += c.cfg.Retry
	}
	for _, id := range held {
		r.retirement.held[id] = true
	}
	c.cachedOffers = ""
}

// remove removes a retiring resource, or reports false if it is still needed.
func (c *catalog) remove(name string) bool {
	r := c.find(name)
	if c.clock.now < r.retirement.closesAt || r.branches > 0 || len(r.resolving) > 0 {
		return false
	}
	var refused []*branch
	for t := range c.txs.all {
		for i := range t.asParticipant.branches {
			b := &t.asParticipant.branches[i]
			if b.resource != r {
				continue
			}
			// Until the node is done, its log may say that the branch is open,
			// and the next start would need the resource to finish it.
			mayVoteYes := !t.voted() && !r.turnsAway(t)
			if !t.has(t.self, IsDone) && (t.votedYes() || mayVoteYes) {
				return false
			}
			refused = append(refused, b)
		}
	}
	for _, b := range refused {
		b.resource = nil
	}
	delete(c.byName, name)
	c.cachedOffers = ""
	c.removed = append(c.removed[max(0, len(c.removed)-maxRemoved+1):], name)
	return true
}

// whyAbsent explains a No for a resource that is not serving here. The cause is
// temporary wherever the origin had reason to expect it, since its next try may
// well go to another member.
func (c *catalog) whyAbsent(name string, origin Member) (cause Cause, detail string) {
	r := c.find(name)
	switch {
	case r != nil && r.presence == missing:
		return Unavailable, "it has not been added since the node started"
	case r != nil:
		return Unavailable, "it is being removed"
	case slices.Contains(c.removed, name):
		return Unavailable, "it has been removed"
	case c.misled(origin, name):
		return Unavailable, "the node lacks it, and has too many resources for the origin's version to tell: upgrade the origin"
	}
	return UnknownResource, ""
}

// misled reports whether a member sees only the short form of this node's
// offers, and finds a resource there that is not.
func (c *catalog) misled(m Member, resource string) bool {
	p, known := c.roster.ByLog(m.Log)
	return known && !p.Supports(roster.LongOffers) && c.offers().Short().Has(roster.Serves(resource))
}
