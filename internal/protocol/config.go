package protocol

import (
	"time"

	"github.com/nbac/nbac/internal/protocol/roster"
)

// Config is fixed for one boot. Every duration and bound must be set.
type Config struct {
	Self      Member
	Resources []Resource
	Seed      uint64

	// AddsResources lets the node start without a resource that its log has
	// open branches in, since the host may add it later.
	AddsResources bool

	// These go into the descriptors that this node makes.
	Faults        int
	AllowBlocking bool
	OneWrite      bool
	VoteTimeout   time.Duration

	// RunLength is how many IDs a stateless node reserves at a time. With 0 it
	// reserves none, and its participants always wait for the deciders.
	RunLength uint64
	// SkipIDs is for a host that counts IDs itself. It raises that count to at
	// least last, in one atomic step, and returns what the count was before.
	SkipIDs func(last uint64) (count uint64)

	Patience      time.Duration // see qc.Config
	Retry         time.Duration // the first wait before anything is sent again
	Linger        time.Duration // how long unforced records and floors wait for company
	Retention     time.Duration
	SweepInterval time.Duration

	// A resource with this many open branches, or bytes in them, votes No.
	MaxBacklog, MaxBacklogBytes int
}

// Resource is one of a node's resources.
type Resource struct {
	Name      string
	Forgetter bool // it wants OpForget
	Lister    bool // it keeps prepared state itself, and is swept
	Adoptable bool // it is a Lister that shares that state with its namesakes at other members
}

// NoOp names the resource that every node has, and that holds nothing.
const NoOp = "nbac.noop"

// adoptedRetention is the least time for which an outcome that an adopter's
// report ended stays answerable.
const adoptedRetention = 30 * 24 * time.Hour

// Offers returns what other members are told of the resources that this one starts with.
func (c *Config) Offers() Offers {
	var list []roster.Offer
	for _, r := range c.Resources {
		list = r.appendOffers(list)
	}
	return roster.Offering(list...)
}

func (r Resource) appendOffers(list []roster.Offer) []roster.Offer {
	if r.Name != NoOp {
		list = append(list, roster.Serves(r.Name))
	}
	if r.Adoptable {
		list = append(list, roster.Adopts(r.Name))
	}
	return list
}

// Counters count events since the start.
type Counters struct {
	Ballots          uint64 // led by this node
	PriorAcceptances uint64 // promises that brought an earlier acceptance
	Duels            uint64 // rejections for a higher ballot
	Maybes           uint64 // promises from a decider that may have lost an acceptance
	Quits            uint64
	AfterForget      uint64 // messages about forgotten transactions
	Suspicions       uint64
	Adoptions        uint64 // lost members' branches that this node has finished
	Orphans          uint64 // other branches that its sweeps have resolved
}
