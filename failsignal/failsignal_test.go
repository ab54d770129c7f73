package failsignal_test

import (
	"math/rand/v2"
	"testing"
	"time"

	"github.com/nbac/nbac/failsignal"
	"github.com/nbac/nbac/internal/testkit/seeded"
)

// signal is what the simulation needs of FS, so that a flawed one can stand in.
type signal interface {
	Observe(failsignal.Failure)
	Tick(now time.Duration, awaited int)
	Red() bool
	Failure() failsignal.Failure
}

// simulate gives a signal random events, and holds it to the definition of FS
// after each. It returns the failures that occurred, in order.
func simulate(seed uint64, wrap func(failsignal.Signal) signal) (seeded.Violations, []failsignal.Failure) {
	r := rand.New(rand.NewPCG(seed, 0))
	deadline := time.Duration(r.IntN(30))
	s, v := wrap(failsignal.New(deadline)), seeded.Violations{}
	var occurred []failsignal.Failure
	for now := range time.Duration(r.IntN(30)) {
		wasRed, f := s.Red(), failsignal.Failure{Process: r.IntN(5)}
		if r.IntN(2) == 0 {
			s.Tick(now, f.Process)
			if now >= deadline {
				f.Cause = failsignal.Deadline
			}
		} else {
			if r.IntN(8) == 0 {
				f.Cause = []failsignal.Cause{failsignal.Suspected, failsignal.Restarted}[r.IntN(2)]
			}
			s.Observe(f)
		}
		if f.Cause != 0 {
			occurred = append(occurred, f)
		}
		switch {
		case len(occurred) == 0:
			if s.Red() || s.Failure() != (failsignal.Failure{}) {
				v.Violate("accuracy", "at %v, red is %v for %v with no failure", now, s.Red(), s.Failure())
			}
		case wasRed && !s.Red():
			v.Violate("permanence", "green again at %v", now)
		case !s.Red():
			v.Violate("completeness", "green at %v, after %v", now, occurred)
		case s.Failure() != occurred[0]:
			v.Violate("cause", "%v is named, of %v", s.Failure(), occurred)
		}
	}
	return v, occurred
}

func TestSignalIsFS(t *testing.T) {
	reached := seeded.Cases{}
	for seed := range seeded.Seeds(1000) {
		v, occurred := simulate(seed, func(s failsignal.Signal) signal { return &s })
		v.Require(t, seed)
		reached.Note("no failure", len(occurred) == 0)
		for cause := failsignal.Suspected; cause <= failsignal.Deadline; cause++ {
			reached.Note(cause.String()+" and then more", len(occurred) > 1 && occurred[0].Cause == cause)
		}
	}
	reached.Require(t)
}

type (
	early     struct{ failsignal.Signal }
	patient   struct{ failsignal.Signal }
	forgetful struct{ failsignal.Signal }
)

func (s *early) Tick(now time.Duration, awaited int) { s.Signal.Tick(now+1, awaited) }
func (s *patient) Tick(time.Duration, int)           {}

func (s *forgetful) Observe(f failsignal.Failure) {
	s.Signal = failsignal.New(s.Deadline())
	s.Signal.Observe(f)
}

func TestFlaws(t *testing.T) {
	for _, test := range []struct {
		property, name string
		wrap           func(failsignal.Signal) signal
	}{
		{"accuracy", "the deadline comes early", func(s failsignal.Signal) signal { return &early{s} }},
		{"completeness", "there is no deadline", func(s failsignal.Signal) signal { return &patient{s} }},
		{"permanence", "good news clears bad", func(s failsignal.Signal) signal { return &forgetful{s} }},
		{"cause", "the last failure is named", func(s failsignal.Signal) signal { return &forgetful{s} }},
	} {
		seeded.Catch(t, test.property, test.name, func(seed uint64) seeded.Violations {
			v, _ := simulate(seed, test.wrap)
			return v
		})
	}
}

func TestCauseNames(t *testing.T) {
	for cause, want := range []string{"none", "suspected", "restarted", "deadline"} {
		if got := failsignal.Cause(cause).String(); got != want {
			t.Errorf("cause %d is named %q, not %q", cause, got, want)
		}
	}
}
