package commit_test

import (
	"context"
	"errors"
	"slices"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/hashicorp/go-hclog"

	"github.com/nbac/nbac/commit"
	"github.com/nbac/nbac/internal/host/seam"
	"github.com/nbac/nbac/internal/protocol"
)

// replica is a stateless member, and its connection to a database that it shares.
type replica struct {
	*commit.Node
	*database
	mute     atomic.Bool // it sends nothing
	deaf     atomic.Bool // its Commit hangs
	disowned atomic.Pointer[string]
}

// connection is a replica as its node sees it.
type connection struct {
	commit.Lister
	of *replica
}

func (c connection) Disown(_ context.Context, prefix string) error {
	c.of.disowned.Store(&prefix)
	return nil
}

func (c connection) Commit(ctx context.Context, b commit.Branch) error {
	if c.of.deaf.Load() {
		<-ctx.Done()
		return ctx.Err()
	}
	return c.Lister.Commit(ctx, b)
}

// witnesses starts the three durable members w, x and y.
func witnesses(t *testing.T) *cluster {
	return start(t, "wxy", func(cfg *commit.Config) { cfg.Resources = nil })
}

// addReplica returns once the replica and the witnesses that are up have met.
func (c *cluster) addReplica(name, resource string, d *database) *replica {
	c.t.Helper()
	r := &replica{database: d}
	cfg := commit.Config{
		Name: name + " of " + c.t.Name(), Stateless: true, Listen: "127.0.0.1:0", Secret: c.sites[c.names[0]].config.Secret,
		Resources: map[string]commit.Resource{resource: connection{d, r}}, Logger: hclog.NewNullLogger(),
	}
	for _, name := range c.names {
		cfg.Peers = append(cfg.Peers, c.Node(name).Addr())
	}
	seam.Of(&cfg).Drop = func(*protocol.Envelope) bool { return r.mute.Load() }
	r.Node = open(c.t, cfg)
	eventually(c.t, r.Ready)
	for _, name := range c.names {
		if c.Node(name).Err() == nil {
			awaitMet(c.t, c.Node(name), r.Node)
			awaitMet(c.t, r.Node, c.Node(name))
		}
	}
	return r
}

func awaitMet(t *testing.T, node, other *commit.Node) {
	t.Helper()
	eventually(t, func() error {
		return unless(slices.Contains(node.Status().Members, other.Status().Self), "%s has not met %s", node.Name(), other.Name())
	})
}

func (r *replica) kill() {
	r.mute.Store(true)
	_ = r.Close()
}

func (d *database) awaitEnded(t *testing.T, how ...string) {
	t.Helper()
	d.await(t, strings.Join(how, ", "), func() bool {
		var got []string
		for _, end := range d.ended {
			got = append(got, end)
		}
		slices.Sort(got)
		return len(d.prepared) == 0 && slices.Equal(got, how)
	})
}

// order begins a transaction on the databases "orders" and "stock".
func order(t *testing.T, origin, other *replica) *commit.Tx {
	awaitMet(t, origin.Node, other.Node)
	tx := origin.Begin(t.Context())
	tx.Add(origin.Name(), "orders", nil)
	tx.Add(other.Name(), "stock", nil)
	return tx
}

func TestStatelessConfig(t *testing.T) {
	t.Parallel()
	cfg := lone(t, newLedger(t))
	cfg.Stateless = true
	_, err := commit.Open(cfg)
	expectError(t, err, `"ledger"`, "not Adoptable")
	cfg.Resources = nil
	_, err = commit.Open(cfg)
	expectError(t, err, "Stateless member has no Dir")
	cfg.Name, cfg.Dir, cfg.VoteTimeout = "", "", 10*time.Millisecond
	a, b := open(t, cfg), open(t, cfg)
	if a.Name() == b.Name() || !a.Status().Self.Stateless {
		t.Errorf("got %+v and %+v", a.Status().Self, b.Status().Self)
	}
	tx := a.Begin(t.Context())
	tx.Add(a.Name(), commit.NoOp, nil)
	expectAbort(t, tx.Commit(bounded(t)), commit.CauseNoWitness, "stateless members do not count")
	must(t, a.Drain(bounded(t)))
}

