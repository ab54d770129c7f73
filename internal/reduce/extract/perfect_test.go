package extract

import (
	"slices"
	"testing"

	"github.com/nbac/nbac/internal/testkit/seeded"
	"github.com/nbac/nbac/psi"
)

// cipher is the output of a detector that is as strong as ◇P and does not look
// it: a set of suspects in code, and a bit that never settles.
type cipher uint8

func encipher(suspected psi.Set, noise int) cipher {
	return cipher((int(suspected)<<1 | noise) * 13 % 16)
}

func (c cipher) suspects(p int) bool { return psi.Set(c * 5 % 16 >> 1).Has(p) } // 13 × 5 ≡ 1

type word uint8

const (
	bit word = iota
	gotBit
	hello
	gotHello
)

// courier is a quiescent s-send. It repeats a message, in every third step, until
// that is acknowledged or while the receiver is suspected.
//
// A polite one initializes. It greets each process with a lower number, and does
// not speak to one with a higher number before being greeted by it.
type courier struct {
	self, n, clock    int
	polite            bool
	owed              psi.Set // the receiver of the bit, until it acknowledges
	greeted, received psi.Set // with whom a greeting has been exchanged; whose bit has come
}

func (c courier) Send(to int) courier {
	c.owed = c.owed.With(to)
	return c
}

func (c courier) Step(m *Message[word], d cipher) (_ courier, sent []Message[word]) {
	say := func(to int, w word) { sent = append(sent, Message[word]{c.self, to, w}) }
	switch {
	case m == nil:
	case m.Body == bit:
		c.received = c.received.With(m.From)
		say(m.From, gotBit)
	case m.Body == gotBit:
		c.owed &^= 1 << m.From
	case m.Body == hello:
		say(m.From, gotHello)
		fallthrough
	default:
		c.greeted = c.greeted.With(m.From)
	}
	c.clock = (c.clock + 1) % 3
	for q := range c.n {
		switch stranger := c.polite && !c.greeted.Has(q); {
		case c.clock != 0 || d.suspects(q):
		case stranger && q < c.self:
			say(q, hello)
		case !stranger && c.owed.Has(q):
			say(q, bit)
		}
	}
	return c, sent
}

// derived returns tables that come from the algorithm alone.
func derived(polite bool) func(n int) Table[cipher] {
	return func(n int) Table[cipher] {
		return must(NewHints(n, func(p int) courier { return courier{self: p, n: n, polite: polite} }))
	}
}

// given is the paper's own table, written out from the detector's definition: in
// the limit, each correct process suspects just the others.
type given struct {
	Table[cipher]
	n int
}

func (g given) Hints(f Vector[cipher], correct, initial psi.Set) bool {
	for _, p := range members(correct) {
		for q := range g.n {
			if f[p].suspects(q) == correct.Has(q) {
				return false
			}
		}
	}
	_, finite := g.Rounds(f, initial)
	return finite
}

func apriori(polite bool) func(n int) Table[cipher] {
	return func(n int) Table[cipher] { return given{derived(polite)(n), n} }
}

// extraction is a figure and its table, and perhaps a flaw.
type extraction struct {
	figure  func(self, n int, t Table[cipher]) *Perfect[cipher]
	table   func(n int) Table[cipher]
	stepped func(p *Perfect[cipher]) // changes a process before each report
}

// runPerfect checks ◇P's definition, and reports whether any output was ever wrong.
func runPerfect(seed uint64, x extraction) (w *world, erred bool) {
	w = newWorld(seed, eventuallyPerfect, allButOne, 80)
	var processes []*Perfect[cipher]
	for p := range w.n {
		processes = append(processes, x.figure(p, w.n, x.table(w.n)))
	}
	var net network[Report[cipher]]
	for !w.over() {
		p, d := w.next()
		for _, r := range net.receive(w, p) {
			if x.stepped != nil {
				x.stepped(processes[p])
			}
			processes[p].Receive(r)
			suspected := processes[p].Suspected()
			erred = erred || suspected&^w.crashed() != 0
			if w.settled() && suspected&w.correct != 0 {
				w.Violate("accuracy", "at %d process %d suspects %03b, and %03b are correct", w.now, p, suspected, w.correct)
			}
			if w.settled() && w.crashed()&^suspected != 0 {
				w.Violate("completeness", "at %d process %d suspects %03b, and %03b have crashed", w.now, p, suspected, w.crashed())
			}
		}
		net.broadcast(w, processes[p].Sample(encipher(d.suspected, w.IntN(2))))
	}
	return w, erred
}

