package commit_test

import (
	"context"
	"maps"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/nbac/nbac/commit"
	"github.com/nbac/nbac/internal/protocol"
)

// database keeps prepared branches and unprepared work itself.
type database struct {
	mu       sync.Mutex
	site     commit.Site
	prepared map[string]bool
	held     map[commit.ID]bool
	ended    map[string]string // by key
	sweeps   int
}

func newDatabase() *database {
	return &database{prepared: map[string]bool{}, held: map[commit.ID]bool{}, ended: map[string]string{}}
}

func (d *database) do(f func()) {
	d.mu.Lock()
	defer d.mu.Unlock()
	f()
}

func (d *database) Prepare(_ context.Context, b commit.Branch) error {
	d.do(func() { d.prepared[b.Key] = true; delete(d.held, b.Tx) })
	return nil
}

func (d *database) end(key, how string) error {
	d.do(func() {
		if d.prepared[key] {
			delete(d.prepared, key)
			d.ended[key] += how
		}
	})
	return nil
}

func (d *database) Commit(_ context.Context, b commit.Branch) error { return d.end(b.Key, "committed") }
func (d *database) Abort(_ context.Context, b commit.Branch) error  { return d.end(b.Key, "aborted") }
func (d *database) Recover(context.Context, []commit.Branch) error  { return nil }
func (d *database) Bind(s commit.Site)                              { d.do(func() { d.site = s }) }
func (d *database) Release(tx commit.ID)                            { d.do(func() { delete(d.held, tx) }) }

func (d *database) Prepared(context.Context) (keys []string, _ error) {
	d.do(func() { keys, d.sweeps = slices.Collect(maps.Keys(d.prepared)), d.sweeps+1 })
	return keys, nil
}

func (d *database) Held() (ids []commit.ID) {
	d.do(func() { ids = slices.Collect(maps.Keys(d.held)) })
	return ids
}

func (d *database) await(t *testing.T, what string, ok func() bool) {
	t.Helper()
	eventually(t, func() (err error) {
		d.do(func() { err = unless(ok(), "waiting for %s: %v, %v, %v", what, d.prepared, d.held, d.ended) })
		return err
	})
}

func (d *database) awaitSweeps(t *testing.T) {
	t.Helper()
	var goal int
	d.do(func() { goal = d.sweeps + 4 })
	d.await(t, "sweeps", func() bool { return d.sweeps >= goal })
}

// awaitPrepared returns the key of the only prepared branch.
func (d *database) awaitPrepared(t *testing.T) (key string) {
	t.Helper()
	d.await(t, "a prepared branch", func() bool {
		key = strings.Join(slices.Collect(maps.Keys(d.prepared)), "")
		return len(d.prepared) == 1
	})
	return key
}

// startWithDatabase gives b a database, which even a wipe does not touch.
func startWithDatabase(t *testing.T, configure ...func(*commit.Config)) (*cluster, *database) {
	d := newDatabase()
	return start(t, "abw", append(configure, func(cfg *commit.Config) {
		cfg.SweepInterval = 5 * time.Millisecond
		if cfg.Name == "b" {
			cfg.Resources["db"] = d
		}
	})...), d
}

func TestSweepAbortsAnOrphanThatNeverVoted(t *testing.T) {
	t.Parallel()
	c, d := startWithDatabase(t)
	c.stallDisk("b")
	tx := c.Node("a").Begin(t.Context())
	tx.Add("b", "db", nil)
	result := c.submit(tx)
	key := d.awaitPrepared(t)
	d.awaitSweeps(t) // which skip a transaction in flight
	d.await(t, "it to be left alone", func() bool { return d.prepared[key] })

	// Nobody tells b's next boot of the transaction.
	c.Crash("b")
	expectAbort(t, receive(t, result), commit.CauseSuspected)
	c.Crash("a", "w")
	c.Restart("b")
	d.await(t, "the abort", func() bool { return d.ended[key] == "aborted" })
}

func TestSweepAbortsAPrepareThatLandsLate(t *testing.T) {
	t.Parallel()
	c, d := startWithDatabase(t)
	tx := c.Node("a").Begin(t.Context())
	tx.Add("b", "db", nil)
	must(t, tx.Abort())
	must(t, unless(c.Outcome(tx.ID()) == commit.Aborted, "it is not aborted"))
	var key string
	d.do(func() { key = d.site.Key(tx.ID()); d.prepared[key] = true })
	d.await(t, "the abort", func() bool { return d.ended[key] == "aborted" })
}

