package commit_test

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/nbac/nbac/commit"
)

// commitTo commits one branch from a node.
func commitTo(ctx context.Context, origin *commit.Node, node, resource string) error {
	tx := origin.Begin(ctx)
	tx.Add(node, resource, []byte("x"))
	return tx.Commit(ctx)
}

func tenantStatus(node *commit.Node) (status commit.ResourceStatus, listed bool) {
	resources := node.Status().Resources
	i := slices.IndexFunc(resources, func(r commit.ResourceStatus) bool { return r.Name == "tenant" })
	if i < 0 {
		return status, false
	}
	return resources[i], true
}

func TestAddingAndRemovingRefuseBadInput(t *testing.T) {
	t.Parallel()
	node := open(t, lone(t, newLedger(t)))
	expectError(t, node.AddResource("", newLedger(t)), "empty")
	expectError(t, node.AddResource("a\n", newLedger(t)), "control characters")
	expectError(t, node.AddResource("nil", nil), "is nil")
	expectError(t, node.AddResource(commit.NoOp, newLedger(t)), "reserved")
	expectError(t, node.AddResource("ledger", newLedger(t)), "already")
	expectError(t, node.RemoveResource(bounded(t), "other"), "no resource of that name")
	expectError(t, node.RemoveResource(bounded(t), commit.NoOp), "no resource of that name")
	must(t, node.Close())
	for _, err := range []error{node.AddResource("late", newLedger(t)), node.RemoveResource(bounded(t), "ledger")} {
		must(t, unless(errors.Is(err, commit.ErrClosed), "got %v from a closed node", err))
	}

	replica := open(t, commit.Config{Stateless: true, Listen: "127.0.0.1:0", Logger: lone(t, nil).Logger})
	expectError(t, replica.AddResource("ledger", newLedger(t)), "not Adoptable")
}

func TestAllowBlockingIsAdvisedOnlyWhereItWouldHelp(t *testing.T) {
	t.Parallel()
	for _, allow := range []bool{false, true} {
		replica := open(t, commit.Config{Stateless: true, AllowBlocking: allow, Listen: "127.0.0.1:0", Logger: lone(t, nil).Logger})
		tx := replica.Begin(t.Context(), commit.WithVoteTimeout(time.Millisecond))
		tx.Add(replica.Name(), commit.NoOp, nil)
		abort := expectAbort(t, tx.Commit(bounded(t)), commit.CauseNoWitness, "add a witness")
		must(t, unless(!strings.Contains(abort.Reason, "AllowBlocking"), "a replica with no witness is told: %s", abort.Reason))
	}
}

func TestRemovalWaitsForOpenBranchesAndTakesNoNewWork(t *testing.T) {
	t.Parallel()
	c, tenant := start(t, "abw"), newLedger(t)
	a, b := c.Node("a"), c.Node("b")
	expectAbort(t, commitTo(bounded(t), a, "b", "tenant"), commit.CauseUnknownResource)
	must(t, b.AddResource("tenant", tenant))
	reached, release := tenant.hold("Commit")
	tx := a.Begin(t.Context())
	tx.Add("b", "tenant", nil)
	result := c.submit(tx)
	receive(t, reached)

	expectError(t, b.RemoveResource(briefly(t), "tenant"), "1 branches are open", "deadline")
	status, _ := tenantStatus(b)
	must(t, unless(status.Removing, "the status is %+v", status))
	expectError(t, b.AddResource("tenant", newLedger(t)), "still being removed")
	// Branches that were on their way are let in for a moment.
	tenant.on("Commit", nil)
	eventually(t, func() error { return unless(commitTo(bounded(t), a, "b", "tenant") != nil, "it still takes work") })
	expectAbort(t, commitTo(bounded(t), a, "b", "tenant"), commit.CauseUnavailable, "being removed")
	c.commit("a", "ab")

	release()
	must(t, receive(t, result))
	must(t, b.RemoveResource(bounded(t), "tenant"))
	tenant.Close() // It fails the test at any later call.
	_, listed := tenantStatus(b)
	must(t, unless(!listed, "the status still lists the resource"))
	expectAbort(t, commitTo(bounded(t), a, "b", "tenant"), commit.CauseUnavailable, "has been removed")

	c.Crash("b")
	c.Restart("b") // Its log has nothing open in the resource.
	_, listed = tenantStatus(c.Node("b"))
	must(t, unless(!listed, "the restarted node waits for the resource"))
}

