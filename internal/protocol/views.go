package protocol

import (
	"github.com/nbac/nbac/failsignal"
	"github.com/nbac/nbac/internal/protocol/roster"
	"github.com/nbac/nbac/psi"
)

// view is what a node thinks of the members of a descriptor. It may be wrong.
type view struct {
	// suspected has the ranks of the deciders that are not trusted.
	suspected psi.Set
	// failure is the first among the origin and the participants.
	failure failsignal.Failure
	// drained lists the participants that have left, having applied every outcome.
	drained []int
	// audience is the least that the members call for.
	audience audience
}

// views feeds the roster's opinions to each transaction's failure detectors. FS
// watches the origin and the participants, and Ω the deciders.
type views struct {
	cfg       *Config
	gate      *gate
	roster    *roster.Roster
	evictions *evictions
}

// of works out the view of a descriptor's members.
func (s *views) of(d *Descriptor) *view {
	v := new(view)
	for i, m := range d.Members {
		rank := d.Rank(i)
		if rank >= 0 && !s.roster.Trusted(m) {
			v.suspected = v.suspected.With(rank)
			if d.active(i) {
				v.audience = max(v.audience, withSpares)
			}
		}
		if s.roster.Lacks(m.Log, roster.LeanMessages) {
			v.audience = withOldMembers
		}
		if i != origin && !d.Participates(i) {
			continue
		}
		cause := s.failureOf(m)
		if cause == 0 && d.IsStub() && !s.roster.Trusted(m) {
			// An origin that died long ago is on no roster, and locks are waiting.
			cause = failsignal.Suspected
		}
		if cause != 0 && v.failure.Cause == 0 {
			v.failure = failsignal.Failure{Cause: cause, Process: i}
		}
		if d.Participates(i) && s.roster.Drained(m) {
			v.drained = append(v.drained, i)
		}
	}
	return v
}

func (s *views) failureOf(m Member) failsignal.Cause {
	if m.Name != s.cfg.Self.Name && s.evictions.has(m.Log) {
		return failsignal.Suspected
	}
	return s.roster.Failure(m)
}

// watch brings t up to date with the view of its members.
func (s *views) watch(t *tx) {
	shape := t.entry.shape
	if shape.view == nil {
		shape.view = s.of(t.desc)
	}
	v := shape.view
	t.fs.Observe(v.failure)
	t.asDecider.qc.Suspect(v.suspected)
	for _, p := range v.drained {
		t.mark(p, HasApplied|IsDone)
	}
	if v.audience != activeOnly {
		t.widen(s.gate)
		t.audience = max(t.audience, v.audience)
	}
}
