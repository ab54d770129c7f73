package extract

import (
	"encoding/binary"
	"slices"

	"github.com/nbac/nbac/psi"
)

// Decider is an Automaton that solves consensus or quittable consensus. Its
// agreement must be uniform, and it must end even if the last messages of a
// crashed process are lost.
type Decider[S any, M, D comparable] interface {
	Automaton[S, M, D]
	// Decision returns the value decided, or Quit, once ok.
	Decision() (value int, quit, ok bool)
}

// letter is a Message whose body has been numbered. The zero letter is λ.
type letter struct{ from, to, body int }

// step is the papers' (p, m, d).
type step[D comparable] struct {
	p int
	m letter
	d D
}

// config is a configuration: each process's state, and the messages in flight.
type config[D comparable] struct {
	states  [MaxProcesses]int
	inbox   [MaxProcesses][]letter // oldest first
	decided [MaxProcesses]tags
	next    map[step[D]]*config[D]
}

// decision returns what has been decided in c, by any process.
func (c *config[D]) decision() (t tags) {
	for _, d := range c.decided {
		t |= d
	}
	return t
}

// turn returns the step in which v's process receives its oldest message from
// group, or λ if there is none.
func (c *config[D]) turn(v *sample[D], group psi.Set) step[D] {
	for _, m := range c.inbox[v.p] {
		if group.Has(m.from) {
			return step[D]{v.p, m, v.d}
		}
	}
	return step[D]{p: v.p, d: v.d}
}

// Simulator applies steps of an algorithm to its configurations, and merges
// those that are equal. It knows nothing of any run, so the processes of one
// extraction share it, as they share the algorithm.
type Simulator[D comparable] struct {
	n       int
	initial []*config[D] // I⁰ to Iⁿ: in Iⁱ the first i processes propose 1, and the rest 0
	known   map[string]*config[D]
	move    func(state int, e step[D]) (next int, decided tags, sent []letter)
}

// NewSimulator takes an algorithm for n processes, as the state in which each
// starts when it proposes 0 or 1.
func NewSimulator[S Decider[S, M, D], M, D comparable](n int, start func(p, proposal int) S) (*Simulator[D], error) {
	if err := checkGroup(n); err != nil {
		return nil, err
	}
	var states numbering[S]
	var bodies numbering[M]
	s := &Simulator[D]{n: n, known: map[string]*config[D]{}}
	s.move = func(state int, e step[D]) (int, tags, []letter) {
		var m *Message[M]
		if e.m != (letter{}) {
			m = &Message[M]{e.m.from, e.m.to, bodies.value(e.m.body)}
		}
		next, out := states.value(state).Step(m, e.d)
		var sent []letter
		for _, m := range out {
			sent = append(sent, letter{e.p, m.To, bodies.number(m.Body)})
		}
		return states.number(next), tagOf(next.Decision()), sent
	}
	for i := range n + 1 {
		var c config[D]
		for p := range n {
			proposal := 0
			if p < i {
				proposal = 1
			}
			c.states[p] = states.number(start(p, proposal))
		}
		s.initial = append(s.initial, s.merge(c))
	}
	return s, nil
}

// apply returns e(c), or nil if e is not applicable to c.
func (s *Simulator[D]) apply(c *config[D], e step[D]) *config[D] {
	if next, ok := c.next[e]; ok {
		return next
	}
	next := *c
	if e.m != (letter{}) {
		inbox := c.inbox[e.p]
		i := slices.Index(inbox, e.m)
		if i < 0 {
			return nil
		}
		next.inbox[e.p] = slices.Concat(inbox[:i], inbox[i+1:])
	}
	var sent []letter
	next.states[e.p], next.decided[e.p], sent = s.move(c.states[e.p], e)
	for _, m := range sent {
		next.inbox[m.to] = append(slices.Clip(next.inbox[m.to]), m)
	}
	c.next[e] = s.merge(next)
	return c.next[e]
}

// merge returns the one copy of c.
func (s *Simulator[D]) merge(c config[D]) *config[D] {
	key := make([]byte, 0, 64)
	put := func(a, b int) { key = binary.AppendUvarint(binary.AppendUvarint(key, uint64(a)), uint64(b)) }
	for p, state := range c.states {
		put(state, len(c.inbox[p]))
		for _, m := range c.inbox[p] {
			put(m.from, m.body)
		}
	}
	one := s.known[string(key)]
	if one == nil {
		one = &config[D]{c.states, c.inbox, c.decided, map[step[D]]*config[D]{}}
		s.known[string(key)] = one
	}
	return one
}

// numbering gives each value a number, from 1.
type numbering[T comparable] struct {
	values  []T
	numbers map[T]int
}

func (n *numbering[T]) value(number int) T { return n.values[number-1] }

func (n *numbering[T]) number(v T) int {
	number, ok := n.numbers[v]
	if !ok {
		if n.numbers == nil {
			n.numbers = map[T]int{}
		}
		n.values = append(n.values, v)
		number = len(n.values)
		n.numbers[v] = number
	}
	return number
}