func TestSiblingsFinishWhatEveryParticipantLeft(t *testing.T) {
	slow(t)
	t.Parallel()
	c, orders, stock := witnesses(t), newDatabase(), newDatabase()
	o1, s1 := c.addReplica("o1", "orders", orders), c.addReplica("s1", "stock", stock)
	o2 := c.addReplica("o2", "orders", orders)
	awaitMet(t, o2.Node, o1.Node) // only a sibling that knew it disowns its work
	o1.deaf.Store(true)
	s1.deaf.Store(true)
	tx := order(t, o1, s1)
	must(t, tx.Decide(bounded(t)))
	prefix := "nbac-" + o1.Status().Self.Log + "-"
	o1.kill()
	s1.kill()
	orders.awaitEnded(t, "committed")

	// No replica is left for the other database. That holds up no drain, and the
	// first to start finishes it, after every witness has been replaced or restarted.
	c.awaitStatus("wxy", "the adoption", func(s commit.Status) bool { return s.Open == 1 && s.Transactions[0].Members[0].Adopted })
	must(t, c.Node("y").Drain(bounded(t)))
	c.Wipe("y")
	c.Restart("w", "x", "y")
	s2 := c.addReplica("s2", "stock", stock)
	stock.awaitEnded(t, "committed")
	c.awaitForgotten("wxy")
	expectOutcome(t, s2.Node, tx.ID(), commit.Committed)
	eventually(t, func() error {
		got := o2.disowned.Load()
		return unless(got != nil && *got == prefix, "o2 has not disowned %s", prefix)
	})
	if got := o2.Status().Counters.Adoptions; got != 1 {
		t.Errorf("o2 counts %d adoptions, want 1", got)
	}
	c.awaitStatus("wxy", "only the living", func(s commit.Status) bool { return len(s.Members) == 4 })
}

func TestWaitReturnsOnceAnAdopterHasApplied(t *testing.T) {
	t.Parallel()
	c, stock := witnesses(t), newDatabase()
	o1, s1 := c.addReplica("o1", "orders", newDatabase()), c.addReplica("s1", "stock", stock)
	s1.deaf.Store(true)
	tx := order(t, o1, s1)
	must(t, tx.Decide(bounded(t)))
	s1.kill()
	must(t, tx.Commit(bounded(t)))
	expectError(t, tx.Wait(briefly(t)), "not every participant has applied it")
	c.addReplica("s2", "stock", stock)
	must(t, tx.Wait(bounded(t)))
	stock.do(func() { must(t, unless(len(stock.prepared) == 0, "Wait returned first")) })
}

func TestTwoDatabasesUnderOneNameSplitNothing(t *testing.T) {
	slow(t)
	t.Parallel()
	c, right, wrong := start(t, "wxy", func(cfg *commit.Config) { cfg.Resources, cfg.Retention = nil, time.Microsecond }), newDatabase(), newDatabase()
	o1, s1 := c.addReplica("o1", "orders", newDatabase()), c.addReplica("s1", "stock", right)
	c.addReplica("shard", "stock", wrong)
	s1.deaf.Store(true)
	must(t, order(t, o1, s1).Decide(bounded(t)))
	o1.kill()
	s1.kill()
	c.addReplica("o2", "orders", o1.database)
	c.awaitForgotten("wxy") // on the word of the wrong one
	c.addReplica("s2", "stock", right)
	right.awaitEnded(t, "committed")
}

func TestNothingIsPreparedBeforeAMajorityHasTheDescriptor(t *testing.T) {
	t.Parallel()
	c, orders := witnesses(t), newDatabase()
	o1 := c.addReplica("o1", "orders", orders)
	c.sites["w"].mute(protocol.Enlisted)
	c.sites["x"].mute(protocol.Enlisted)
	tx := o1.Begin(t.Context(), commit.WithVoteTimeout(200*time.Millisecond))
	tx.Add(commit.Anywhere, "orders", nil)
	expectAbort(t, tx.Commit(bounded(t)), commit.CauseDeadline)
	orders.awaitEnded(t)
}

