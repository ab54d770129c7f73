package sqlbranch_test

import (
	"errors"
	"fmt"
	"regexp"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/nbac/nbac/commit"
	"github.com/nbac/nbac/integration"
	"github.com/nbac/nbac/internal/testkit/proctest"
	"github.com/nbac/nbac/internal/testkit/sqltest"
)

// Faults that other commit systems have had with SQL databases. Those of only
// one dialect are tested in its package.

func pick(db *sqltest.Database, postgres, others string) string {
	if db.Server.Kind == sqltest.Postgres {
		return postgres
	}
	return others
}

// proxied returns a resource of node b that reaches its database through a proxy.
func proxied(t *testing.T, db *sqltest.Database) (*place, *sqltest.Proxy) {
	p, proxy := at("b", "db", db), sqltest.NewProxy(t, db)
	p.dsn = proxy.DSN
	return p, proxy
}

func TestAHalfOpenConnectionHidesNoPreparedBranch(t *testing.T) {
	eachKind(t, func(t *testing.T, db *sqltest.Database) {
		p, proxy := proxied(t, db)
		r, b := p.alone(t), sqltest.Branch(credit(0, 1)+";"+unkillable(db))
		trap := proxy.Trap(pick(db, "PREPARE TRANSACTION", "XA PREPARE"))
		vote, ctx := make(chan error), bounded(t)
		go func() { vote <- r.Prepare(ctx, b) }()
		trap.Sever()
		if <-vote == nil {
			t.Fatal("a Yes with no answer from the server")
		}
		trap.Deliver()
		proctest.Eventually(t, db.Server.Lists(t, 1, b.Key))
		proctest.Eventually(t, func() error { return r.Abort(ctx, b) })
		must(t, errors.Join(db.Server.Lists(t, 0, b.Key)(), free(db, 100)()))
	})
}

// unkillable is a statement after which the adapter cannot end the server's
// side of the connection, as if it could not reach the server just then.
func unkillable(db *sqltest.Database) string { return pick(db, "SELECT 1", "DO RELEASE_ALL_LOCKS()") }

func TestALatePrepareIsSwept(t *testing.T) {
	eachWay(t, func(t *testing.T, db *sqltest.Database, add func(*place, *commit.Tx, string)) {
		p, proxy := proxied(t, db)
		c := start(t, p)
		trap := proxy.Trap(pick(db, "PREPARE TRANSACTION", "XA PREPARE"))
		tx := c.Node("a").Begin(t.Context())
		add(p, tx, credit(0, 1)+";"+unkillable(db))
		result := submit(t, tx)
		trap.Sever()
		expectAbort(t, <-result, "")
		c.Settle()
		since := p.sweeps.Load()
		proctest.Eventually(t, func() error {
			if p.sweeps.Load() < since+2 {
				return errors.New("no whole sweep has followed the abort")
			}
			return nil
		})
		if free(db, 100)() == nil {
			t.Fatal("the delayed transaction has gone by itself")
		}
		trap.Deliver()
		proctest.Eventually(t, free(db, 100)) // the connection is still open, so only a sweep can do it
	})
}

func TestALostCommitIsNotTakenForDone(t *testing.T) {
	eachKind(t, func(t *testing.T, db *sqltest.Database) {
		p, proxy := proxied(t, db)
		origin := start(t, p).Node("a")
		for i, delivered := range []bool{false, true} { // the statement is lost, then only its answer
			trap, resume := proxy.Trap(pick(db, "COMMIT PREPARED", "XA COMMIT")), func() {}
			tx := origin.Begin(t.Context())
			p.add(tx, credit(0, 1))
			must(t, tx.Decide(bounded(t)))
			trap.Await()
			if delivered {
				resume = p.beforeCommit.close()
			}
			trap.Sever()
			if delivered {
				trap.Deliver()
				proctest.Eventually(t, free(db, 101+i))
			}
			resume()
			must(t, tx.Wait(bounded(t)))
			must(t, free(db, 101+i)())
		}
	})
}

func TestACrashBetweenTwoCommits(t *testing.T) {
	eachWay(t, func(t *testing.T, db *sqltest.Database, add func(*place, *commit.Tx, string)) {
		other := newAccounts(t, sqltest.Shared(t, otherKind(db)))
		early, late := at("a", "early", other), at("a", "late", db)
		c := start(t, early, late)
		resume := late.beforeCommit.close()
		tx := c.Node("a").Begin(t.Context())
		add(early, tx, credit(0, -1))
		add(late, tx, credit(0, 1))
		must(t, tx.Decide(bounded(t)))
		proctest.Eventually(t, free(other, 99))
		c.Crash("a")
		must(t, db.Server.Lists(t, 1, mark(tx.ID()))())
		resume()
		c.Restart("a")
		c.Outcome(tx.ID())
		must(t, errors.Join(free(other, 99)(), free(db, 101)(), db.Server.Lists(t, 0, mark(tx.ID()))()))
	})
}

// Every node sweeps both databases all the time.
func TestSweepsRaceLiveCommits(t *testing.T) {
	pg, my := bothKinds(t)
	var places []*place
	for _, node := range []string{"a", "b", "c"} {
		places = append(places, at(node, "pg", pg), at(node, "my", my))
	}
	o := options(places...)
	o.Configure = func(cfg *commit.Config) { cfg.SweepInterval = time.Millisecond }
	c := integration.Start(t, o)
	var moved [3]int
	var wg sync.WaitGroup
	for account := range moved {
		wg.Go(func() {
			for i := 0; moved[account] < 30 && i < 300 && !t.Failed(); i++ {
				ctx := bounded(t)
				tx := c.Node("a").Begin(ctx)
				places[2*(i%3)].add(tx, credit(account, -1))
				places[2*account+1].add(tx, credit(account, 1+i%2*-1000)) // every other one overdraws
				if err := tx.Commit(ctx); err == nil {
					moved[account]++
				} else if !errors.Is(err, commit.ErrAborted) {
					t.Error(err)
				}
			}
		})
	}
	wg.Wait()
	c.Settle()
	proctest.Eventually(t, free(pg, 70, 70, 70))
	proctest.Eventually(t, free(my, 130, 130, 130))
}