func TestSweepAsksTheClusterAboutALostLog(t *testing.T) {
	slow(t)
	t.Parallel()
	c, d := startWithDatabase(t, func(cfg *commit.Config) {
		if cfg.Name == "b" {
			cfg.VoteTimeout = 2 * time.Second // a stranger is reported after two
		}
	})
	b := c.logOf("b")
	for _, name := range []string{"a", "w"} {
		c.sites[name].dropIf(func(e *protocol.Envelope) bool { return e.To == b && e.Kind != protocol.Prepare })
	}
	tx := c.Node("a").Begin(t.Context())
	tx.Add("a", "ledger", nil)
	tx.Add("b", "db", nil)
	must(t, tx.Decide(bounded(t)))
	key := d.awaitPrepared(t)
	c.Wipe("b")
	stranger := protocol.Key{Log: 7, Tx: protocol.ID{Boot: 7, Seq: 7}}.String()
	d.do(func() { d.prepared[stranger], d.prepared["another program's"] = true, true })
	c.Restart("b")

	d.await(t, "the commit", func() bool { return d.ended[key] == "committed" })
	c.awaitStatus("b", "the orphan", func(s commit.Status) bool { return slices.Equal(s.Resources[0].Orphans, []string{stranger}) })
	d.awaitSweeps(t)
	d.await(t, "the others to be left alone", func() bool { return len(d.prepared) == 2 && len(d.ended) == 1 })
	if got := c.sites["b"].logs.count("orphaned branch"); got != 1 {
		t.Errorf("one orphan was logged %d times", got)
	}
}

func TestHolderReleasesWorkThatNoBranchWillClaim(t *testing.T) {
	slow(t)
	t.Parallel()
	c, d := startWithDatabase(t, func(cfg *commit.Config) {
		if cfg.Name == "b" {
			cfg.VoteTimeout = time.Second
		}
	})
	d.await(t, "Bind", func() bool { return d.site.Node == "b" && d.site.Resource == "db" && d.site.Logger != nil })
	pending, aborted, committed, lost := c.begin("a", ""), c.begin("a", ""), c.begin("a", "a"), c.begin("w", "")
	d.do(func() {
		for _, tx := range []*commit.Tx{pending, aborted, committed, lost} {
			d.held[tx.ID()] = true
		}
	})
	must(t, aborted.Abort())
	must(t, committed.Commit(bounded(t)))
	d.await(t, "the decided to go", func() bool { return !d.held[aborted.ID()] && !d.held[committed.ID()] && d.held[lost.ID()] })
	c.Wipe("w")
	d.await(t, "the work of a lost origin to go", func() bool { return len(d.held) == 1 && d.held[pending.ID()] })
}

func TestBranchThatComesBackGetsItsOutcome(t *testing.T) {
	t.Parallel()
	c, d := startWithDatabase(t)
	tx := c.begin("a", "a")
	tx.Add("b", "db", nil)
	must(t, tx.Commit(bounded(t)))
	c.awaitForgotten("abw")
	var key string
	d.do(func() {
		key = slices.Collect(maps.Keys(d.ended))[0]
		d.prepared[key] = true
	})
	d.await(t, "the second commit", func() bool { return d.ended[key] == "committedcommitted" })
}

// Nothing but the witnesses' memory is left of b's transactions.
func TestBranchesOfALostOriginAreEnded(t *testing.T) {
	t.Parallel()
	for _, branches := range []int{1, 2} {
		c, d := startWithDatabase(t, func(cfg *commit.Config) { cfg.VoteTimeout = 10 * patience })
		c.stallDisk("b")
		tx := c.begin("b", "b"[:branches-1])
		tx.Add("b", "db", nil)
		c.sites["b"].mute(protocol.Vote, protocol.Consensus)
		c.submit(tx)
		key := d.awaitPrepared(t)
		c.awaitStatus("aw", "the news", func(s commit.Status) bool { return s.Open == 1 })
		c.Wipe("b")
		c.Restart("b")
		d.await(t, "the abort", func() bool { return d.ended[key] == "aborted" })
	}
}

func TestSiblingSweepsOnSuspicion(t *testing.T) {
	t.Parallel()
	d := newDatabase()
	c := start(t, "abw", func(cfg *commit.Config) {
		cfg.SweepInterval = time.Hour
		if cfg.Name != "w" {
			cfg.Resources["db"] = struct{ commit.Lister }{d}
		}
	})
	d.await(t, "the first sweeps", func() bool { return d.sweeps == 2 })
	c.stallDisk("b")
	tx := c.begin("b", "")
	tx.Add("b", "db", nil)
	c.submit(tx)
	key := d.awaitPrepared(t)
	c.awaitStatus("aw", "the news", func(s commit.Status) bool { return s.Open == 1 })
	c.Crash("b")
	d.await(t, "the abort", func() bool { return d.ended[key] == "aborted" })
}

func TestForceEndsAnOrphan(t *testing.T) {
	t.Parallel()
	c, d := startWithDatabase(t, func(cfg *commit.Config) { cfg.VoteTimeout = 500 * time.Millisecond })
	key := protocol.Key{Log: 7, Tx: protocol.ID{Boot: 7, Seq: 16}, Branch: 0xfff}.String()
	id, err := commit.ParseID(key)
	must(t, err)
	d.do(func() { d.prepared[key] = true })
	c.awaitStatus("b", "the orphan", func(s commit.Status) bool { return len(s.Resources[0].Orphans) == 1 })
	must(t, unless(c.sites["b"].logs.count("tx=0000000000000007-16") == 1, "its ID was not logged"))
	expectError(t, c.Node("a").Force(bounded(t), id, commit.Aborted, ""), "holds no record")
	must(t, c.Node("b").Force(bounded(t), id, commit.Committed, "the other database has it"))
	d.await(t, "the commit", func() bool { return d.ended[key] == "committed" })
	c.awaitStatus("abw", "it to be kept", func(s commit.Status) bool { return s.KeptOutcomes == 1 })
}
