package protocol

// adoption is a request to finish what a lost log has prepared for a transaction.
type adoption struct {
	asker, lost uint64
	tx          ID
}

// ward names the branches of one participant. Interactive work has no branch number.
type ward struct {
	log uint64
	tx  ID
}

// maxAdoptions bounds the requests in hand. The rest are repeated.
const maxAdoptions = 1 << 16

// adoptions holds the requests to one resource. One is met by a listing that
// began after it came, and so after the decision, and that shows nothing of it.
type adoptions struct {
	requests []adoption
	held     map[adoption]bool
	outcomes map[ward]Outcome
	covered  int           // the requests that came before the listing under way
	listed   map[ward]bool // by it
}

// add reports whether a request is new.
func (s *adoptions) add(a adoption, outcome Outcome) bool {
	if s.held[a] || len(s.requests) == maxAdoptions {
		return false
	}
	if s.held == nil {
		s.held, s.outcomes, s.listed = make(map[adoption]bool), make(map[ward]Outcome), make(map[ward]bool)
	}
	s.requests, s.held[a], s.outcomes[ward{a.lost, a.tx}] = append(s.requests, a), true, outcome
	return true
}

func (s *adoptions) waiting() bool { return len(s.requests) > 0 }

// cover notes that a listing begins.
func (s *adoptions) cover() { s.covered = len(s.requests) }

// claim takes a listed key, and returns the outcome to give it, if it is adopted.
func (s *adoptions) claim(k Key) Outcome {
	outcome := s.outcomes[ward{k.Log, k.Tx}]
	if outcome.Final() {
		s.listed[ward{k.Log, k.Tx}] = true
	}
	return outcome
}

// finished ends a listing, and returns the requests that it has met.
func (s *adoptions) finished() (met []adoption) {
	old := *s
	*s = adoptions{}
	for i, a := range old.requests {
		if w := (ward{a.lost, a.tx}); i < old.covered && !old.listed[w] {
			met = append(met, a)
		} else {
			s.add(a, old.outcomes[w])
		}
	}
	return met
}