// A node that takes another for lost finishes its branches, maybe at the same
// moment. The loser is told "is busy" or "unknown", and tries again.
func TestTwoFinishersOfOneBranch(t *testing.T) {
	eachKind(t, func(t *testing.T, db *sqltest.Database) {
		owner, sweeper := spec{dsn: db.DSN}.alone(t), spec{dsn: db.DSN}.alone(t)
		const rounds = 100
		for i := range rounds {
			b, ctx := sqltest.Branch(credit(0, 1)), bounded(t)
			must(t, owner.Prepare(ctx, b))
			var stale atomic.Int32
			var wg sync.WaitGroup
			for _, r := range []*adapter{owner, sweeper} {
				wg.Go(func() {
					if r == owner { // keep pace with the sweeper, which lists first
						_, _ = r.Prepared(ctx)
					}
					for r.Commit(ctx, b) != nil && ctx.Err() == nil {
						time.Sleep(time.Millisecond)
					}
					if keys, err := r.Prepared(ctx); err != nil || slices.Contains(keys, b.Key) {
						stale.Add(1)
					}
				})
			}
			wg.Wait()
			if stale.Load() > 0 {
				t.Fatalf("in round %d, Commit returned while the branch was listed", i)
			}
		}
		must(t, free(db, 100+rounds)())
	})
}

func TestEachDatabaseTouchesOnlyItsOwn(t *testing.T) {
	eachKind(t, func(t *testing.T, db *sqltest.Database) {
		p, neighbour := at("b", "db", db), newAccounts(t, db.Server)
		c := start(t, p)

		// Under this node's log and with no Yes, these would be aborted if they were seen.
		p.afterPrepare.close()
		tx := c.Node("b").Begin(t.Context())
		p.add(tx, credit(0, 1))
		submit(t, tx)
		proctest.Eventually(t, db.Server.Lists(t, 1, mark(tx.ID())))
		keys, err := p.adapter().Prepared(t.Context())
		must(t, err)
		c.Crash("b")
		twin := commit.Branch{Tx: tx.ID(), Key: strings.TrimSuffix(keys[0], "0") + "1", Payload: []byte(credit(0, 1))}
		next := spec{dsn: neighbour.DSN}.alone(t)
		must(t, next.Prepare(t.Context(), twin))
		for i, name := range []string{"another program''s", keys[0] + ".x"} {
			name = fmt.Sprintf("'%s'", name)
			conn, err := db.Conn(t.Context())
			must(t, err)
			must(t, runScript(fmt.Sprintf(pick(db, "BEGIN;%[2]s;PREPARE TRANSACTION %[1]s", "XA START %s;%s;XA END %[1]s;XA PREPARE %[1]s"), name, credit(1+i, 1)),
				func(statement string) error {
					_, err := conn.ExecContext(t.Context(), statement)
					return err
				}))
			defer func() { // it fails unless the transaction is still there
				_, err := conn.ExecContext(t.Context(), pick(db, "COMMIT PREPARED ", "XA COMMIT ")+name)
				must(t, errors.Join(err, conn.Close()))
			}()
		}

		c.Restart("b")
		proctest.Eventually(t, free(db, 100))
		if keys, err := p.adapter().Prepared(t.Context()); err != nil || len(keys) > 0 {
			t.Errorf("it lists %q, %v", keys, err)
		}
		must(t, next.Commit(t.Context(), twin))
		must(t, free(neighbour, 101)())
	})
}

func TestNamesStayOutOfIdentifiers(t *testing.T) {
	eachKind(t, func(t *testing.T, db *sqltest.Database) {
		const awkward = "o'\"`; --\\ 日本語 é "
		node := awkward + strings.Repeat("n", 128-len(awkward))
		odd := db.Server.NamedDatabase(t, "o'\"`; 日本語 "+db.User+strings.Repeat("d", 20), schema...)
		places := []*place{at(node, node, odd), at(node, awkward, odd), at(node, "plain", db)}
		o := options(places...)
		o.Nodes = []string{node, "b", "c"}
		c := integration.Start(t, o)
		tx := c.Node("b").Begin(t.Context())
		var resume []func()
		for i, p := range places {
			resume = append(resume, p.beforeCommit.close())
			tx.AddReceipt(p.do(t, tx, credit(i, 1)))
		}
		places[2].add(tx, credit(0, 1))
		places[2].add(tx, credit(1, 1))
		must(t, tx.Decide(bounded(t)))

		names := db.Server.Prepared(t, mark(tx.ID()))
		slices.Sort(names)
		names = slices.Compact(names)
		if len(names) != 5 {
			t.Errorf("five branches are prepared as %q", names)
		}
		for _, name := range names {
			if !regexp.MustCompile(`^nbac-[0-9a-f.-]{1,86}$`).MatchString(name) {
				t.Errorf("%q is long or unsafe", name)
			}
		}
		c.Crash(node)
		for _, f := range resume {
			f()
		}
		c.Restart(node)
		must(t, tx.Wait(bounded(t)))
		must(t, errors.Join(free(odd, 101, 101)(), free(db, 101, 101, 101)()))
	})
}
