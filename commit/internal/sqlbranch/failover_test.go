package sqlbranch_test

import (
	"errors"
	"fmt"
	"testing"
	"time"

	"github.com/nbac/nbac/commit"
	"github.com/nbac/nbac/integration"
	"github.com/nbac/nbac/internal/testkit/proctest"
	"github.com/nbac/nbac/internal/testkit/sqltest"
)

// The replica has the prepares and neither outcome when it is promoted. By then
// the cluster has finished both transactions.
func TestABranchThatComesBackGetsItsOutcome(t *testing.T) {
	sqltest.Each(t, []*sqltest.Kind{sqltest.Postgres, sqltest.MariaDB}, func(t *testing.T, k *sqltest.Kind) {
		db := newAccounts(t, sqltest.Start(t, k))
		p, proxy := proxied(t, db)
		veto := at("c", "veto", newAccounts(t, sqltest.Shared(t, k)))
		c := start(t, p, veto)
		commitNow, voteNow := p.beforeCommit.close(), veto.afterPrepare.close()
		committed, aborted := c.Node("a").Begin(t.Context()), c.Node("a").Begin(t.Context())
		p.add(committed, credit(0, 1))
		must(t, committed.Decide(bounded(t)))
		aborted.AddReceipt(p.do(t, aborted, credit(1, 1)))
		veto.add(aborted, credit(0, 1))
		result := submit(t, aborted)
		proctest.Eventually(t, db.Server.Lists(t, 2, ""))

		var replica *sqltest.Server
		if k == sqltest.Postgres {
			replica = db.Server.Standby(t)
			replica.Kill()
		} else {
			db.Server.Kill()
			replica = db.Server.Copy(t)
			db.Server.Restart(t)
		}
		commitNow()
		c.Restart("c")
		voteNow()
		must(t, committed.Wait(bounded(t)))
		expectAbort(t, <-result, "")
		c.Settle()
		must(t, free(db, 101, 100)())

		db.Server.Kill()
		if k == sqltest.Postgres {
			replica.Restart(t)
			sqltest.Exec(t, replica.Admin, "SELECT pg_promote()")
		}
		must(t, replica.Lists(t, 2, "")())
		proxy.Lead(replica)
		proctest.Eventually(t, free(db.On(t, replica), 101, 100))
	})
}

// The service is the origin and the only participant, and never comes back. Its
// sibling would not sweep for an hour, but for its suspicion.
func TestASiblingEndsWhatAKilledServiceLeft(t *testing.T) {
	t.Parallel()
	for name, leave := range map[string]func(t *testing.T, tx *commit.Tx, first, second *place) (moved int){
		"the first of two branches, prepared": func(t *testing.T, tx *commit.Tx, first, second *place) int {
			second.afterPrepare.close()
			first.add(tx, credit(0, 1))
			second.add(tx, credit(1, 1))
			submit(t, tx)
			return 0
		},
		"its only branch, decided": func(t *testing.T, tx *commit.Tx, first, _ *place) int {
			first.beforeCommit.close()
			tx.AddReceipt(first.do(t, tx, credit(0, 1), credit(1, 1)))
			must(t, tx.Decide(bounded(t)))
			return 1
		},
	} {
		t.Run(name, func(t *testing.T) {
			eachKind(t, func(t *testing.T, db *sqltest.Database) {
				first, second := at("a", "first", db), at("a", "second", db)
				o := options(first, second, at("b", "first", db), at("b", "second", db))
				o.Configure = func(cfg *commit.Config) { cfg.SweepInterval, cfg.VoteTimeout = time.Hour, time.Hour }
				c := integration.Start(t, o)
				c.Settle()
				tx := c.Node("a").Begin(t.Context())
				moved := leave(t, tx, first, second)
				proctest.Eventually(t, db.Server.Lists(t, 2-moved, mark(tx.ID())))
				c.Wipe("a")
				proctest.Eventually(t, free(db, 100+moved, 100+moved))
			})
		})
	}
}

func TestAnotherClustersLiveBranchesAreNoOrphans(t *testing.T) {
	eachKind(t, func(t *testing.T, db *sqltest.Database) {
		theirs, ours := at("a", "db", db), at("a", "db", db)
		origin, node := start(t, theirs).Node("b"), start(t, ours).Node("a")
		resume := theirs.beforeCommit.close()
		tx := origin.Begin(t.Context())
		theirs.add(tx, credit(0, 1))
		must(t, tx.Decide(bounded(t)))
		since := ours.sweeps.Load()
		proctest.Eventually(t, func() error {
			if orphans := node.Status().Resources[0].Orphans; len(orphans) > 0 {
				t.Fatalf("the other cluster reports %q", orphans)
			}
			if swept := ours.sweeps.Load() - since; swept < 5 {
				return fmt.Errorf("it has swept %d times", swept)
			}
			return nil
		})
		resume()
		must(t, errors.Join(tx.Wait(bounded(t)), free(db, 101)()))
	})
}
