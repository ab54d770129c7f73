package main

import (
	"context"
	"strings"
	"testing"
	"time"

	"github.com/jackc/pgx/v5"

	"github.com/nbac/nbac/commit"
	"github.com/nbac/nbac/commit/postgres"
	"github.com/nbac/nbac/integration"
	"github.com/nbac/nbac/internal/testkit/proctest"
	"github.com/nbac/nbac/internal/testkit/puppet"
	"github.com/nbac/nbac/internal/testkit/sqltest"
)

func TestADeadReplicaNeedsNoOperator(t *testing.T) {
	t.Parallel()
	db := new(puppet.Database)
	c := integration.Start(t, integration.Options{Stateless: []string{"r1", "r2"}, Resources: puppet.Cast{
		"r1": {"stock": db.Open(puppet.Resource{OnCommit: puppet.Until(nil)})}, "r2": {"stock": db.Open(puppet.Resource{})},
	}.Open})
	c.Settle()
	s := at(t, c.Node("a"))
	s.run("status").want(0, "a up", "durable b up", "durable c up", "durable r1 up", "stateless r2 up", "stateless")
	tx := puppet.Begin(t.Context(), c.Node("a"), "r1/stock") // at a, so that a is no spare decider
	sqltest.Must(t, tx.Decide(t.Context()))
	s.run("evict", "r1", "--yes").want(1, "stateless, and needs no eviction")

	c.Crash("r1", "r2")
	s.run("probe", "--count", "2", "--interval", "0").want(0, "green", "green", "committed at a, b, c in")
	s.await("txns", 0, tx.ID().String(), "finishing committed", "an adopter for stock")
	s.run("status").want(0, "Ready: yes Failures tolerated: 1", "AWAITS AN ADOPTER", "stock 1")
	s.run("resolve", tx.ID().String()).want(0, "committed", "3 of 3 answered", "r1", "it is stateless")
	sqltest.Must(t, c.Node("a").Drain(t.Context()))

	c.Restart("r2")
	adopter := at(t, c.Node("r2"))
	c.Settle("r2")
	// A stale listing can have it finish the branch twice.
	r := adopter.run("status").want(0, "Log: none", "Branches adopted:")
	if r.check(0, "Branches adopted: 0") == nil {
		t.Error("the adoption was not counted")
	}
	adopter.await("probe --count 1", 0, "committed at b, c in")
	at(t, c.Node("b")).await("status", 0, "Open transactions: 0", "Kept outcomes: 0")
}

func TestAnOrphanIsEndedByItsKey(t *testing.T) {
	t.Parallel()
	server := sqltest.Start(t, sqltest.Postgres)
	db := server.NewDatabase(t, "CREATE TABLE ended (key text)")
	open := func() (*postgres.Resource, error) {
		return postgres.Open(t.Context(), db.DSN, postgres.Options{Apply: func(ctx context.Context, tx pgx.Tx, b commit.Branch) error {
			_, err := tx.Exec(ctx, "INSERT INTO ended VALUES ($1)", b.Key)
			return err
		}})
	}
	// The first one's key spells the second one's ID.
	const first, second = "5f3a09c2d4e6b871-16", "5f3a09c2d4e6b871-10"
	lost, err := open()
	sqltest.Must(t, err)
	sqltest.Must(t, lost.Recover(t.Context(), nil))
	for _, key := range []string{"nbac-b1-5f3a09c2d4e6b871-10-0", "nbac-b1-5f3a09c2d4e6b871-a-0"} {
		id, _ := commit.ParseID(key)
		sqltest.Must(t, lost.Prepare(t.Context(), commit.Branch{Tx: id, Key: key, Payload: []byte("row")}))
	}
	sqltest.Must(t, lost.Close())

	var dir string
	c := integration.Start(t, integration.Options{
		Stateless: []string{"replica"},
		Resources: func(node, _ string) (map[string]commit.Resource, error) {
			if node != "replica" {
				return nil, nil
			}
			r, err := open()
			return map[string]commit.Resource{"db": r}, err
		},
		Configure: func(cfg *commit.Config) {
			if cfg.Stateless {
				cfg.VoteTimeout = 500 * time.Millisecond // an orphan is reported after two
			} else if cfg.Name == "a" {
				dir = cfg.Dir
			}
		},
	})
	s := at(t, c.Node("replica"))
	witness := at(t, c.Node("a"))
	s.await("status", 0, "ORPHANS OF db TRANSACTION", "-a-0 "+second, "-10-0 "+first)
	listed := server.Prepared(t, "-10-")[0]
	s.run("outcome", listed).want(1, "unknown", "branch of transaction "+first)
	s.run("resolve", listed).want(0, "Outcome: unknown", "Orphan:", "in db, of transaction "+first)

	end := []string{"resolve", listed, "commit", "--reason", "the other database has it"}
	witness.typing("commit\n").run(end...).want(1, `node "a" reports no orphan`)
	s.typing("no\n").run(end...).want(1, "NOTHING HERE SHOWS HOW IT ENDED", "nothing was done")
	s.typing("commit\n").run(end...).want(0, first+" is committed, by force")
	proctest.Eventually(t, server.Lists(t, 1, "nbac-"))
	s.run("resolve", second, "abort", "--reason", "the other has not", "--yes").want(0, second+" is aborted, by force")
	proctest.Eventually(t, server.Lists(t, 0, "nbac-"))
	all, right := sqltest.Int(t, db.DB, "SELECT count(*) FROM ended"), sqltest.Int(t, db.DB, "SELECT count(*) FROM ended WHERE key LIKE '%-10-0'")
	if all != 1 || right != 1 {
		t.Errorf("%d rows were committed, %d of them the right one", all, right)
	}

	// The replica has no disk, so the witnesses keep the act.
	witness.await("status", 0, "Kept outcomes: 2")
	c.Crash("replica")
	witness.run("outcome", strings.ToUpper(listed)+"\n").want(0, "committed")
	sqltest.Must(t, c.Node("a").Close())
	s.run("log", "dump", dir).want(0, first, `committed (forced at "replica": "the other database has it")`)
}
