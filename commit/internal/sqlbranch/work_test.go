package sqlbranch_test

import (
	"encoding/json"
	"errors"
	"fmt"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/nbac/nbac/commit"
	"github.com/nbac/nbac/internal/testkit/proctest"
	"github.com/nbac/nbac/internal/testkit/sqltest"
)

func TestPiecesShareOneTransaction(t *testing.T) {
	eachKind(t, func(t *testing.T, db *sqltest.Database) {
		p := at("b", "db", db)
		p.pool = 1
		tx := start(t, p).Node("a").Begin(t.Context())
		first := p.do(t, tx, credit(0, 50))
		second := p.do(t, tx, credit(0, -150)) // overdraws unless it sees the first
		for _, r := range []commit.Receipt{second, first, second} {
			var sent commit.Receipt
			text, err := json.Marshal(r)
			must(t, errors.Join(err, json.Unmarshal(text, &sent)))
			tx.AddReceipt(sent)
		}
		ctx := bounded(t)
		var wg sync.WaitGroup
		for range 8 {
			wg.Go(func() {
				r, _ := p.adapter().work(ctx, tx.ID(), credit(1, 1))
				tx.AddReceipt(r)
			})
		}
		wg.Wait()
		must(t, tx.Commit(ctx))
		must(t, free(db, 0, 108)())
	})
}

func TestAFailedPieceIsUndone(t *testing.T) {
	eachKind(t, func(t *testing.T, db *sqltest.Database) {
		p := at("b", "db", db)
		p.pool = 1
		tx := start(t, p).Node("a").Begin(t.Context())
		for range 2 { // as the first piece, and as a later one
			_, err := p.adapter().work(bounded(t), tx.ID(), credit(1, 7)+";"+credit(2, -101))
			expectError(t, err, "no_overdraft")
			tx.AddReceipt(p.do(t, tx, credit(0, 1)))
		}
		must(t, tx.Commit(bounded(t)))
		must(t, free(db, 102, 100, 100)())
	})
}

func TestWorkWithNoReceiptIsRolledBack(t *testing.T) {
	eachKind(t, func(t *testing.T, db *sqltest.Database) {
		p := at("b", "db", db)
		p.expiry = time.Hour
		origin := start(t, p).Node("a")

		// Its node hears nothing of the transaction.
		tx := origin.Begin(t.Context())
		p.do(t, tx, credit(0, 1))
		tx.Add("a", commit.NoOp, nil)
		must(t, tx.Commit(bounded(t)))
		proctest.Eventually(t, free(db, 100))

		// The transaction aborts, with and without the receipt.
		for _, added := range []bool{false, true} {
			tx = origin.Begin(t.Context())
			if r := p.do(t, tx, credit(0, 1)); added {
				tx.AddReceipt(r)
			}
			must(t, tx.Abort())
			proctest.Eventually(t, free(db, 100))
		}

		// It stands beside a payload.
		tx = origin.Begin(t.Context())
		p.do(t, tx, credit(0, 1))
		p.add(tx, credit(1, 1))
		must(t, tx.Commit(bounded(t)))
		proctest.Eventually(t, free(db, 100, 101))

		// It follows a piece that is added.
		tx = origin.Begin(t.Context())
		tx.AddReceipt(p.do(t, tx, credit(0, 1)))
		p.do(t, tx, credit(0, 10))
		p.do(t, tx, credit(2, 10))
		must(t, tx.Commit(bounded(t)))
		must(t, free(db, 101, 101, 100)())

		// It is under one, as when an answer is lost and the request is repeated.
		tx = origin.Begin(t.Context())
		p.do(t, tx, credit(0, 1))
		tx.AddReceipt(p.do(t, tx, credit(0, 1)))
		expectAbort(t, tx.Commit(bounded(t)), "piece 1 of the work was not added")
		proctest.Eventually(t, free(db, 101))
	})
}

// disconnect ends the server's side of every connection to a database.
func disconnect(t *testing.T, db *sqltest.Database) {
	db.SetMaxIdleConns(0)
	if db.Server.Kind == sqltest.Postgres {
		sqltest.Exec(t, db.Server.Admin, "SELECT pg_terminate_backend(pid) FROM pg_stat_activity WHERE usename = '"+db.User+"'")
		return
	}
	var ids string
	must(t, db.Server.Admin.QueryRow("SELECT GROUP_CONCAT(id) FROM information_schema.processlist WHERE user = ?", db.User).Scan(&ids))
	for id := range strings.SplitSeq(ids, ",") {
		_, _ = db.Server.Admin.Exec("KILL " + id) // it may have ended since
	}
}

