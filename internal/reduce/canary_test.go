package reduce_test

import (
	"errors"
	"fmt"
	"reflect"
	"slices"
	"testing"

	"github.com/nbac/nbac/internal/protocol"
	"github.com/nbac/nbac/internal/reduce"
	"github.com/nbac/nbac/internal/testkit/seeded"
)

func ExampleCanary() {
	outcomes := []error{nil, nil, errors.New("node c is suspected"), nil}

	var canary reduce.Canary[error]
	for i, ok := canary.Next(); ok; i, ok = canary.Next() {
		if err := outcomes[i-1]; err != nil {
			canary.Aborted(i, err)
		} else {
			canary.Committed(i)
		}
	}
	cause, _ := canary.Red()
	fmt.Println("red after", canary.Commits(), "commits:", cause)
	// Output: red after 2 commits: node c is suspected
}

func TestCanaryIgnoresStaleNews(t *testing.T) {
	var c reduce.Canary[string]
	c.Aborted(1, "never started")
	first, _ := c.Next()
	if _, ok := c.Next(); ok {
		t.Fatal("a second instance began while the first was undecided")
	}
	c.Committed(first)
	second, _ := c.Next()
	c.Committed(first)
	c.Aborted(first, "stale")
	c.Aborted(second, "real")
	c.Aborted(second, "repeated")
	c.Committed(second)
	if cause, red := c.Red(); !red || cause != "real" || c.Commits() != 1 {
		t.Fatalf("red is %v, for %q, after %d commits", red, cause, c.Commits())
	}
}

// canary is what the simulation needs of Figure 3, so that a flawed one can stand in.
type canary interface {
	Next() (uint64, bool)
	Committed(uint64)
	Aborted(uint64, protocol.Verdict)
	Red() (protocol.Verdict, bool)
	Commits() uint64
}

type soundCanary = reduce.Canary[protocol.Verdict]

// runCanaries runs Figure 3 at every process, each as the origin of its own
// instances as in nbac probe, and checks the definition of FS.
func runCanaries(seed uint64, newCanary func() canary) (*cluster, []canary) {
	c := newCluster(seed)
	c.voted = func(_ int, yes func()) { yes() }
	n := len(c.nodes)
	canaries, instances, wasRed := make([]canary, n), make([]map[protocol.ID]uint64, n), make([]bool, n)
	for p := range n {
		canaries[p], instances[p] = newCanary(), map[protocol.ID]uint64{}
	}
	green := func(p int) bool { return !wasRed[p] }

	c.run(func(p int, notices []protocol.Notice) {
		for _, notice := range notices {
			if notice.Verdict.Outcome == protocol.Committed {
				canaries[p].Committed(instances[p][notice.Tx])
			} else {
				canaries[p].Aborted(instances[p][notice.Tx], notice.Verdict)
			}
		}
		if i, ok := canaries[p].Next(); ok {
			id, refusal := c.submit(p)
			instances[p][id] = i
			if refusal != nil {
				c.nodes[p].Withdraw(id, nil, refusal.Verdict, nil)
			}
		}
		cause, red := canaries[p].Red()
		switch {
		case red && !c.failed:
			c.Violate("accuracy", "process %d is red with no failure: %+v", p, cause)
		case red && cause.Cause == 0:
			c.Violate("cause", "process %d is red and names no cause", p)
		case wasRed[p] && !red:
			c.Violate("permanence", "process %d is green again", p)
		}
		wasRed[p] = red
	}, func() bool { return c.crashed == 0 || !slices.ContainsFunc(correct(n, c.crashed), green) })

	if c.crashed != 0 && slices.ContainsFunc(correct(n, c.crashed), green) {
		c.Violate("completeness", "%b crashed, and red is %v", c.crashed, wasRed)
	}
	return c, canaries
}

func TestCanaryIsFS(t *testing.T) {
	t.Parallel()
	reached := seeded.Cases{}
	for seed := range seeded.Seeds(300) {
		c, canaries := runCanaries(seed, func() canary { return new(soundCanary) })
		c.Require(t, seed)
		for _, canary := range canaries {
			cause, red := canary.Red()
			reached.Note("green after several commits", !red && canary.Commits() > 2)
			reached.Note("red after a commit", red && canary.Commits() > 0)
			reached.Note("red with no crash", red && c.crashed == 0)
			reached.Note("red for a suspicion", cause.Cause == protocol.Suspected)
			reached.Note("red for a deadline", cause.Cause == protocol.Deadline)
		}
	}
	reached.Require(t)
}

type (
	// stopsAtCommit never goes round the loop of lines 2 to 4.
	stopsAtCommit struct{ soundCanary }
	// redInDoubt does not wait for line 3 to return.
	redInDoubt struct{ soundCanary }
	// forgiving goes back to line 1 after line 5.
	forgiving struct{ soundCanary }
	// mute drops the cause.
	mute struct{ soundCanary }
)

func (c *stopsAtCommit) Committed(uint64) {}

func (c *redInDoubt) Next() (uint64, bool) {
	i, ok := c.soundCanary.Next()
	if !ok {
		c.Aborted(c.Commits()+1, protocol.Abort(protocol.Deadline, "", "", ""))
	}
	return i, ok
}

func (c *forgiving) Red() (protocol.Verdict, bool) {
	cause, red := c.soundCanary.Red()
	if red {
		*c = forgiving{}
	}
	return cause, red
}

func (c *mute) Aborted(i uint64, _ protocol.Verdict) { c.soundCanary.Aborted(i, protocol.Verdict{}) }

func TestCanaryFlaws(t *testing.T) {
	t.Parallel()
	for property, flawed := range map[string]func() canary{
		"completeness": func() canary { return new(stopsAtCommit) },
		"accuracy":     func() canary { return new(redInDoubt) },
		"permanence":   func() canary { return new(forgiving) },
		"cause":        func() canary { return new(mute) },
	} {
		seeded.Catch(t, property, reflect.TypeOf(flawed()).Elem().Name(), func(seed uint64) seeded.Violations {
			c, _ := runCanaries(seed, flawed)
			return c.Violations
		})
	}
}
