package protocol

import (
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

// maxRemoved bounds the names of removed resources that a node remembers.
const maxRemoved = 1024

// catalog is what a node keeps about its resources as a whole.
type catalog struct {
	// offers is what Offers returned, or "" if the resources have changed since.
	offers Offers
	// removed has the names of the latest resources to be removed, the oldest first.
	removed []string
}

// Offers returns what other members are to be told of this one's resources.
func (n *Node) Offers() Offers {
	if n.catalog.offers != "" {
		return n.catalog.offers
	}
	var list []roster.Offer
	for r := range maps.Values(n.resources) {
		switch r.presence {
		case serving:
			list = r.appendOffers(list)
		case retiring:
			list = append(list, roster.Serves(r.Name), roster.Retires(r.Name))
		case missing:
		}
	}
	n.catalog.offers = roster.Offering(list...)
	return n.catalog.offers
}

// install makes a resource take work, though not before it has recovered.
func (n *Node) install(config Resource) *resource {
	r := n.resources[config.Name]
	if r == nil {
		r = new(resource)
		n.resources[config.Name] = r
	}
	r.Resource = config
	r.presence = serving
	r.resolving = make(map[Key]bool)
	if r.Lister {
		n.sweepers = append(n.sweepers, &sweeper{env: n.env, resource: r, inquiries: &n.inquiries})
	}
	return r
}

// AddResource adds a resource under a name that no other has, and recovers it
// as a start would.
func (n *Node) AddResource(config Resource) {
	r := n.install(config)
	n.catalog.offers = ""
	recovery := Call{Op: OpRecover, Resource: r.Name}
	for _, t := range n.txs.inVoteOrder() {
		for i := range t.branches {
			b := &t.branches[i]
			if t.applied || b.state == applied || t.desc.Branches[b.index].Resource != r.Name {
				continue
			}
			b.resource = r
			if t.votedYes() && t.verdict.Outcome != Aborted {
				b.count()
				recovery.Open = append(recovery.Open, n.callFor(t, b, OpRecover))
			}
		}
	}
	n.work.Calls = append(n.work.Calls, recovery)
	if r.Adoptable {
		// Some transactions may have been waiting for an adopter, which this node now is.
		n.reconsider(Peer{Offers: roster.Offering(roster.Adopts(r.Name))})
	}
}

// RetireResource begins the removal of a resource that is serving. The held
// transactions have done work in it that is not yet prepared.
func (n *Node) RetireResource(name string, held []ID) {
	r := n.resources[name]
	r.presence = retiring
	r.retirement = retirement{closesAt: n.now, held: make(map[ID]bool)}
	// Nothing is likely to be on its way to an idle resource, and so hundreds of
	// those can be removed in a row without a wait for each.
	if r.askedAt != 0 && n.now < r.askedAt+2*n.cfg.Retry {
		r.retirement.closesAt += n.cfg.Retry
	}
	for _, id := range held {
		r.retirement.held[id] = true
	}
	n.catalog.offers = ""
}

// RemoveResource removes a retiring resource, or reports false if it is still
// needed. The host must not report on its OpRecover or OpList afterwards.
func (n *Node) RemoveResource(name string) bool {
	r := n.resources[name]
	if n.now < r.retirement.closesAt || r.branches > 0 || len(r.resolving) > 0 {
		return false
	}
	var refused []*branch
	for t := range n.txs.all {
		for i := range t.branches {
			b := &t.branches[i]
			if b.resource != r {
				continue
			}
			// Until the node is done, its log may say that the branch is open,
			// and the next start would need the resource to finish it.
			if !t.has(t.self, IsDone) && (t.votedYes() || !t.voted() && !n.turnsAway(t, r)) {
				return false
			}
			refused = append(refused, b)
		}
	}
	for _, b := range refused {
		b.resource = nil
	}
	delete(n.resources, name)
	n.sweepers = slices.DeleteFunc(n.sweepers, func(s *sweeper) bool { return s.resource == r })
	n.catalog.offers = ""
	n.catalog.removed = append(n.catalog.removed[max(0, len(n.catalog.removed)-maxRemoved+1):], name)
	return true
}

// turnsAway reports whether a resource's presence keeps it from preparing a branch of t.
func (n *Node) turnsAway(t *tx, r *resource) bool {
	if r.presence == retiring {
		return t.born >= r.retirement.closesAt && !r.retirement.held[t.id]
	}
	return r.presence == missing
}

// refuseAbsent votes No for a resource that is not serving here. The cause is
// temporary wherever the origin had reason to expect it, since its next try may
// well go to another member.
func (n *Node) refuseAbsent(t *tx, name string) {
	r := n.resources[name]
	switch {
	case r != nil && r.presence == missing:
		n.refuse(t, Unavailable, name, "it has not been added since the node started")
	case r != nil:
		n.refuse(t, Unavailable, name, "it is being removed")
	case slices.Contains(n.catalog.removed, name):
		n.refuse(t, Unavailable, name, "it has been removed")
	case n.misled(t.desc.Members[origin], name):
		n.refuse(t, Unavailable, name, "the node lacks it, and has too many resources for the origin's version to tell: upgrade the origin")
	default:
		n.refuse(t, UnknownResource, name, "")
	}
}

// misled reports whether a member sees only the short form of this node's
// offers, and finds a resource there that is not.
func (n *Node) misled(m Member, resource string) bool {
	p, known := n.roster.ByLog(m.Log)
	return known && !p.SharesLongOffers() && n.Offers().Short().Has(roster.Serves(resource))
}