func TestAReservedIDIsPreparedWithNoWordFromTheDeciders(t *testing.T) {
	t.Parallel()
	c, orders := witnesses(t), newDatabase()
	o1 := c.addReplica("o1", "orders", orders)
	commitOne := func() error {
		tx := o1.Begin(t.Context(), commit.WithVoteTimeout(500*time.Millisecond))
		tx.Add(commit.Anywhere, "orders", nil)
		return tx.Commit(bounded(t))
	}
	if err := commitOne(); err != nil { // It has the node reserve.
		t.Fatal(err)
	}
	for _, witness := range []string{"w", "x", "y"} {
		c.sites[witness].mute(protocol.Enlisted)
	}
	// On a busy machine, the reservation may not be confirmed at the first try.
	if err := commitOne(); err != nil && commitOne() != nil {
		t.Fatal(err)
	}
}

func TestRestartedWitnessesDoNotWaitForReplicasThatDiedMeanwhile(t *testing.T) {
	slow(t)
	t.Parallel()
	c, orders := witnesses(t), newDatabase()
	o1, s1 := c.addReplica("o1", "orders", orders), c.addReplica("s1", "stock", newDatabase())
	awaitMet(t, o1.Node, s1.Node)
	s1.mute.Store(true)
	tx := o1.Begin(t.Context(), commit.WithVoteTimeout(time.Hour))
	tx.Add(o1.Name(), "orders", nil)
	tx.Add(s1.Name(), "stock", nil)
	c.submit(tx)
	orders.await(t, "its Prepare", func() bool { return len(orders.prepared) == 1 })
	for _, name := range c.names {
		c.sites[name].mute(protocol.Consensus)
	}
	c.Crash("w", "x", "y")
	o1.kill()
	s1.kill()
	c.mend()
	c.Restart("w", "x", "y")
	c.addReplica("o2", "orders", orders)
	orders.awaitEnded(t, "aborted")
}

func TestAReplicaThatStartsWhileAWitnessIsDownCommits(t *testing.T) {
	t.Parallel()
	c := witnesses(t)
	c.Crash("y")
	o1 := c.addReplica("o1", "orders", newDatabase())
	tx := o1.Begin(t.Context())
	tx.Add(o1.Name(), "orders", nil)
	must(t, tx.Commit(bounded(t)))
}

func TestAnywhere(t *testing.T) {
	slow(t)
	t.Parallel()
	c, first, second := witnesses(t), newDatabase(), newDatabase()
	s1, s2 := c.addReplica("s1", "stock", first), c.addReplica("s2", "stock", second)
	reserve := func(resource string) error {
		tx := c.Node("w").Begin(t.Context(), commit.WithVoteTimeout(2*time.Second))
		tx.Add(commit.Anywhere, resource, nil)
		return tx.Commit(bounded(t))
	}
	must(t, errors.Join(reserve("stock"), reserve("stock")))
	first.awaitEnded(t, "committed")
	second.awaitEnded(t, "committed")

	must(t, s1.Drain(bounded(t)))
	must(t, errors.Join(reserve("stock"), reserve("stock")))
	second.awaitEnded(t, "committed", "committed", "committed")
	if abort := expectAbort(t, reserve("stcok"), commit.CauseUnavailable, `"stcok"`, "no member that is up"); abort.Node != "" {
		t.Errorf("it blames %q", abort.Node)
	}
	tx := c.Node("w").Begin(t.Context())
	tx.Add(s2.Name(), "stcok", nil)
	expectAbort(t, tx.Commit(bounded(t)), commit.CauseUnknownResource)
	expectError(t, c.Node("w").Evict(bounded(t), s2.Name()), "stateless")
}