func TestExtractEventuallyPerfect(t *testing.T) {
	t.Parallel()
	for name, x := range map[string]extraction{
		"Figure 1, given":             {figure: NewSimplePerfect[cipher], table: apriori(false)},
		"Figure 1, derived":           {figure: NewSimplePerfect[cipher], table: derived(false)},
		"Figure 7, derived":           {figure: NewPerfect[cipher], table: derived(false)},
		"Figure 7, given, greeting":   {figure: NewPerfect[cipher], table: apriori(true)},
		"Figure 7, derived, greeting": {figure: NewPerfect[cipher], table: derived(true)},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			reached := seeded.Cases{}
			for seed := range seeded.Seeds(40) {
				w, erred := runPerfect(seed, x)
				w.Require(t, seed)
				reached.Note("two processes", w.n == 2)
				reached.Note("no crash", w.correct == w.all())
				reached.Note("one survivor of three", w.n == 3 && w.correct.Len() == 1)
				reached.Note("a wrong suspicion", erred)
			}
			reached.Require(t)
		})
	}
}

// Lemmas 3 and 28, of the derived table, for every vector in the paper's.
func TestExtractHintsAtNoFewer(t *testing.T) {
	t.Parallel()
	for _, polite := range []bool{false, true} {
		const n = 3
		table, papers, checked := derived(polite)(n), apriori(polite)(n), 0
		for code := range 1 << (n * n) {
			var f Vector[cipher]
			for p := range f {
				f[p] = encipher(psi.Set(code>>(n*p))&(1<<n-1), (code+p)%2)
			}
			for _, correct := range groups(n) {
				for _, initial := range append(groups(n), 0) {
					uninvited := correct&^initial != 0 && (polite || initial != 0)
					if uninvited || !papers.Hints(f, correct, initial) {
						continue
					}
					checked++
					for _, group := range groups(n) {
						if got := table.Hints(f, group, initial); group&^correct == 0 && got != (group == correct) {
							t.Fatalf("%v is a limit vector for %03b, after %03b; that it hints at %03b is %t", f, correct, initial, group, got)
						}
					}
				}
			}
		}
		if checked == 0 {
			t.Error("the paper's table is empty")
		}
	}
}

// Line 22 of Figure 7 wants one path that is long enough, and not just samples.
func TestExtractInitializationNeedsAPath(t *testing.T) {
	table, both, f := derived(true)(2), psi.Set(0b11), Vector[cipher]{}
	k, finite := table.Rounds(f, both)
	if k < 2 || !finite {
		t.Fatalf("greeting takes %d rounds, and that it ends is %t", k, finite)
	}
	a, b := NewPerfect(0, 2, table), NewPerfect(1, 2, table)
	for range 2 * k {
		a.Sample(f[0])
		b.Sample(encipher(0, 1))
	}
	for round := 1; round <= k; round++ {
		b.Receive(a.Sample(f[0]))
		a.Receive(b.Sample(f[1]))
		if got := a.allowsRRI(both); got != (round == k) {
			t.Errorf("after %d of %d rounds, AllowsRRI is %t", round, k, got)
		}
	}
}

// largest is a Table that hints only at the largest groups.
type largest struct{ given }

func (l largest) Hints(f Vector[cipher], group, initial psi.Set) bool {
	return l.Table.Hints(f, group, initial) && !slices.ContainsFunc(groups(l.n), func(more psi.Set) bool {
		return more != group && group&^more == 0 && l.Table.Hints(f, more, initial)
	})
}

// alone is a Table in which only one process can initialize.
type alone struct{ Table[cipher] }

func (a alone) Rounds(f Vector[cipher], group psi.Set) (int, bool) {
	k, finite := a.Table.Rounds(f, group)
	return k, finite && group.Len() == 1
}

func TestExtractEventuallyPerfectFlaws(t *testing.T) {
	t.Parallel()
	one, seven := NewSimplePerfect[cipher], NewPerfect[cipher]
	for _, test := range []struct {
		property, name string
		extraction
	}{
		{"accuracy", "Figure 1 is used though the algorithm initializes", extraction{figure: one, table: derived(true)}},
		{"accuracy", "line 23 of Figure 7 takes the smallest prefix", extraction{figure: seven, table: func(n int) Table[cipher] {
			return alone{derived(true)(n)}
		}}},
		{"completeness", "line 20 takes the largest prefix", extraction{figure: one, table: func(n int) Table[cipher] {
			return largest{given{derived(false)(n), n}}
		}}},
		{"completeness", "line 18 keeps the others in order of number", extraction{one, derived(false), func(p *Perfect[cipher]) {
			slices.Sort(p.order)
		}}},
	} {
		seeded.Catch(t, test.property, test.name, func(seed uint64) seeded.Violations {
			w, _ := runPerfect(seed, test.extraction)
			return w.Violations
		})
	}
}
