package protocol

import (
	"fmt"
	"slices"
	"time"

	"github.com/nbac/nbac/internal/protocol/roster"
)

// Anywhere stands for any live member that has a branch's resource. No node can have this name.
const Anywhere = "\x00anywhere"

// planner chooses the members of the transactions that this boot begins.
type planner struct {
	*env
	draft       Descriptor
	loads       []int // bytes of payload, by member
	encoded     []byte
	descriptors descriptors
}

// plan returns a proposal's descriptor, or why it can have none.
func (p *planner) plan(tx *Proposal) (*Descriptor, *Refusal) {
	d := p.start(tx.Timeout)
	for _, b := range tx.Branches {
		if r := p.seat(b); r != nil {
			return nil, r
		}
	}
	alone := len(d.Members) == 1 && len(d.Branches) == 1 && !p.cfg.Self.Stateless()
	// A database keeps a lone branch prepared after the log that decided it is
	// lost, so others should know its outcome, if there are others.
	if alone && !p.resources[d.Branches[0].Resource].Lister {
		return p.finish(), nil
	}
	if r := p.chooseDeciders(); r != nil {
		if !alone || tx.Early {
			r.Wait = r.Wait || alone
			return nil, r
		}
		d.Members, d.Deciders = d.Members[:1], 1
	}
	if name := p.misfit(); name != "" {
		return nil, &Refusal{Verdict: Abort(Invalid, name, "", UpgradeIt)}
	}
	d.OneWrite = p.cfg.OneWrite
	return p.finish(), nil
}

// misfit names a member of the draft that speaks version 1, if another is stateless.
func (p *planner) misfit() string {
	if members := p.draft.Members; slices.ContainsFunc(members, Member.Stateless) {
		if i := slices.IndexFunc(members, func(m Member) bool { return p.roster.Outdated(m.Log) }); i >= 0 {
			return members[i].Name
		}
	}
	return ""
}

// UpgradeIt is the reason for refusing a member that speaks only version 1.
const UpgradeIt = "it runs a version that cannot work with stateless members: upgrade it"

// planWithdrawal returns a descriptor of the branches that can be seated, or nil if none can.
func (p *planner) planWithdrawal(branches []Branch) *Descriptor {
	d := p.start(p.cfg.VoteTimeout)
	for _, b := range branches {
		if b.Node != Anywhere { // no work has been done for that
			_ = p.seat(Branch{Node: b.Node, Resource: b.Resource})
		}
	}
	if slices.ContainsFunc(d.Members, Member.Stateless) {
		d.Deciders = 0
	}
	if len(d.Branches) == 0 || p.misfit() != "" {
		return nil // any that has work will ask, as for an origin that has died
	}
	return p.finish()
}

func (p *planner) start(timeout time.Duration) *Descriptor {
	d := &p.draft
	*d = Descriptor{Members: append(d.Members[:0], p.cfg.Self), Deciders: 1, Branches: d.Branches[:0], Timeout: timeout}
	p.loads = append(p.loads[:0], 0)
	return d
}

// finish passes the draft through its encoding, so that the origin holds
// exactly what the others will.
func (p *planner) finish() *Descriptor {
	p.encoded = p.draft.appendTo(p.encoded[:0])
	d, err := p.descriptors.get(p.encoded)
	if err != nil {
		p.halt("a new descriptor: %w", err)
	}
	return d
}

// seat adds a branch, and its node if that is new.
func (p *planner) seat(b Branch) *Refusal {
	d := &p.draft
	if b.Node == Anywhere {
		if b.Node = p.server(b.Resource); b.Node == "" {
			return p.refuseUnserved(b.Resource)
		}
	}
	member := slices.IndexFunc(d.Members, func(m Member) bool { return m.Name == b.Node })
	if member < 0 {
		switch peer, known := p.roster.Named(b.Node); {
		case !known:
			return &Refusal{Abort(UnknownNode, b.Node, "", ""), true}
		case peer.Left:
			return &Refusal{Abort(Unavailable, b.Node, "", "the node has drained"), false}
		case peer.Suspected:
			return &Refusal{Abort(Suspected, b.Node, "", ""), p.roster.Expected(b.Node)}
		case peer.Leaving:
			return &Refusal{Verdict: Abort(Unavailable, b.Node, "", "the node is draining")}
		default:
			member, d.Members, p.loads = len(d.Members), append(d.Members, peer.Member), append(p.loads, 0)
		}
	}
	// No sibling could ever report on a resource that a stateless member lacks.
	if (member == origin || d.Members[member].Stateless()) && !p.serves(b.Node, b.Resource) {
		if member > 0 && !slices.ContainsFunc(d.Branches, func(s Seat) bool { return s.Member == member }) {
			d.Members, p.loads = d.Members[:member], p.loads[:member]
		}
		return p.refuseUnoffered(b.Node, b.Resource)
	}
	if p.loads[member] += len(b.Payload); p.loads[member] > MaxNodeBytes {
		return &Refusal{Verdict: Abort(Invalid, b.Node, "", fmt.Sprintf("its payloads are over the limit of %d bytes for one node", MaxNodeBytes))}
	}
	d.Branches = append(d.Branches, Seat{member, b.Resource})
	return nil
}

