package reduce_test

import (
	"slices"
	"testing"

	"github.com/nbac/nbac/internal/protocol"
	"github.com/nbac/nbac/internal/reduce"
	"github.com/nbac/nbac/internal/testkit/seeded"
)

// quittable is what the simulation needs of Figure 2, so that a flawed one can stand in.
type quittable interface {
	Receive(from, proposal int)
	Decided(commit bool)
	Decision() (value int, quit, ok bool)
}

type soundQuittable = reduce.Quittable[int]

// quit is Q among decisions, and 0 is none yet. Proposals are positive.
const quit = -1

// runQuittable runs Figure 2 on one transaction, and checks the definition of
// quittable consensus. It returns each process's decision.
func runQuittable(seed uint64, wrap func(*cluster, soundQuittable) quittable) (*cluster, []int) {
	c := newCluster(seed)
	n := len(c.nodes)
	processes, proposals, decisions := make([]quittable, n), make([]int, n), make([]int, n)
	for p := range n {
		processes[p] = wrap(c, reduce.NewQuittable[int](n))
	}
	c.voted = func(p int, yes func()) {
		c.at(p, c.IntN(storm/2), func() {
			proposals[p] = 1 + c.IntN(100)
			for q := range n { // line 1, on links that can be slower than the whole NBAC
				c.at(q, 1+c.IntN(storm), func() { processes[q].Receive(p, proposals[p]) })
			}
			yes() // line 2
		})
	}
	// In the paper every process knows of the instance from the start. So the
	// origin's first messages are sent before anything can fail.
	id, _ := c.submit(0)
	c.carry(0)
	undecided := func(p int) bool { return decisions[p] == 0 }

	c.run(func(p int, _ []protocol.Notice) {
		if outcome := c.nodes[p].Status().Known(id); outcome.Final() {
			processes[p].Decided(outcome == protocol.Committed)
		}
		value, quits, ok := processes[p].Decision()
		switch {
		case !ok:
			return
		case quits && !c.failed:
			c.Violate("validity (ii)", "process %d quit with no failure", p)
		case !quits && (value == 0 || !slices.Contains(proposals, value)):
			c.Violate("validity (i)", "process %d decided %d, of %v", p, value, proposals)
		}
		if quits {
			value = quit
		}
		if slices.ContainsFunc(decisions, func(d int) bool { return d != 0 && d != value }) {
			c.Violate("agreement", "process %d decided %d, after %v", p, value, decisions)
		}
		decisions[p] = value
	}, func() bool { return !slices.ContainsFunc(correct(n, c.crashed), undecided) })

	if slices.ContainsFunc(correct(n, c.crashed), undecided) {
		c.Violate("termination", "%b crashed, and the decisions are %v", c.crashed, decisions)
	}
	return c, decisions
}

func TestQuittableIsQC(t *testing.T) {
	t.Parallel()
	reached := seeded.Cases{}
	for seed := range seeded.Seeds(1000) {
		c, decisions := runQuittable(seed, func(_ *cluster, q soundQuittable) quittable { return &q })
		c.Require(t, seed)
		decision := decisions[correct(len(c.nodes), c.crashed)[0]]
		reached.Note("a value with no failure", decision != quit && !c.failed)
		reached.Note("a value though the origin crashed", decision != quit && c.crashed.Has(0))
		reached.Note("Quit after a crash", decision == quit && c.crashed != 0)
		reached.Note("Quit with no crash", decision == quit && c.crashed == 0)
	}
	reached.Require(t)
}

// flawed is Figure 2 with one step replaced.
type flawed struct {
	soundQuittable
	receive func(q *soundQuittable, from, proposal int)
	decided func(q *soundQuittable, commit bool)
}

func (f *flawed) Receive(from, proposal int) { f.receive(&f.soundQuittable, from, proposal) }
func (f *flawed) Decided(commit bool)        { f.decided(&f.soundQuittable, commit) }

func TestQuittableFlaws(t *testing.T) {
	t.Parallel()
	for _, test := range []struct {
		property, name string
		plant          func(c *cluster, f *flawed)
	}{
		{"agreement", "line 6 waits for one proposal", func(c *cluster, f *flawed) {
			f.receive = func(q *soundQuittable, _, proposal int) {
				for p := range c.nodes {
					q.Receive(p, proposal)
				}
			}
		}},
		{"validity (i)", "line 7 starts from zero", func(_ *cluster, f *flawed) {
			f.soundQuittable.Receive(0, 0)
		}},
		{"validity (ii)", "line 6 quits rather than wait", func(_ *cluster, f *flawed) {
			f.decided = func(q *soundQuittable, commit bool) {
				trial := *q
				trial.Decided(commit)
				_, _, ok := trial.Decision()
				q.Decided(commit && ok)
			}
		}},
		{"termination", "line 3 ignores Abort", func(_ *cluster, f *flawed) {
			f.decided = func(q *soundQuittable, _ bool) { q.Decided(true) }
		}},
		{"termination", "a crash loses a proposal in flight", func(c *cluster, f *flawed) {
			f.receive = func(q *soundQuittable, from, proposal int) {
				if !c.crashed.Has(from) {
					q.Receive(from, proposal)
				}
			}
		}},
	} {
		seeded.Catch(t, test.property, test.name, func(seed uint64) seeded.Violations {
			c, _ := runQuittable(seed, func(c *cluster, q soundQuittable) quittable {
				f := &flawed{q, (*soundQuittable).Receive, (*soundQuittable).Decided}
				test.plant(c, f)
				return f
			})
			return c.Violations
		})
	}
}

func TestQuittableCountsEachProcessOnce(t *testing.T) {
	q := reduce.NewQuittable[string](2)
	q.Decided(true)
	q.Decided(false)
	q.Receive(0, "m")
	for _, from := range []int{-1, 0, 2, 64} {
		q.Receive(from, "a")
	}
	if _, _, ok := q.Decision(); ok {
		t.Fatal("decided without process 1")
	}
	q.Receive(1, "z")
	if value, quits, ok := q.Decision(); value != "m" || quits || !ok {
		t.Fatalf("the decision is %q, %v, %v", value, quits, ok)
	}
}
