package protocol

import (
	"fmt"
	"slices"
	"time"

	"github.com/nbac/nbac/internal/protocol/roster"
)

// Anywhere stands for any live member that has a branch's resource. No node can have this name.
const Anywhere = "\x00anywhere"

// UpgradeIt is the reason for refusing a member that speaks only version 1.
const UpgradeIt = "it runs a version that cannot work with stateless members: upgrade it"

// planner chooses the members of the transactions that this boot begins. It
// sends and logs nothing, so a refusal leaves no trace. Its choices rest on the
// roster, which may be wrong, and so bear only on whether a transaction commits.
type planner struct {
	cfg      *Config
	alarms   *alarms
	roster   *roster.Roster
	catalog  *catalog
	reserver *reserver
	watch    sink[uint64]

	// draft is the descriptor in the making.
	draft Descriptor
	// loads has the bytes of payload for each member of the draft.
	loads []int
	// before and encoded are kept for their memory.
	before      []Member
	encoded     []byte
	descriptors descriptors
}

// plan returns a proposal's descriptor, or why it can have none.
func (p *planner) plan(tx *Proposal) (*Descriptor, *Refusal) {
	d := p.start(tx.Timeout)
	for _, b := range tx.Branches {
		refusal := p.seat(b)
		if refusal != nil {
			return nil, refusal
		}
	}
	alone := len(d.Members) == 1 && len(d.Branches) == 1 && !p.cfg.Self.Stateless()
	// A database keeps a lone branch prepared after the log that decided it is
	// lost, so others should know its outcome, if there are others.
	if alone && !p.catalog.find(d.Branches[0].Resource).Lister {
		return p.finish(), nil
	}
	refusal := p.chooseDeciders(tx.Tx)
	switch {
	case refusal == nil:
	case !alone:
		return nil, refusal
	case tx.Early:
		refusal.Wait = true
		return nil, refusal
	default:
		d.Members = d.Members[:1]
		d.Deciders = 1
	}
	tooOld := p.tooOldMember()
	if tooOld != "" {
		return nil, refuseForGood(Invalid, tooOld, UpgradeIt)
	}
	d.OneWrite = p.cfg.OneWrite
	return p.finish(), nil
}

// refuseForGood returns a Refusal that no waiting will change.
func refuseForGood(cause Cause, node, detail string) *Refusal {
	return &Refusal{Verdict: Abort(cause, node, "", detail)}
}

// tooOldMember names a member of the draft that cannot work with the stateless ones in it.
func (p *planner) tooOldMember() string {
	if !slices.ContainsFunc(p.draft.Members, Member.Stateless) {
		return ""
	}
	for _, m := range p.draft.Members {
		if p.roster.Lacks(m.Log, roster.StatelessMembers) {
			return m.Name
		}
	}
	return ""
}

// planWithdrawal returns a descriptor of the branches that can be seated, or nil if none can.
func (p *planner) planWithdrawal(branches []Branch) *Descriptor {
	d := p.start(p.cfg.VoteTimeout)
	for _, b := range branches {
		if b.Node != Anywhere { // No work has been done for that.
			_ = p.seat(Branch{Node: b.Node, Resource: b.Resource})
		}
	}
	if slices.ContainsFunc(d.Members, Member.Stateless) {
		d.Deciders = 0
	}
	if len(d.Branches) == 0 || p.tooOldMember() != "" {
		return nil // Any that has work will ask, as for an origin that has died.
	}
	return p.finish()
}

// start begins a draft that has only the origin.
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
		p.alarms.halt("a new descriptor: %w", err)
	}
	return d
}

// seat adds a branch, and its node if that is new.
func (p *planner) seat(b Branch) *Refusal {
	d := &p.draft
	if b.Node == Anywhere {
		b.Node = p.server(b.Resource)
		if b.Node == "" {
			return p.refuseUnserved(b.Resource)
		}
	}
	member := slices.IndexFunc(d.Members, func(m Member) bool { return m.Name == b.Node })
	newcomer := member < 0
	stateless := !newcomer && d.Members[member].Stateless()
	var peer Peer
	if newcomer {
		var refusal *Refusal
		peer, refusal = p.findParticipant(b.Node)
		if refusal != nil {
			return refusal
		}
		stateless = peer.Stateless()
	}
	// No sibling could ever report on a resource that a stateless member lacks.
	if (member == origin || stateless) && !p.serves(b.Node, b.Resource) {
		return p.refuseUnoffered(b.Node, b.Resource)
	}
	if newcomer {
		member = len(d.Members)
		d.Members = append(d.Members, peer.Member)
		p.loads = append(p.loads, 0)
	}
	p.loads[member] += len(b.Payload)
	if p.loads[member] > MaxNodeBytes {
		return refuseForGood(Invalid, b.Node, fmt.Sprintf("its payloads are over the limit of %d bytes for one node", MaxNodeBytes))
	}
	d.Branches = append(d.Branches, Seat{member, b.Resource})
	return nil
}

// findParticipant returns the member of a name, or why it cannot take part.
func (p *planner) findParticipant(name string) (Peer, *Refusal) {
	peer, known := p.roster.Named(name)
	switch {
	case !known:
		return peer, &Refusal{Verdict: Abort(UnknownNode, name, "", ""), Wait: true}
	case peer.Left:
		return peer, refuseForGood(Unavailable, name, "the node has drained")
	case peer.Suspected:
		return peer, &Refusal{Verdict: Abort(Suspected, name, "", ""), Wait: p.roster.Expected(name)}
	case peer.Leaving:
		return peer, refuseForGood(Unavailable, name, "the node is draining")
	}
	return peer, nil
}

