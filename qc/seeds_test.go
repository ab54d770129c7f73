package qc_test

import (
	"slices"
	"testing"

	"github.com/nbac/nbac/failsignal"
	"github.com/nbac/nbac/internal/testkit/seeded"
	"github.com/nbac/nbac/psi"
	"github.com/nbac/nbac/qc"
)

func TestSeeds(t *testing.T) {
	t.Parallel()
	reached := seeded.Cases{}
	for seed := range seeded.Seeds(8000) {
		w := simulate(seed, flaw{})
		w.Require(t, seed)
		for _, name := range []string{"a Maybe", "a Reject", "a promise brings an earlier ballot's choice", "a restart loses an acceptance"} {
			reached.Note(name, w.reached[name])
		}
		choice := w.choices[0]
		reached.Note("Quit against a proposal", choice.Quit() && len(w.proposals) > 0)
		reached.Note("a value against a failure", !choice.Quit() && len(w.failures) > 0)
		reached.Note("round 0's value", choice.Value == firstValue)
		reached.Note("another value than round 0's", choice.Value > firstValue && slices.Contains(w.proposals, firstValue))
		reached.Note("a learner, with a decider down", len(w.processes) > w.deciders && w.down != 0)
	}
	reached.Require(t)
}

// TestFlaws requires each check to catch a mistake of the kind that it is for.
func TestFlaws(t *testing.T) {
	t.Parallel()
	on := func(k qc.Kind, change func(m *message)) flaw {
		return flaw{message: func(m *message) {
			if m.Kind == k {
				change(m)
			}
		}}
	}
	lose := func(m *message) { m.From = -1 }
	after := func(f func(w *world, p *process, out *output)) flaw { return flaw{output: f} }
	quitAlone := after(func(w *world, p *process, out *output) {
		if len(w.failures) > 0 && w.failures[0].Process == p.cfg.Self {
			p.Step(message{Kind: qc.Chosen, Acceptance: qc.Acceptance[int]{Valid: true, Choice: qc.Choice[int]{Failure: w.failures[0]}}}, out)
		}
	})

	for _, test := range []struct {
		property, name string
		flaw           flaw
	}{
		{"agreement", "a red process quits alone", quitAlone},
		{"agreement", "one acceptance decides", on(qc.Accepted, func(m *message) { m.Kind = qc.Chosen })},
		{"agreement", "a promise hides its acceptance", on(qc.Promise, func(m *message) { m.Acceptance = qc.Acceptance[int]{} })},
		{"agreement", "the first acceptance is adopted, not the highest", on(qc.Promise, func(m *message) { m.Acceptance.Ballot = 0 })},
		{"agreement", "a Maybe counts as a Promise", on(qc.Maybe, func(m *message) { m.Kind = qc.Promise })},
		{"agreement", "Volatile without Amnesiac", flaw{boot: func(p *process) { p.cfg.Amnesiac = false }}},
		{"agreement", "a restart forgets its promise", flaw{boot: func(p *process) { p.disk.Promised = 0 }}},
		{"agreement", "messages do not wait for the disk", after(func(_ *world, _ *process, out *output) { out.Save = min(out.Save, qc.Eventually) })},
		{"agreement", "round 0 is accepted after a promise", after(func(w *world, p *process, out *output) {
			if s := p.State(); s.Promised != 0 && !s.Accepted.Valid && slices.Contains(w.proposals, firstValue) {
				out.Messages = append(out.Messages, message{Kind: qc.Accepted, From: p.cfg.Self, To: qc.Everyone,
					Acceptance: qc.Acceptance[int]{Valid: true, Choice: qc.Choice[int]{Value: firstValue}}})
			}
		})},
		{"validity (i)", "no acceptance is taken for one of the zero value", on(qc.Promise, func(m *message) { m.Acceptance.Valid = true })},
		{"validity (ii)", "a rejected leader argues for Quit", after(func(w *world, p *process, out *output) {
			if w.reached["a Reject"] {
				p.Fail(failsignal.Failure{Cause: failsignal.Deadline}, out)
			}
		})},
		{"Ψ switches alike", "a red process quits alone", quitAlone},
		{"Ψ switches once", "a decided instance is started again", after(func(_ *world, p *process, _ *output) {
			if p.mode != psi.Bottom {
				p.Instance = must(qc.New(p.cfg, p.State()))
			}
		})},
		{"termination", "the decided do not answer", on(qc.Chosen, lose)},
		{"termination", "nobody takes over from process 0", on(qc.Solicit, func(m *message) {
			if m.From != 0 {
				lose(m)
			}
		})},
		{"pacing", "Tick names the present", after(func(w *world, p *process, _ *output) { p.wake = min(p.wake, w.now) })},
		{"learners", "a learner takes itself for a decider", flaw{boot: func(p *process) { p.cfg.Deciders = max(p.cfg.Deciders, p.cfg.Self+1) }}},
	} {
		seeded.Catch(t, test.property, test.name, func(seed uint64) seeded.Violations { return simulate(seed, test.flaw).Violations })
	}
}