// refuseUnserved refuses a branch for Anywhere that no member is known to welcome.
func (p *planner) refuseUnserved(resource string) *Refusal {
	// A link brings the long form of a member's offers.
	unsure := p.roster.UnsureServers(resource)
	p.work.Watch = append(p.work.Watch, unsure...)
	verdict := Abort(Unavailable, "", resource, "no member that is up has a resource of that name")
	return &Refusal{Verdict: verdict, Wait: p.roster.Starting() || len(unsure) > 0}
}

// refuseUnoffered refuses a branch for a member that does not offer its resource.
// Another member may have added it a moment ago, and a link to it will tell.
func (p *planner) refuseUnoffered(name, resource string) *Refusal {
	r := &Refusal{Verdict: Abort(UnknownResource, name, resource, "")}
	peer, known := p.roster.Named(name)
	if known && name != p.cfg.Self.Name && peer.SharesLongOffers() {
		p.work.Watch = append(p.work.Watch, peer.Log)
		r.Wait = true
	}
	return r
}

func (p *planner) serves(name, resource string) bool {
	if name == p.cfg.Self.Name {
		return p.resources[resource] != nil
	}
	peer, _ := p.roster.Named(name)
	return resource == NoOp || peer.Offers.Has(roster.Serves(resource))
}

// server names a member with a resource. One that takes part already costs least.
func (p *planner) server(resource string) string {
	for _, m := range p.draft.Members {
		if p.welcomes(m.Name, resource) {
			return m.Name
		}
	}
	peer, _ := p.roster.Server(resource)
	return peer.Name
}

// welcomes reports whether a member surely has a resource, and takes new work in it.
func (p *planner) welcomes(name, resource string) bool {
	if name == p.cfg.Self.Name {
		own := p.resources[resource]
		return own != nil && own.presence == serving
	}
	peer, _ := p.roster.Named(name)
	return peer.Offers.Welcomes(resource)
}

// seats returns the number of deciders that a new transaction needs, and how
// many durable members are known and up.
func (e *env) seats() (seats, known, live int) {
	known, live = e.roster.Deciders()
	if seats = 2*e.cfg.Faults + 1; e.cfg.AllowBlocking {
		// An even number tolerates no more than the odd one below it.
		seats = min(seats, max(known-1, 0)|1)
	}
	return seats, known, live
}

// chooseDeciders adds witnesses until every seat is filled.
func (p *planner) chooseDeciders() *Refusal {
	d := &p.draft
	seats, known, _ := p.seats()
	if d.Deciders = seats; known < seats {
		advice := "add a witness (a node with no resources)"
		// A stateless member needs a durable one even with AllowBlocking.
		if !p.cfg.AllowBlocking && known > 0 {
			advice += ", or set AllowBlocking"
		}
		if p.cfg.Self.Stateless() {
			advice = "stateless members do not count: " + advice
		}
		return &Refusal{Abort(NoWitness, "", "", fmt.Sprintf("%d of the %d members needed are known: %s", known, seats, advice)), true}
	}
	seated := 0
	for _, m := range d.Members {
		if !m.Stateless() {
			seated++
		}
	}
	live, stateless := min(seated, seats), seated < len(d.Members)
	var outdated []Member
	for w := range p.roster.Witnesses {
		if seated >= seats {
			break
		}
		switch {
		case d.index(w.Log) >= 0:
		case stateless && w.Wire == 1:
			outdated = append(outdated, w.Member)
		default:
			if d.Members, seated = append(d.Members, w.Member), seated+1; !w.Suspected {
				live++
			}
		}
	}
	switch {
	case 2*live > seats && seated >= seats:
		return nil
	case len(outdated) > 0:
		return &Refusal{Verdict: Abort(Invalid, outdated[0].Name, "", UpgradeIt)}
	}
	return &Refusal{Abort(Unavailable, "", "", fmt.Sprintf("only %d of %d deciders can be reached", live, seats)), p.roster.Expecting()}
}