func TestLostWorkVotesNo(t *testing.T) {
	eachKind(t, func(t *testing.T, db *sqltest.Database) {
		brief, lasting := at("b", "brief", db), at("b", "lasting", db)
		brief.expiry, brief.pool = 100*time.Millisecond, 1
		c := start(t, brief, lasting)
		for _, loss := range []struct {
			name  string
			place *place
			cause func()
		}{
			{"expiry", brief, func() {}},
			{"restart", lasting, func() { c.Restart("b") }},
			{"broken connection", lasting, func() { disconnect(t, db) }},
		} {
			for _, partly := range []bool{false, true} {
				tx := c.Node("a").Begin(t.Context())
				// A piece can itself meet the expiry, or a dead connection.
				piece := func(script string) {
					proctest.Eventually(t, func() error {
						r, err := loss.place.adapter().work(bounded(t), tx.ID(), script)
						if err == nil {
							tx.AddReceipt(r)
						}
						return err
					})
				}
				piece(credit(0, -1))
				loss.cause()
				proctest.Eventually(t, free(db, 100))
				if partly {
					piece(credit(1, 1))
				}
				if abort := expectAbort(t, tx.Commit(bounded(t)), ""); abort.Resource != loss.place.name || !abort.Temporary() {
					t.Errorf("%s: the resource did not vote a temporary No: %+v", loss.name, abort)
				}
				proctest.Eventually(t, free(db, 100, 100))
			}
		}
	})
}

func TestExpiryInterruptsAPiece(t *testing.T) {
	eachKind(t, func(t *testing.T, db *sqltest.Database) {
		p := at("a", "db", db)
		p.expiry = 300 * time.Millisecond
		tx := start(t, p).Node("a").Begin(t.Context())
		rival, err := db.Begin()
		must(t, err)
		defer rival.Rollback() //nolint:errcheck // it only holds a lock
		_, err = rival.Exec(credit(1, 1))
		must(t, err)
		_, err = p.adapter().work(bounded(t), tx.ID(), credit(0, 1)+";"+credit(1, 1))
		expectError(t, err, "expired")
		// The server has stopped waiting too, and let go of the other row.
		proctest.Eventually(t, free(db, 100))
	})
}

func TestAPanicFreesItsConnection(t *testing.T) {
	eachKind(t, func(t *testing.T, db *sqltest.Database) {
		p := at("a", "db", db)
		p.pool = 1
		node := start(t, p).Node("a")
		tx := node.Begin(t.Context())
		p.add(tx, credit(0, 1), "panic")
		expectAbort(t, tx.Commit(bounded(t)), "the script says so")

		tx = node.Begin(t.Context())
		tx.AddReceipt(p.do(t, tx, credit(0, 1)))
		func() {
			defer func() { expectError(t, fmt.Errorf("%v", recover()), "the script says so") }()
			p.do(t, tx, credit(1, 1), "panic")
		}()
		expectAbort(t, tx.Commit(bounded(t)), "lost")

		tx = node.Begin(t.Context())
		p.add(tx, credit(2, 1))
		must(t, tx.Commit(bounded(t)))
		must(t, free(db, 100, 100, 101)())
	})
}

func TestMisusedWork(t *testing.T) {
	eachKind(t, func(t *testing.T, db *sqltest.Database) {
		p := at("a", "db", db)
		tx := start(t, p).Node("a").Begin(t.Context())
		_, err := p.alone(t).work(t.Context(), tx.ID(), "SELECT 1")
		expectError(t, err, "give it to commit.Open first")
		_, err = p.adapter().work(t.Context(), commit.ID{}, "SELECT 1")
		expectError(t, err, "ID is not set")
		expectError(t, p.adapter().Prepare(t.Context(), commit.Branch{Key: "'; DROP TABLE accounts; --"}), "not the key of a branch")

		p.do(t, tx, credit(0, 1))
		for range 999 {
			_, err = p.adapter().work(t.Context(), tx.ID(), "SELECT 1")
			must(t, err)
		}
		_, err = p.adapter().work(t.Context(), tx.ID(), credit(0, 1))
		expectError(t, err, "limit of 1000 pieces")

		must(t, p.adapter().Close())
		proctest.Eventually(t, free(db, 100))
		_, err = p.adapter().work(t.Context(), tx.ID(), "SELECT 1")
		expectError(t, err, "closed")
	})
}
