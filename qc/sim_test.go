package qc_test

import (
	"math/rand/v2"
	"slices"
	"time"

	"github.com/nbac/nbac/failsignal"
	"github.com/nbac/nbac/internal/testkit/seeded"
	"github.com/nbac/nbac/psi"
	"github.com/nbac/nbac/qc"
)

type (
	message = qc.Message[int]
	output  = qc.Output[int]
)

const (
	patience   = 8    // in the calm, a message takes 1
	maxFlying  = 5000 // more messages than this in flight is a livelock
	firstValue = 1    // the one value of ProposeFirst
)

// process is an instance with its host: a disk, a timer, and the messages that
// wait for the disk.
type process struct {
	qc.Instance[int]
	cfg     qc.Config
	disk    qc.State[int]
	holding bool
	held    []message
	wake    time.Duration
	mode    psi.Mode // the last seen in this boot
}

// world is one seeded run. It has a storm, in which anything may happen, and
// then a calm, in which a majority can talk and the rest stay down.
type world struct {
	*rand.Rand
	seeded.Violations
	flaw flaw

	processes []*process
	deciders  int
	volatile  bool
	now       time.Duration
	flying    []message // each to one process
	down      psi.Set

	proposals []int
	failures  []failsignal.Failure // all that any FS has shown
	choices   []qc.Choice[int]     // in any boot of any process
	switched  psi.Mode
	reached   map[string]bool
}

// flaw plants a mistake through the seams that any host has.
type flaw struct {
	boot    func(p *process)                        // before an instance starts
	output  func(w *world, p *process, out *output) // before its work is done
	message func(m *message)                        // as a message arrives
}

func simulate(seed uint64, f flaw) *world {
	w := &world{Rand: rand.New(rand.NewPCG(seed, 0)), Violations: seeded.Violations{}, flaw: f, reached: map[string]bool{}}
	w.deciders, w.volatile = []int{1, 2, 3, 3, 3, 3, 4, 5}[w.IntN(8)], w.IntN(3) == 0
	for self := range w.deciders + w.IntN(3) {
		p := &process{cfg: qc.Config{Self: self, Deciders: w.deciders, Patience: patience, Volatile: w.volatile}}
		w.processes = append(w.processes, p)
		w.boot(p)
	}
	w.storm()
	w.calm()
	return w
}

func (w *world) boot(p *process) {
	if w.flaw.boot != nil {
		w.flaw.boot(p)
	}
	p.cfg.Seed = w.Uint64()
	*p = process{Instance: must(qc.New(p.cfg, p.disk)), cfg: p.cfg, disk: p.disk}
}

func (w *world) restart(p *process) {
	w.reached["a restart loses an acceptance"] = w.reached["a restart loses an acceptance"] || !p.holding && p.State() != p.disk
	p.cfg.Amnesiac = w.volatile
	w.boot(p)
}

func must[T any](v T, err error) T {
	if err != nil {
		panic(err)
	}
	return v
}

func (w *world) storm() {
	// Each seed has its own weather. News of a decision ends all contention, so
	// most storms lose it.
	loss, restarts, firsts, failures := w.IntN(30), w.IntN(5), w.IntN(3)*5, w.IntN(3)*3
	news := w.IntN(3) == 0
	for range w.IntN(100 * len(w.processes)) {
		p := w.processes[w.IntN(len(w.processes))]
		switch {
		case w.chance(restarts):
			w.restart(p)
		case w.chance(firsts):
			w.proposeFirst(p)
		case w.chance(4):
			w.propose(p)
		case w.chance(failures):
			w.fail(p)
		case w.chance(4):
			w.suspect(p, psi.Set(w.Uint64()))
		case w.chance(3):
			w.step(p, func(out *output) { p.Repeat(w.IntN(len(w.processes)), out) })
		case w.chance(10):
			w.now += time.Duration(w.IntN(4 * patience))
			w.step(p, func(*output) {})
		case p.holding && w.chance(50), w.chance(2):
			w.sync(p)
		case len(w.flying) > 0:
			// Recent messages are favoured, so that ballots end while old ones linger.
			i := len(w.flying) - 1 - w.IntN(1+w.IntN(len(w.flying)))
			m := w.flying[i]
			if !w.chance(10) {
				w.flying = slices.Delete(w.flying, i, i+1)
			}
			if !w.chance(loss) && (news || m.Kind != qc.Chosen) {
				w.deliver(m)
			}
		}
	}
}

func (w *world) chance(percent int) bool { return w.IntN(100) < percent }

// calm checks termination. One live decider has something to say. Views are
// right in half of the runs, and in the rest stay as wrong as they like.
func (w *world) calm() {
	for range w.IntN((w.deciders + 1) / 2) {
		w.down = w.down.With(w.IntN(w.deciders))
	}
	var up []*process
	var speaker *process
	remembering, rightViews := 0, w.chance(50)
	for _, i := range w.Perm(len(w.processes)) {
		p := w.processes[i]
		if w.down.Has(i) {
			continue
		}
		up = append(up, p)
		if i < w.deciders {
			speaker = p
			if !p.cfg.Amnesiac {
				remembering++
			}
		}
		if view := psi.Set(w.Uint64()); rightViews {
			w.suspect(p, w.down)
		} else {
			w.suspect(p, view)
		}
	}
	switch {
	case 2*remembering <= w.deciders: // only round 0's value is sure to be safe
		w.restart(speaker)
		w.proposeFirst(speaker)
	case w.chance(50):
		w.propose(speaker)
	default:
		w.fail(speaker)
	}

	undecided := func(p *process) bool { return p.mode == psi.Bottom }
	for end := w.now + 1000*patience; slices.ContainsFunc(up, undecided); w.now++ {
		if w.now == end || len(w.flying) > maxFlying {
			w.Violate("termination", "process %d is undecided, with %b down", up[slices.IndexFunc(up, undecided)].cfg.Self, w.down)
			return
		}
		w.hop(up)
	}
}

