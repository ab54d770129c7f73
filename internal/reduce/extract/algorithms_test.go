package extract

import (
	"time"

	"github.com/nbac/nbac/failsignal"
	"github.com/nbac/nbac/psi"
	"github.com/nbac/nbac/qc"
)

// view is what the algorithms' detectors output. They solve consensus if it is
// never red, and quittable consensus if it is red only after a crash.
type view struct {
	suspected psi.Set
	red       bool
}

// subject is an algorithm, with the detector and the environment that it needs.
type subject struct {
	name      string
	seeds     uint64
	class     class
	tolerated func(n int) int
	simulator func(n int) *Simulator[view] // on the values 0 and 1
	instance  func(n int) instance         // on tuples
}

var (
	qcOnEventuallyPerfect = subject{"qc", 80, eventuallyPerfect, minority,
		simulatorOf(newLibrary[int]), instanceOf(newLibrary[*Tuple[view]])}
	rotatingOnPerfect = subject{"rotating on P", 200, perfect, allButOne,
		simulatorOf(newRotating[int]), instanceOf(newRotating[*Tuple[view]])}
	rotatingOnStrong = subject{"rotating on S", 200, strong, allButOne,
		simulatorOf(newRotating[int]), instanceOf(newRotating[*Tuple[view]])}

	subjects = []subject{qcOnEventuallyPerfect, rotatingOnPerfect, rotatingOnStrong}
)

func simulatorOf[S Decider[S, M, view], M comparable](start func(self, n, proposal int) S) func(int) *Simulator[view] {
	return func(n int) *Simulator[view] {
		return must(NewSimulator(n, func(p, proposal int) S { return start(p, n, proposal) }))
	}
}

// library is package qc as an automaton, on ◇P with a correct majority. The model
// has no clock, so time passes only at Ω's leader, and only when it has no ballot
// or has been outbid.
type library[V comparable] struct {
	self, n  int
	proposal V
	instance qc.Instance[V]
	started  bool
	now      time.Duration
	leading  qc.Ballot
}

func newLibrary[V comparable](self, n int, proposal V) library[V] {
	instance := must(qc.New(qc.Config{Self: self, Deciders: n, Patience: time.Second}, qc.State[V]{}))
	return library[V]{self: self, n: n, proposal: proposal, instance: instance}
}

func (a library[V]) Decision() (value V, quit, ok bool) {
	choice, ok := a.instance.Decision()
	return choice.Value, choice.Quit(), ok
}

func (a library[V]) Step(m *Message[qc.Message[V]], d view) (library[V], []Message[qc.Message[V]]) {
	if _, _, decided := a.Decision(); decided {
		return a, nil
	}
	var out qc.Output[V]
	if !a.started && d.red {
		a.instance.Fail(failsignal.Failure{Cause: failsignal.Suspected}, &out)
	} else if !a.started {
		a.instance.Propose(a.proposal, &out)
	}
	a.started = true
	if m != nil {
		a.instance.Step(m.Body, &out)
		if m.Body.Ballot > a.leading {
			a.leading = 0
		}
	}
	a.instance.Suspect(d.suspected)
	if a.leading == 0 && a.instance.Psi().Leader() == a.self {
		led, next := a.instance.Tick(a.now, &out)
		if !led && next != qc.Never {
			a.now = next
			a.instance.Tick(a.now, &out)
		}
		a.leading = a.instance.State().Promised
	}
	a.instance.Suspect(0) // the next step brings its own, and more states are equal
	sent := a.route(&out)
	return a, sent
}

// route takes in what the process sends to itself, and returns the rest. A
// process that decides tells the others, since it then stops.
func (a *library[V]) route(out *qc.Output[V]) (sent []Message[qc.Message[V]]) {
	for i := 0; i < len(out.Messages); i++ {
		m := out.Messages[i]
		for q := range a.n {
			switch {
			case m.To >= 0 && m.To != q:
			case q == a.self:
				a.instance.Step(m, out)
			default:
				sent = append(sent, Message[qc.Message[V]]{a.self, q, m})
			}
		}
	}
	if _, _, decided := a.Decision(); decided {
		for q := range a.n {
			out.Messages = nil
			if q != a.self {
				a.instance.Repeat(q, out)
				sent = append(sent, Message[qc.Message[V]]{a.self, q, out.Messages[0]})
			}
		}
	}
	return sent
}

// estimate is a value, or Quit.
type estimate[V comparable] struct {
	value       V
	quit, valid bool
}

// rotating is a rotating coordinator, for any number of crashes. In round r,
// process r sends its estimate, and each other adopts it unless it suspects r.
// Some correct process is never suspected, and after its round all are of one mind.
type rotating[V comparable] struct {
	self, n, round int
	mine           estimate[V]
	heard          [MaxProcesses]estimate[V]
}

func newRotating[V comparable](self, n int, proposal V) rotating[V] {
	return rotating[V]{self: self, n: n, mine: estimate[V]{value: proposal}}
}

func (a rotating[V]) Decision() (value V, quit, ok bool) {
	return a.mine.value, a.mine.quit, a.round == a.n
}

func (a rotating[V]) Step(m *Message[estimate[V]], d view) (_ rotating[V], sent []Message[estimate[V]]) {
	if !a.mine.valid {
		a.mine.quit, a.mine.valid = d.red, true
	}
	if m != nil {
		a.heard[m.From] = m.Body
	}
	for ; a.round < a.n; a.round++ {
		switch {
		case a.round == a.self:
			for q := range a.n {
				if q != a.self {
					sent = append(sent, Message[estimate[V]]{a.self, q, a.mine})
				}
			}
		case d.suspected.Has(a.round):
		case a.heard[a.round].valid:
			a.mine = a.heard[a.round]
		default:
			return a, sent
		}
	}
	return a, sent
}

func must[T any](v T, err error) T {
	if err != nil {
		panic(err)
	}
	return v
}