// refuseUnserved refuses a branch for Anywhere that no member is known to welcome.
func (p *planner) refuseUnserved(resource string) *Refusal {
	// A link brings the long form of a member's offers.
	unsure := p.roster.UnsureServers(resource)
	for _, log := range unsure {
		p.watch.add(log)
	}
	verdict := Abort(Unavailable, "", resource, "no member that is up has a resource of that name")
	return &Refusal{Verdict: verdict, Wait: p.roster.Starting() || len(unsure) > 0}
}

// refuseUnoffered refuses a branch for a member that does not offer its resource.
// Another member may have added it a moment ago, and a link to it will tell.
func (p *planner) refuseUnoffered(name, resource string) *Refusal {
	r := &Refusal{Verdict: Abort(UnknownResource, name, resource, "")}
	peer, known := p.roster.Named(name)
	if known && name != p.cfg.Self.Name && peer.Supports(roster.LongOffers) {
		p.watch.add(peer.Log)
		r.Wait = true
	}
	return r
}

func (p *planner) serves(name, resource string) bool {
	if name == p.cfg.Self.Name {
		return p.catalog.find(resource) != nil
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
		own := p.catalog.find(resource)
		return own != nil && own.presence == serving
	}
	peer, _ := p.roster.Named(name)
	return peer.Offers.Welcomes(resource)
}

// seatCount sets the deciders that a new transaction needs beside those that there are.
type seatCount struct {
	needed int
	// known counts the durable members that can be seated, and live those of them that are up.
	known, live int
}

func countSeats(cfg *Config, members *roster.Roster) seatCount {
	s := seatCount{needed: 2*cfg.Faults + 1}
	s.known, s.live = members.Deciders()
	if cfg.AllowBlocking {
		// An even number tolerates no more than the odd one below it.
		s.needed = min(s.needed, max(s.known-1, 0)|1)
	}
	return s
}

func (s seatCount) anyEmpty() bool { return s.known < s.needed }

// chooseDeciders fills the seats. An ID that is reserved has its reservation's
// deciders, however its participants prepare and whoever they are (rule 14).
func (p *planner) chooseDeciders(id ID) *Refusal {
	r := p.reserver.find(id)
	if r == nil {
		return p.addWitnesses()
	}
	if p.reserver.allowsAtOnce(r, &p.draft) {
		p.draft.form = atOnceForm
	}
	return p.seatReserved(r.stub.Members[origin+1:])
}

// seatReserved makes some members the draft's first with a disk, and so its deciders, in their order.
func (p *planner) seatReserved(deciders []Member) *Refusal {
	d := &p.draft
	p.before = append(p.before[:0], d.Members...)
	d.Members = slices.DeleteFunc(d.Members, func(m Member) bool { return !m.Stateless() })
	d.Deciders = len(deciders)
	live := 0
	for _, m := range deciders {
		peer, known := p.roster.ByLog(m.Log)
		if known {
			m = peer.Member // It may have restarted since.
		}
		if p.roster.Trusted(m) {
			live++
		}
		d.Members = append(d.Members, m)
	}
	for _, m := range p.before {
		if d.index(m.Log) < 0 {
			d.Members = append(d.Members, m)
		}
	}
	for i := range d.Branches {
		seat := &d.Branches[i]
		seat.Member = d.index(p.before[seat.Member].Log)
	}
	if !d.isMajority(live) {
		return p.refuseNoMajority(live)
	}
	return nil
}

// addWitnesses adds witnesses until every seat is filled.
func (p *planner) addWitnesses() *Refusal {
	d := &p.draft
	seats := countSeats(p.cfg, p.roster)
	d.Deciders = seats.needed
	if seats.anyEmpty() {
		return p.refuseTooFew(seats)
	}
	seated := 0
	for _, m := range d.Members {
		if !m.Stateless() {
			seated++
		}
	}
	anyStateless := seated < len(d.Members)
	live := min(seated, seats.needed) // The origin and the participants are up.
	var tooOld []Member
	for w := range p.roster.Witnesses {
		if seated >= seats.needed {
			break
		}
		if d.index(w.Log) >= 0 {
			continue
		}
		if anyStateless && w.Lacks(roster.StatelessMembers) {
			tooOld = append(tooOld, w.Member)
			continue
		}
		d.Members = append(d.Members, w.Member)
		seated++
		if !w.Suspected {
			live++
		}
	}
	switch {
	case d.isMajority(live) && seated >= seats.needed:
		return nil
	case len(tooOld) > 0:
		return refuseForGood(Invalid, tooOld[0].Name, UpgradeIt)
	}
	return p.refuseNoMajority(live)
}

func (p *planner) refuseNoMajority(live int) *Refusal {
	detail := fmt.Sprintf("only %d of %d deciders can be reached", live, p.draft.Deciders)
	return &Refusal{Verdict: Abort(Unavailable, "", "", detail), Wait: p.roster.Expecting()}
}

func (p *planner) refuseTooFew(seats seatCount) *Refusal {
	advice := "add a witness (a node with no resources)"
	// A stateless member needs a durable one even with AllowBlocking.
	if !p.cfg.AllowBlocking && seats.known > 0 {
		advice += ", or set AllowBlocking"
	}
	if p.cfg.Self.Stateless() {
		advice = "stateless members do not count: " + advice
	}
	detail := fmt.Sprintf("%d of the %d members needed are known: %s", seats.known, seats.needed, advice)
	return &Refusal{Verdict: Abort(NoWitness, "", "", detail), Wait: true}
}