// hop is one unit of calm time.
func (w *world) hop(up []*process) {
	arriving := w.flying
	w.flying = nil
	w.Shuffle(len(arriving), func(i, j int) { arriving[i], arriving[j] = arriving[j], arriving[i] })
	for _, m := range arriving {
		w.deliver(m)
	}
	for _, p := range up {
		if p.wake <= w.now {
			w.step(p, func(*output) {})
		}
		if w.now%(4*patience) == 0 {
			w.step(p, func(out *output) { p.Repeat(qc.Everyone, out) })
		}
		w.sync(p)
	}
}

func (w *world) propose(p *process) {
	value := firstValue + 1 + len(w.proposals)
	w.proposals = append(w.proposals, value)
	w.step(p, func(out *output) { p.Propose(value, out) })
}

func (w *world) proposeFirst(p *process) {
	w.proposals = append(w.proposals, firstValue)
	w.step(p, func(out *output) { p.ProposeFirst(firstValue, out) })
}

func (w *world) fail(p *process) {
	f := failsignal.Failure{Cause: failsignal.Cause(1 + w.IntN(3)), Process: w.IntN(len(w.processes))}
	w.failures = append(w.failures, f)
	w.step(p, func(out *output) { p.Fail(f, out) })
}

func (w *world) suspect(p *process, view psi.Set) {
	w.step(p, func(*output) { p.Suspect(view) })
}

func (w *world) deliver(m message) {
	if w.down.Has(m.To) {
		return
	}
	if w.flaw.message != nil {
		w.flaw.message(&m)
	}
	switch {
	case m.Kind == qc.Maybe:
		w.reached["a Maybe"] = true
	case m.Kind == qc.Reject:
		w.reached["a Reject"] = true
	case m.Kind == qc.Promise && m.Acceptance.Ballot > 0:
		w.reached["a promise brings an earlier ballot's choice"] = true
	}
	p := w.processes[m.To]
	w.step(p, func(out *output) { p.Step(m, out) })
}

// step runs one event and then Tick, as a host must, and does the work they leave.
func (w *world) step(p *process, event func(*output)) {
	var out output
	event(&out)
	_, p.wake = p.Tick(w.now, &out)
	if w.flaw.output != nil {
		w.flaw.output(w, p, &out)
	}
	w.check(p, out)
	p.holding = p.holding || out.Save == qc.First
	p.held = append(p.held, out.Messages...)
	if !p.holding {
		w.release(p)
	}
}

func (w *world) sync(p *process) {
	p.disk, p.holding = p.State(), false
	w.release(p)
}

func (w *world) release(p *process) {
	for _, m := range p.held {
		to := m.To
		for m.To = range w.processes {
			asDecider := to == qc.Deciders && m.To < w.deciders
			if to == m.To || to == qc.Everyone || asDecider {
				w.flying = append(w.flying, m)
			}
		}
	}
	p.held = p.held[:0]
}

// check holds a process to the definitions of quittable consensus and Ψ.
func (w *world) check(p *process, out output) {
	self, mode := p.cfg.Self, p.Psi().Mode()
	if p.wake <= w.now {
		w.Violate("pacing", "at %v, process %d asks for a Tick at %v", w.now, self, p.wake)
	}
	if self >= w.deciders && (out.Save != qc.Unchanged || p.State() != qc.State[int]{}) {
		w.Violate("learners", "learner %d has the state %+v", self, p.State())
	}
	if p.mode != psi.Bottom && mode != p.mode {
		w.Violate("Ψ switches once", "process %d went from mode %d to %d", self, p.mode, mode)
	}
	p.mode = mode
	choice, decided := p.Decision()
	if !decided {
		return
	}
	differs := w.switched != psi.Bottom && mode != w.switched
	if mode == psi.Bottom || differs || choice.Quit() != (mode == psi.FS) {
		w.Violate("Ψ switches alike", "process %d decided %+v in mode %d, after a switch to %d", self, choice, mode, w.switched)
	}
	w.switched = mode
	if slices.Contains(w.choices, choice) {
		return
	}
	w.choices = append(w.choices, choice)
	if len(w.choices) > 1 {
		w.Violate("agreement", "%+v were decided", w.choices)
	}
	if !choice.Quit() && !slices.Contains(w.proposals, choice.Value) {
		w.Violate("validity (i)", "process %d decided %d, of %v", self, choice.Value, w.proposals)
	}
	if choice.Quit() && !slices.Contains(w.failures, choice.Failure) {
		w.Violate("validity (ii)", "process %d quit for %v, and the failures are %v", self, choice.Failure, w.failures)
	}
}
