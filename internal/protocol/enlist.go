package protocol

import "github.com/nbac/nbac/psi"

// A stateless participant's vote is its database's prepared transaction. The
// deciders' logs hold what it would have logged, and a sibling finishes what it
// leaves (adoptions.go).

// enlist has a decider force the descriptor to its log, and then tell the
// stateless participants that wait for that.
func (d *decider) enlist(t *tx) {
	if t.asDecider.enlisted || !t.desc.enlists() || !t.isDecider() {
		return
	}
	inUse := t.wide() || t.desc.active(t.self)
	if !inUse {
		return
	}
	t.asDecider.enlisted = true
	saved := false
	for _, p := range t.desc.participants {
		if !t.desc.Members[p].Stateless() {
			continue
		}
		if !saved {
			t.hold = d.save(t, forced)
			saved = true
		}
		if !t.has(p, VotedYes) {
			d.gate.send(t, p, &Message{Kind: Enlisted})
		}
	}
}

// mayPrepare is rule 10: whatever is prepared is known to any majority of its
// deciders, even if all its other members die. A reservation has seen to that beforehand.
func (p *participant) mayPrepare(t *tx) bool {
	if !p.cfg.Self.Stateless() || t.desc.PreparesAtOnce() {
		return true
	}
	var holders psi.Set
	for rank, member := range t.desc.deciders {
		if t.has(member, enlisted) {
			holders = holders.With(rank)
		}
	}
	return t.asDecider.qc.Psi().Quorum(holders)
}
