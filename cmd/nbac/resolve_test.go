package main

import (
	"errors"
	"testing"

	"github.com/nbac/nbac/commit"
	"github.com/nbac/nbac/integration"
	"github.com/nbac/nbac/internal/testkit/proctest"
	"github.com/nbac/nbac/internal/testkit/puppet"
)

func force(id commit.ID, outcome string, flags ...string) []string {
	return append([]string{"resolve", id.String(), outcome, "--reason", "the site burnt down"}, flags...)
}

func TestResolveRefusesWhatTheEvidenceRulesOut(t *testing.T) {
	t.Parallel()
	c := integration.Start(t, integration.Options{Resources: puppet.Cast{
		"a": {"orders": puppet.Resource{}}, "b": {"stock": puppet.Resource{}, "slow": puppet.Resource{OnPrepare: puppet.Until(nil)}},
	}.Open})
	a := c.Node("a")
	s := at(t, c.Node("a"))
	c.Settle()
	done := puppet.Begin(t.Context(), a, "a/orders", "b/stock")
	if err := done.Commit(t.Context()); err != nil {
		t.Fatal(err)
	}
	s.run(force(done.ID(), "abort", "--yes")...).want(1, "Outcome: committed", "would contradict")
	s.run(force(done.ID(), "commit", "--yes")...).want(1, "committed already")
	s.run("resolve", someID, "abort", "--reason", "x", "--yes").want(1, "no member within reach holds a record")

	id := puppet.Launch(t, a, []string{"a"}, "a/orders", "b/slow")
	s.run("resolve", id.String(), "abort").want(exitMisuse, "--reason")
	s.run(force(id, "rollback")...).want(exitMisuse, "commit or abort")
	s.run(force(id, "abort", "--yes")...).want(1, "3 of 3 answered", "a majority of its deciders can be reached")

	// Fresh nodes under the lost deciders' names are not those deciders.
	c.Wipe("b", "c")
	c.Restart("b", "c")
	s.run("resolve", id.String()).want(0, "Outcome: pending Deciders: 1 of 3 answered", "orders Yes - pending", "slow no Yes seen - no answer")
	s.run("status").want(0, "b up", "c up", "b gone")
	at(t, c.Node("b")).run(force(id, "abort", "--yes")...).want(1, `use the admin address of "a"`)
	s.run(force(id, "commit", "--yes")...).want(1, "no evidence of a Yes from b")
	s.run(force(id, "abort")...).want(1, "no answer, so nothing was done")
	s.typing("y\n").run(force(id, "abort")...).want(1, "not confirmed")
	s.run("outcome", id.String()).want(1, "pending")
	s.typing("abort\r\n").run(force(id, "abort")...).want(0, "1 of 3 answered", "is aborted, by force", `Type "abort"`)
	got := c.Outcome(id, "a")
	if got != commit.Aborted {
		t.Errorf("it is %v", got)
	}
}

func TestResolveCommitsOnEvidenceOfEveryYes(t *testing.T) {
	t.Parallel()
	gate := make(chan struct{})
	c := integration.Start(t, integration.Options{Resources: puppet.Cast{
		"a": {"orders": puppet.Resource{}, "stock": puppet.Resource{OnPrepare: puppet.Until(gate)}},
	}.Open})
	a := c.Node("a")
	s := at(t, c.Node("a"))
	id := puppet.Launch(t, a, nil, "a/orders", "a/stock")
	c.Crash("b", "c")
	close(gate)
	s.await("resolve "+id.String(), 0, "1 of 3 answered", "Unreachable: b, c", "orders, stock Yes commit pending")
	s.run(force(id, "abort")...).want(1, "EVERY PARTICIPANT VOTED YES", "nothing was done")

	r := s.run(force(id, "commit", "--yes", "--json")...)
	got := decoded[resolution](r)
	if !got.Forced || got.Outcome != commit.Committed || got.Evidence.Outcome != commit.Pending {
		t.Errorf("got %+v", got)
	}
	r.want(0, "MEMBER LOG DECIDER") // the evidence is shown all the same
	outcome := c.Outcome(id, "a")
	if outcome != commit.Committed {
		t.Errorf("it is %v", outcome)
	}
}

// commitBehindD has the deciders a, b and c commit while the participant d is
// cut off. They abort instead if they suspect d before b has voted, so it may
// take more than one try.
func commitBehindD(t *testing.T) (c *integration.Cluster, id commit.ID) {
	proctest.Eventually(t, func() error {
		gate := make(chan struct{})
		c = integration.Start(t, integration.Options{Nodes: []string{"a", "b", "c", "d"}, Resources: puppet.Cast{
			"b": {"stock": puppet.Resource{OnPrepare: puppet.Until(gate)}}, "c": {"orders": puppet.Resource{}}, "d": {"parcels": puppet.Resource{}},
		}.Open})
		id = puppet.Launch(t, c.Node("a"), []string{"c", "d"}, "b/stock", "c/orders", "d/parcels")
		for _, decider := range []string{"b", "c"} {
			puppet.AwaitYes(t, c.Node(decider), id, "c", "d")
		}
		c.Partition("d")
		close(gate)
		if c.Outcome(id, "a", "b", "c") == commit.Aborted {
			return errors.New("it aborted")
		}
		return nil
	})
	return c, id
}

func TestAContradictedForceIsReportedLoudly(t *testing.T) {
	t.Parallel()
	c, id := commitBehindD(t)
	s := at(t, c.Node("d"))
	s.await("status", 0, "a suspected", "b suspected", "c suspected")
	s.run(force(id, "abort", "--yes")...).want(0, "0 of 3 answered", "by force")
	c.Heal()
	s.run("resolve", id.String()).want(0, "aborted", "committed")
	s.await("status", 1, "SPLIT OUTCOME", id.String())
}
