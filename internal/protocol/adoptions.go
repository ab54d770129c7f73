package protocol

import (
	"slices"

	"github.com/nbac/nbac/internal/protocol/roster"
)

// adoptersAsked is how many siblings are asked at a time.
const adoptersAsked = 3

// seekAdopters asks siblings to finish the branches of a lost stateless
// participant, once t is decided (rule 12). It reports whether there are any.
func (r *retrier) seekAdopters(t *tx, member int) (found bool) {
	lost := t.desc.Members[member].Log
	t.onAdopted(lost, NoOp) // That resource holds nothing.
	for i, s := range t.desc.Branches {
		if s.Member != member || t.adopted[i] {
			continue
		}
		if slices.Index(t.desc.Branches, s) < i {
			continue // One request covers all its branches in a resource.
		}
		all := r.catalog.adopters(s.Resource, lost)
		for j := range min(len(all), adoptersAsked) {
			log := all[(j+t.retry.tries*adoptersAsked)%len(all)]
			r.gate.post(log, &Message{Kind: Adopt, Tx: t.id, Verdict: t.verdict, Rare: &Rare{Lost: lost, Name: s.Resource}}, t.hold)
			found = true
		}
	}
	return found
}

// onAdopted takes the report that a resource holds nothing of a lost log's.
// One for each of its resources stands in for its Done.
func (t *tx) onAdopted(lost uint64, resource string) {
	member := t.desc.index(lost)
	if member < 0 || !t.decided() {
		return
	}
	if !t.desc.Members[member].Stateless() || t.has(member, IsDone) {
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

// mayBeAdopted reports whether an adopter has, or may have, stood in for one of
// t's participants. It may have looked in the wrong database, so the outcome
// is retained for long.
func (t *tx) mayBeAdopted(members *roster.Roster) bool {
	if !t.desc.stateless || t.desc.Deciders == 0 {
		return false
	}
	return slices.ContainsFunc(t.desc.participants, func(p int) bool {
		m := t.desc.Members[p]
		lost := m.Stateless() && !t.has(p, IsDone) && !members.Trusted(m)
		return lost || t.has(p, adopted)
	})
}

// adoption is a request to finish what a lost log has prepared for a transaction.
type adoption struct {
	asker uint64
	lostWork
}

// lostWork names all the branches that one participant has in one transaction.
// Interactive work has no branch number.
type lostWork struct {
	log uint64
	tx  ID
}

// maxAdoptions bounds the requests in hand. The rest are repeated.
const maxAdoptions = 1 << 16

// adoptions holds the requests to one resource. One is met by a listing that
// began after it came, and so after the decision, and that shows nothing of it.
type adoptions struct {
	// requests are in the order in which they came, and held is the same as a set.
	requests []adoption
	held     map[adoption]bool
	// outcomes has what to apply.
	outcomes map[lostWork]Outcome
	// covered counts the requests that came before the listing under way.
	covered int
	// listed has the work that this listing has shown.
	listed map[lostWork]bool
}

// add reports whether a request is new.
func (s *adoptions) add(a adoption, outcome Outcome) bool {
	if s.held[a] || len(s.requests) == maxAdoptions {
		return false
	}
	if s.held == nil {
		s.held = make(map[adoption]bool)
		s.outcomes = make(map[lostWork]Outcome)
		s.listed = make(map[lostWork]bool)
	}
	s.requests = append(s.requests, a)
	s.held[a] = true
	s.outcomes[a.lostWork] = outcome
	return true
}

func (s *adoptions) waiting() bool { return len(s.requests) > 0 }

// beginListing notes which requests the next listing can meet.
func (s *adoptions) beginListing() { s.covered = len(s.requests) }

// claim takes a listed key, and returns the outcome to give it, if it is adopted.
func (s *adoptions) claim(k Key) Outcome {
	work := lostWork{k.Log, k.Tx}
	outcome := s.outcomes[work]
	if outcome.Final() {
		s.listed[work] = true
	}
	return outcome
}

// endListing returns the requests that the listing has met, and keeps the rest.
func (s *adoptions) endListing() (met []adoption) {
	old := *s
	*s = adoptions{}
	for i, a := range old.requests {
		if i < old.covered && !old.listed[a.lostWork] {
			met = append(met, a)
		} else {
			s.add(a, old.outcomes[a.lostWork])
		}
	}
	return met
}
