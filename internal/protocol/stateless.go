package protocol

import (
	"slices"

	"github.com/nbac/nbac/psi"
)

// A stateless participant's vote is its database's prepared transaction. The
// deciders' logs hold what it would have logged, and a sibling finishes what it
// leaves.

// enlist has a decider force the descriptor to its log, and then tell the
// stateless participants that wait for that.
func (n *Node) enlist(t *tx) {
	if t.enlisted || !t.desc.stateless || !t.decider() || !t.wide && !t.desc.active(t.self) {
		return
	}
	t.enlisted = true
	forced := false
	for _, p := range t.desc.participants {
		if !t.desc.Members[p].Stateless() {
			continue
		}
		if !forced {
			t.hold, forced = n.log(t, &Record{Kind: StateRecord, State: t.qc.State()}, force), true
		}
		if !t.has(p, VotedYes) {
			n.send(t, p, &Message{Kind: Enlisted})
		}
	}
}

// mayPrepare is rule 10: whatever is prepared is known to any majority of its
// deciders, even if all its other members die.
func (n *Node) mayPrepare(t *tx) bool {
	if !n.cfg.Self.Stateless() {
		return true
	}
	var holders psi.Set
	for rank, member := range t.desc.deciders {
		if t.has(member, enlisted) {
			holders = holders.With(rank)
		}
	}
	return t.qc.Psi().Quorum(holders)
}

// adoptersAsked is how many siblings are asked at a time.
const adoptersAsked = 3

// seekAdopters asks siblings to finish the branches of a lost stateless
// participant, once t is decided (rule 12). It reports whether there are any.
func (n *Node) seekAdopters(t *tx, member int) (found bool) {
	lost := t.desc.Members[member].Log
	t.onAdopted(lost, NoOp)
	for i, s := range t.desc.Branches {
		if s.Member != member || t.adopted[i] || slices.Index(t.desc.Branches, s) < i {
			continue
		}
		own := n.resources[s.Resource]
		all := n.roster.Adopters(s.Resource, lost, own != nil && own.Adoptable)
		for j := range min(len(all), adoptersAsked) {
			log := all[(j+t.tries*adoptersAsked)%len(all)]
			n.post(log, &Message{Kind: Adopt, Tx: t.id, Token: lost, Verdict: t.verdict, Rare: &Rare{Name: s.Resource}}, t.hold)
			found = true
		}
	}
	return found
}

// onAdopted takes the report that a resource holds nothing of a lost log's.
// One for each of its resources stands in for its Done.
func (t *tx) onAdopted(lost uint64, resource string) {
	member := t.desc.index(lost)
	if member < 0 || !t.decided() || !t.desc.Members[member].Stateless() || t.has(member, IsDone) {
		return
	}
	if t.adopted == nil {
		t.adopted = make([]bool, len(t.desc.Branches))
	}
	whole := true
	for i, s := range t.desc.Branches {
		if s.Member == member {
			t.adopted[i] = t.adopted[i] || s.Resource == resource
			whole = whole && t.adopted[i]
		}
	}
	if whole {
		t.mark(member, HasApplied|IsDone|adopted)
	}
}

// bereaved reports whether an adopter has, or may have, stood in for one of
// t's participants. It may have looked in the wrong database, so the outcome
// is retained for long.
func (e *env) bereaved(t *tx) bool {
	return t.desc.stateless && t.desc.Deciders > 0 && slices.ContainsFunc(t.desc.participants, func(p int) bool {
		m := t.desc.Members[p]
		return t.has(p, adopted) || m.Stateless() && !t.has(p, IsDone) && !e.roster.Trusted(m)
	})
}
