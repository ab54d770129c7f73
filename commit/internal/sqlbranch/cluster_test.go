package sqlbranch_test

import (
	"errors"
	"fmt"
	"slices"
	"testing"
	"time"

	"github.com/nbac/nbac/commit"
	"github.com/nbac/nbac/integration"
	"github.com/nbac/nbac/internal/testkit/proctest"
	"github.com/nbac/nbac/internal/testkit/sqltest"
)

func TestOneServiceWithTwoDatabases(t *testing.T) {
	pg, my := bothKinds(t)
	from, to := at("a", "pg", pg), at("a", "my", my)
	for i, nodes := range [][]string{{"a", "witness-1", "witness-2"}, {"a"}} {
		o := options(from, to)
		o.Nodes = nodes
		o.Configure = func(cfg *commit.Config) { cfg.AllowBlocking = len(nodes) == 1 }
		tx := integration.Start(t, o).Node("a").Begin(t.Context())
		from.add(tx, credit(i, -30))
		tx.AddReceipt(to.do(t, tx, credit(i, 30)))
		must(t, tx.Commit(bounded(t)))
	}
	must(t, errors.Join(free(pg, 70, 70)(), free(my, 130, 130)()))
}

func TestServicesWithADatabaseEachAndBbolt(t *testing.T) {
	pg, my := bothKinds(t)
	places := []*place{at("a", "db", pg), at("b", "db", my)}
	o := options(places...)
	ledger := withLedger(&o)
	c := integration.Start(t, o)
	move := func(from, to *place, amount int) (commit.ID, error) {
		tx := c.Node("c").Begin(t.Context())
		tx.AddReceipt(to.do(t, tx, credit(0, amount)))
		from.add(tx, credit(0, -amount))
		tx.Add("c", "ledger", nil)
		return tx.ID(), tx.Commit(bounded(t))
	}
	id, err := move(places[0], places[1], 30)
	must(t, err)

	// An abort carries the database's own error.
	for i, text := range []string{`violates check constraint "no_overdraft" (SQLSTATE 23514)`, "Error 4025 (23000): CONSTRAINT `no_overdraft` failed"} {
		_, err := move(places[i], places[1-i], 1000)
		if abort := expectAbort(t, err, text); abort.Node != places[i].node || abort.Cause != commit.CauseRefused {
			t.Errorf("got %+v", abort)
		}
	}
	c.Settle()
	must(t, errors.Join(free(pg, 70)(), free(my, 130)()))
	if ids, err := ledger.Load().ids(); err != nil || !slices.Equal(ids, []string{id.String()}) {
		t.Errorf("the ledger holds %q, want %v (%v)", ids, id, err)
	}
}

// The pool's one connection waits for a lock that only finishing can release.
func TestFinishingDoesNotWaitBehindWork(t *testing.T) {
	eachKind(t, func(t *testing.T, db *sqltest.Database) {
		p := at("b", "db", db)
		p.pool = 1
		origin := start(t, p).Node("a")
		resume := p.beforeCommit.close()
		var results []<-chan error
		for i := range 8 {
			tx := origin.Begin(t.Context())
			p.add(tx, credit(0, 1))
			results = append(results, submit(t, tx))
			if i == 0 {
				proctest.Eventually(t, db.Server.Lists(t, 1, mark(tx.ID())))
			}
		}
		awaitWaiters(t, db, 1)
		resume()
		for _, result := range results {
			must(t, <-result)
		}
		must(t, free(db, 108)())
	})
}

func TestALockCycleAcrossDatabasesEndsByTheDeadline(t *testing.T) {
	pg, my := bothKinds(t)
	places := []*place{at("a", "db", pg), at("b", "db", my)}
	c := start(t, places...)
	txs := []*commit.Tx{c.Node("a").Begin(t.Context()), c.Node("b").Begin(t.Context(), commit.WithVoteTimeout(300*time.Millisecond))}
	for i, tx := range txs {
		tx.AddReceipt(places[i].do(t, tx, credit(0, -1-i)))
		places[1-i].add(tx, credit(0, 1+i))
	}
	patient := submit(t, txs[0])
	awaitWaiters(t, my, 1)
	if abort := expectAbort(t, txs[1].Commit(bounded(t)), ""); abort.Cause != commit.CauseDeadline {
		t.Errorf("got %+v", abort)
	}
	must(t, <-patient)
	c.Settle()
	proctest.Eventually(t, free(pg, 99))
	proctest.Eventually(t, free(my, 101))
}

func TestADeadlockIsTemporary(t *testing.T) {
	eachKind(t, func(t *testing.T, db *sqltest.Database) {
		if db.Server.Kind == sqltest.Postgres {
			sqltest.Exec(t, db.Server.Admin, "ALTER USER "+db.User+" SET deadlock_timeout = '20ms'")
		}
		p := at("b", "db", db)
		origin := start(t, p).Node("a")
		txs, ctx := []*commit.Tx{origin.Begin(t.Context()), origin.Begin(t.Context())}, bounded(t)
		for i, tx := range txs {
			tx.AddReceipt(p.do(t, tx, credit(i, 1)))
		}
		results := make(chan error, len(txs))
		for i, tx := range txs {
			go func() {
				_, err := p.adapter().work(ctx, tx.ID(), credit(1-i, 1))
				_ = tx.Abort()
				results <- err
			}()
		}
		var temporary interface{ Temporary() bool }
		err := errors.Join(<-results, <-results)
		expectError(t, err, "eadlock")
		if !errors.As(err, &temporary) || !temporary.Temporary() {
			t.Errorf("%v is not temporary", err)
		}
	})
}