func TestRemovalWaitsForWorkThatIsNotYetPrepared(t *testing.T) {
	t.Parallel()
	c, d := start(t, "abw"), newDatabase()
	a, b := c.Node("a"), c.Node("b")
	must(t, b.AddResource("db", d))
	early, late := a.Begin(t.Context()), a.Begin(t.Context())
	d.do(func() { d.held[early.ID()] = true })
	expectError(t, b.RemoveResource(briefly(t), "db"), "not yet prepared", early.ID().String())
	d.do(func() { d.held[late.ID()] = true })

	early.Add("b", "db", nil)
	must(t, early.Commit(bounded(t)))
	must(t, b.RemoveResource(bounded(t), "db"))
	must(t, unless(len(d.Held()) == 0, "the work of %v is still held", d.Held()))
	d.awaitEnded(t, "committed")
}

func TestOpenBranchesWaitForTheirResourceToBeAddedAgain(t *testing.T) {
	t.Parallel()
	c, tenant := start(t, "abw"), newLedger(t)
	must(t, c.Node("b").AddResource("tenant", tenant))
	reached, _ := tenant.hold("Commit")
	tx := c.Node("a").Begin(t.Context())
	tx.Add("b", "tenant", []byte("kept"))
	result := c.submit(tx)
	receive(t, reached)
	c.Crash("b")
	tenant.Close()
	tenant.on("Commit", nil)
	must(t, receive(t, result))

	c.Restart("b")
	b := c.Node("b")
	status, _ := tenantStatus(b)
	must(t, unless(status.Backlog == 1 && !status.Recovered, "the status is %+v", status))
	eventually(t, b.Ready)
	expectAbort(t, commitTo(bounded(t), b, "b", "tenant"), commit.CauseUnavailable, "has not been added")
	must(t, b.AddResource("tenant", tenant))
	eventually(t, func() error { return unless(tenant.of(tx.ID()).applied == 1, "the branch is not applied") })
	open := tenant.recoveredWith()
	must(t, unless(len(open) == 1 && string(open[0].Payload) == "kept", "Recover was given %v", open))
}

func TestAnAddedResourceThatIsDownLeavesTheNodeReady(t *testing.T) {
	t.Parallel()
	c, tenant := start(t, "abw"), newLedger(t)
	b := c.Node("b")
	tenant.on("Recover", func(context.Context, commit.Branch) error { return errors.New("it is down") })
	must(t, b.AddResource("tenant", tenant))
	expectAbort(t, commitTo(bounded(t), b, "b", "tenant"), commit.CauseUnavailable, "it is down")
	eventually(t, b.Ready)
	must(t, b.RemoveResource(bounded(t), "tenant"))
}

func TestResourcesComeAndGoWithNoAbortOfOtherWork(t *testing.T) {
	t.Parallel()
	c := start(t, "abw")
	a, b := c.Node("a"), c.Node("b")
	var stop atomic.Bool
	var clients sync.WaitGroup
	defer clients.Wait()
	defer stop.Store(true)
	for range 4 {
		clients.Go(func() {
			for !stop.Load() {
				if err := c.begin("a", "ab").Commit(bounded(t)); err != nil {
					t.Errorf("other work: %v", err)
				}
			}
		})
	}
	var tenants sync.WaitGroup
	for i := range 20 {
		tenants.Go(func() {
			name := fmt.Sprint("tenant-", i)
			for range 2 {
				tenant := newLedger(t)
				err := errors.Join(b.AddResource(name, tenant), commitTo(bounded(t), a, "b", name), b.RemoveResource(bounded(t), name), tenant.unlocked())
				if err != nil {
					t.Error(err)
				}
				tenant.Close()
			}
		})
	}
	tenants.Wait()
}

func BenchmarkIdleResources(b *testing.B) {
	for _, count := range []int{0, 500} {
		b.Run(fmt.Sprint(count), func(b *testing.B) {
			node, err := commit.Open(commit.Config{Name: "a", Dir: b.TempDir(), Listen: "127.0.0.1:0"})
			if err != nil {
				b.Fatal(err)
			}
			defer func() { _ = node.Close() }()
			for i := range count {
				if err := node.AddResource(fmt.Sprint("tenant-", i), newDatabase()); err != nil {
					b.Fatal(err)
				}
			}
			b.SetParallelism(32)
			b.ResetTimer()
			b.RunParallel(func(pb *testing.PB) {
				for pb.Next() {
					if err := commitTo(b.Context(), node, "a", commit.NoOp); err != nil {
						b.Error(err)
					}
				}
			})
		})
	}
}
