package sqlbranch_test

import (
	"errors"
	"fmt"
	"testing"
	"time"

	"github.com/nbac/nbac/commit"
	"github.com/nbac/nbac/internal/testkit/proctest"
	"github.com/nbac/nbac/internal/testkit/sqltest"
)

// replica is a resource whose node the test plays. One that the test leaves
// alone is, to the server, a frozen process: silent, with its connections open.
type replica struct {
	*adapter
	*sqltest.Member
}

func newReplica(t *testing.T, s spec) replica {
	t.Helper()
	a := s.alone(t)
	return replica{a, sqltest.Bind(t, a)}
}

// hold does interactive work, and returns the branch that would redeem it.
func (r replica) hold(t *testing.T, script string) commit.Branch {
	t.Helper()
	b := r.Branch("")
	receipt, err := r.work(bounded(t), b.Tx, script)
	must(t, err)
	b.Payload = receipt.Payload
	return b
}

// eachRoute is eachKind, and once more through PgBouncer.
func eachRoute(t *testing.T, test func(t *testing.T, db *sqltest.Database, dsn string)) {
	eachKind(t, func(t *testing.T, db *sqltest.Database) { test(t, db, db.DSN) })
	t.Run("PgBouncer", func(t *testing.T) {
		t.Parallel()
		db := newAccounts(t, sqltest.Shared(t, sqltest.Postgres))
		test(t, db, sqltest.NewPooler(t, db, 8).DSN)
	})
}

func TestDisownEndsOnlyAMembersUnpreparedWork(t *testing.T) {
	eachRoute(t, func(t *testing.T, db *sqltest.Database, dsn string) {
		sqltest.Exec(t, db.DB, "INSERT INTO accounts VALUES (3, 100), (4, 100)")
		lost, sibling, ctx := newReplica(t, spec{dsn: dsn}), newReplica(t, spec{dsn: dsn}), bounded(t)
		_, err := lost.work(ctx, lost.Branch("").Tx, "nonsense") // a rollback must not lose the mark, nor a prepare
		expectError(t, err, "syntax")
		prepared := lost.hold(t, credit(2, 1))
		must(t, lost.Prepare(ctx, prepared))
		others := sibling.hold(t, credit(3, 1)) // behind the pooler, in the session that has just prepared
		idle := lost.hold(t, credit(0, 1))
		waiting := make(chan error, 1)
		go func() { waiting <- lost.Prepare(ctx, lost.Branch(credit(1, 1)+";"+credit(3, 1))) }()
		awaitWaiters(t, db, 1)
		proctest.Eventually(t, func() error {
			if free(db, 100)() == nil || locked(db, 1) != nil {
				return errors.New("the work holds no locks")
			}
			return nil
		})

		must(t, sibling.Disown(ctx, lost.Prefix))
		proctest.Eventually(t, free(db, 100, 100))
		must(t, errors.Join(locked(db, 2), locked(db, 3)))

		// The member was only frozen. What it lost votes No, and the rest goes on.
		sqltest.ExpectTemporary(t, <-waiting, "")
		sqltest.ExpectTemporary(t, lost.Prepare(ctx, idle), "")
		later := lost.hold(t, credit(4, 1))
		must(t, errors.Join(lost.Prepare(ctx, later), sibling.Prepare(ctx, others)))
		must(t, errors.Join(lost.Commit(ctx, later), lost.Commit(ctx, prepared), sibling.Commit(ctx, others), lost.Abort(ctx, idle)))
		must(t, free(db, 100, 100, 101, 101, 101)())

		for _, prefix := range []string{"", "nbac-", "nbac-1", "nbac-1-2-", "nbac-%-", "nbac-1'-"} {
			expectError(t, sibling.Disown(ctx, prefix), "not the start of a member's keys")
		}
	})
}

func locked(db *sqltest.Database, account int) error {
	if db.QueryRow(fmt.Sprintf("SELECT id FROM accounts WHERE id = %d FOR UPDATE NOWAIT", account)).Scan(new(int)) == nil {
		return fmt.Errorf("account %d is not locked", account)
	}
	return nil
}

func TestASiblingFinishesAFrozenMembersBranches(t *testing.T) {
	eachRoute(t, func(t *testing.T, db *sqltest.Database, dsn string) {
		frozen, sibling, ctx := newReplica(t, spec{dsn: dsn}), newReplica(t, spec{dsn: dsn}), bounded(t)
		for round, finish := range []func(commit.Resource, commit.Branch) error{
			func(r commit.Resource, b commit.Branch) error { return r.Abort(ctx, b) },
			func(r commit.Resource, b commit.Branch) error { return r.Commit(ctx, b) },
		} {
			for account, b := range []commit.Branch{frozen.Branch(credit(0, 1)), frozen.hold(t, credit(1, 1))} {
				must(t, frozen.Prepare(ctx, b))
				keys, err := sibling.Prepared(ctx)
				if err != nil || len(keys) != 1 {
					t.Fatalf("the sibling lists %q, %v", keys, err)
				}
				must(t, finish(sibling, commit.Branch{Tx: b.Tx, Key: keys[0]}))
				query := fmt.Sprintf("SELECT balance FROM accounts WHERE id = %d FOR UPDATE NOWAIT", account)
				if got := sqltest.Int(t, db.DB, query); got != 100+round {
					t.Fatalf("account %d has %d, want %d", account, got, 100+round)
				}
				must(t, finish(frozen, b))
			}
		}
		must(t, free(db, 101, 101)())
	})
}

// The proxy keeps the server's side open, and passes on neither a rollback nor a reset.
func TestTheServerEndsTheWorkOfAVanishedHost(t *testing.T) {
	eachKind(t, func(t *testing.T, db *sqltest.Database) {
		proxy := sqltest.NewProxy(t, db)
		r := newReplica(t, spec{dsn: proxy.DSN, expiry: time.Second})
		trap := proxy.Trap(pick(db, "rollback", "XA END"))
		r.hold(t, credit(0, 1)+";"+unkillable(db))
		trap.Await()
		proctest.Eventually(t, free(db, 100))
	})
}