func TestBranchesFinishWhenADatabaseReturns(t *testing.T) {
	t.Parallel()
	for _, k := range sqltest.Kinds {
		t.Run(k.Name, func(t *testing.T) {
			t.Parallel()
			db := newAccounts(t, sqltest.Start(t, k))
			other := newAccounts(t, sqltest.Shared(t, otherKind(db)))
			p, q := at("a", "shaky", db), at("a", "steady", other)
			c := start(t, p, q)
			begin := func(account int, places ...*place) *commit.Tx {
				tx := c.Node("b").Begin(t.Context())
				for _, p := range places {
					p.add(tx, credit(account, 1))
				}
				return tx
			}

			// The server dies with one branch to commit and one to abort.
			resume := p.beforeCommit.close()
			committed := begin(0, p, q)
			must(t, committed.Decide(bounded(t)))
			q.afterPrepare.close()
			aborted := begin(1, p, q)
			result := submit(t, aborted)
			proctest.Eventually(t, db.Server.Lists(t, 2, ""))
			db.Server.Kill()
			resume()

			// Its node even restarts meanwhile, and goes on with the other database.
			c.Restart("a")
			q.afterPrepare.close()()
			expectAbort(t, <-result, "")
			proctest.Eventually(t, free(other, 101, 100))
			must(t, begin(2, q).Commit(bounded(t)))
			if abort := expectAbort(t, begin(2, p, q).Commit(bounded(t)), "refused"); abort.Resource != p.name || !abort.Temporary() {
				t.Errorf("got %+v", abort)
			}

			db.Server.Restart(t)
			must(t, committed.Wait(bounded(t)))
			proctest.Eventually(t, db.Server.Lists(t, 0, ""))
			must(t, begin(2, p).Commit(bounded(t)))
			must(t, free(db, 101, 100, 101)())

			// Dead connections in the pool cost no transaction.
			db.Server.Restart(t)
			must(t, begin(2, p).Commit(bounded(t)))
		})
	}
}

// eachWay runs a test with work by payload, and with interactive work.
func eachWay(t *testing.T, test func(t *testing.T, db *sqltest.Database, add func(*place, *commit.Tx, string))) {
	t.Parallel()
	t.Run("by payload", func(t *testing.T) {
		eachKind(t, func(t *testing.T, db *sqltest.Database) {
			test(t, db, func(p *place, tx *commit.Tx, script string) { p.add(tx, script) })
		})
	})
	t.Run("interactively", func(t *testing.T) {
		eachKind(t, func(t *testing.T, db *sqltest.Database) {
			test(t, db, func(p *place, tx *commit.Tx, script string) { tx.AddReceipt(p.do(t, tx, script)) })
		})
	})
}

func TestOrphansOfALostLogFollowTheCluster(t *testing.T) {
	eachWay(t, func(t *testing.T, db *sqltest.Database, add func(*place, *commit.Tx, string)) {
		p := at("b", "db", db)
		c := start(t, p)
		committed, aborted := c.Node("a").Begin(t.Context()), c.Node("a").Begin(t.Context())
		resume := p.beforeCommit.close()
		add(p, committed, credit(0, 1))
		must(t, committed.Decide(bounded(t)))
		p.afterPrepare.close()
		add(p, aborted, credit(1, 1))
		result := submit(t, aborted)
		proctest.Eventually(t, db.Server.Lists(t, 1, mark(aborted.ID())))

		c.Wipe("b")
		expectAbort(t, <-result, "")
		resume()
		c.Restart("b")
		proctest.Eventually(t, free(db, 101, 100))
	})
}

func TestAnOrphanThatNobodyKnowsIsReported(t *testing.T) {
	eachKind(t, func(t *testing.T, db *sqltest.Database) {
		p, b := at("b", "db", db), sqltest.Branch(credit(0, 1))
		operator := p.alone(t)
		must(t, operator.Prepare(t.Context(), b))
		o := options(p)
		o.Configure = func(cfg *commit.Config) { // it could be another cluster's for two vote timeouts
			cfg.SweepInterval, cfg.VoteTimeout = 100*time.Millisecond, 200*time.Millisecond
		}
		node := integration.Start(t, o).Node("b")
		reports := func(want ...string) func() error {
			return func() error {
				if got := node.Status().Resources[0].Orphans; !slices.Equal(got, want) {
					return fmt.Errorf("the orphans are %q, want %q", got, want)
				}
				return nil
			}
		}
		proctest.Eventually(t, reports(b.Key))
		must(t, db.Server.Lists(t, 1, b.Key)())
		must(t, operator.Commit(t.Context(), b))
		proctest.Eventually(t, reports())
		must(t, free(db, 101)())
	})
}

// A node that is the origin too leaves no word of the transaction anywhere.
func TestACrashBeforeTheVoteIsSwept(t *testing.T) {
	eachWay(t, func(t *testing.T, db *sqltest.Database, add func(*place, *commit.Tx, string)) {
		p := at("a", "db", db)
		c := start(t, p)
		p.afterPrepare.close()
		tx := c.Node("a").Begin(t.Context())
		add(p, tx, credit(0, 1))
		submit(t, tx)
		proctest.Eventually(t, db.Server.Lists(t, 1, mark(tx.ID())))
		c.Restart("a")
		proctest.Eventually(t, free(db, 100))
	})
}
