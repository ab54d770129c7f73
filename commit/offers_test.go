package commit_test

import (
	"fmt"
	"testing"
	"time"

	"github.com/nbac/nbac/commit"
)

// These tests show that other members learn of resources that come and go.

// toNobody tries a resource that no member has. A node that has just started
// would wait a whole vote timeout for one to appear, so that is short.
func toNobody(t *testing.T, origin *replica, resource string) error {
	tx := origin.Begin(t.Context(), commit.WithVoteTimeout(300*time.Millisecond))
	tx.Add(commit.Anywhere, resource, nil)
	return tx.Commit(bounded(t))
}

func TestAnywhereFollowsResourcesAsTheyMove(t *testing.T) {
	slow(t)
	t.Parallel()
	c := witnesses(t)
	origin := c.addReplica("origin", "db", newDatabase())
	first := c.addReplica("first", "db", newDatabase())
	second := c.addReplica("second", "db", newDatabase())
	tenant := newDatabase()
	toTenant := func() error { return commitTo(bounded(t), origin.Node, commit.Anywhere, "tenant") }
	expectAbort(t, toNobody(t, origin, "tenant"), commit.CauseUnavailable, "no member")

	// A branch for a named replica needs no wait, as when its receipt has come.
	must(t, first.AddResource("tenant", connection{tenant, first}))
	must(t, commitTo(bounded(t), origin.Node, first.Name(), "tenant"))
	must(t, toTenant())

	must(t, second.AddResource("tenant", connection{tenant, second}))
	must(t, commitTo(bounded(t), origin.Node, second.Name(), "tenant"))
	removed := make(chan error, 1)
	go func() { removed <- first.RemoveResource(bounded(t), "tenant") }()
	for len(removed) == 0 {
		must(t, toTenant())
	}
	must(t, <-removed)
	must(t, toTenant())

	must(t, second.RemoveResource(bounded(t), "tenant"))
	expectAbort(t, toNobody(t, origin, "tenant"), commit.CauseUnavailable)
	expectAbort(t, commitTo(bounded(t), origin.Node, first.Name(), "misspelt"), commit.CauseUnknownResource)
}

func TestAnAddedResourceAdoptsALostReplicasBranch(t *testing.T) {
	t.Parallel()
	c, tenant := witnesses(t), newDatabase()
	lost := c.addReplica("lost", "db", newDatabase())
	sibling := c.addReplica("sibling", "db", newDatabase())
	lost.deaf.Store(true)
	must(t, lost.AddResource("tenant", connection{tenant, lost}))
	tx := lost.Begin(t.Context())
	tx.Add(commit.Anywhere, "tenant", nil)
	must(t, tx.Decide(bounded(t)))
	c.awaitStatus("wxy", "its decision", func(s commit.Status) bool { return s.InDoubt == 0 })
	lost.kill()

	must(t, sibling.AddResource("tenant", connection{tenant, sibling}))
	tenant.awaitEnded(t, "committed")
	c.awaitForgotten("wxy") // So the witnesses have found the adopter, and have its word.
}

func TestAnywhereIsRightAmongHundredsOfResources(t *testing.T) {
	slow(t)
	t.Parallel()
	const each = 500
	c := witnesses(t)
	names := []string{"left", "right"}
	for _, name := range names {
		r := c.addReplica(name, "db", newDatabase())
		for i := range each {
			must(t, r.AddResource(fmt.Sprint(name, i), connection{newDatabase(), r}))
		}
	}

	// This one has never had a link to them, and gossip has too little room to tell it.
	origin := c.addReplica("origin", "db", newDatabase())
	for _, name := range names {
		eventually(t, func() error { return commitTo(bounded(t), origin.Node, commit.Anywhere, fmt.Sprint(name, each-1)) })
	}
	var results []<-chan error
	for i := range each {
		tx := origin.Begin(t.Context())
		for _, name := range names {
			tx.Add(commit.Anywhere, fmt.Sprint(name, i), nil)
		}
		results = append(results, c.submit(tx))
	}
	for _, result := range results {
		must(t, receive(t, result))
	}
	for i := range each {
		refused := make(chan error, 1)
		go func() { refused <- toNobody(t, origin, fmt.Sprint("other", i)) }()
		results[i] = refused
	}
	for _, result := range results {
		expectAbort(t, receive(t, result), commit.CauseUnavailable, "no member")
	}
}
