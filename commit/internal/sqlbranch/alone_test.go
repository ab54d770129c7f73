package sqlbranch_test

import (
	"context"
	"database/sql"
	"errors"
	"fmt"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/hashicorp/go-hclog"

	"github.com/nbac/nbac/commit"
	"github.com/nbac/nbac/internal/testkit/proctest"
	"github.com/nbac/nbac/internal/testkit/sqltest"
)

// sole is a node under Config.OnePhase, whose database is behind a proxy. It has no
// witness and may not block, so it can commit in no other way.
type sole struct {
	*testing.T
	db     *sqltest.Database
	proxy  *sqltest.Proxy
	config commit.Config
	node   *commit.Node
	sql    *sql.DB

	tries atomic.Int64
	id    atomic.Pointer[commit.ID] // That of the latest try.

	mu    sync.Mutex
	hooks []string // Those that have run.
}

func newSole(t *testing.T, db *sqltest.Database, configure func(*commit.Config)) *sole {
	s := &sole{T: t, db: db, proxy: sqltest.NewProxy(t, db)}
	resource := spec{dsn: s.proxy.DSN}.alone(t).Face
	s.sql = resource.(interface{ SQL() *sql.DB }).SQL()
	s.config = commit.Config{
		Name: "sole", Dir: t.TempDir(), Listen: "127.0.0.1:0", OnePhase: true, Logger: hclog.NewNullLogger(),
		Resources: map[string]commit.Resource{"db": resource},
	}
	if configure != nil {
		configure(&s.config)
	}
	s.node = openNode(t, s.config)
	return s
}

func openNode(t *testing.T, config commit.Config) *commit.Node {
	node, err := commit.Open(config)
	must(t, err)
	t.Cleanup(func() { _ = node.Close() })
	return node
}

// run credits account 0, adds a hook for each outcome, and then calls a function unless that is nil.
func (s *sole) run(ctx context.Context, then func(context.Context, *commit.Tx) error, options ...commit.TxOption) error {
	s.tries.Store(0)
	hook := func(name string) func(context.Context) {
		return func(context.Context) {
			s.mu.Lock()
			defer s.mu.Unlock()
			s.hooks = append(s.hooks, name)
		}
	}
	return s.node.Run(ctx, func(ctx context.Context, tx *commit.Tx) error {
		id := tx.ID()
		s.id.Store(&id)
		s.tries.Add(1)
		commit.AfterCommit(ctx, hook("commit"))
		commit.AfterAbort(ctx, hook("abort"))
		_, err := s.sql.ExecContext(ctx, credit(0, 1))
		if err != nil || then == nil {
			return err
		}
		return then(ctx, tx)
	}, options...)
}

// runToCommit returns once the proxy holds back the COMMIT of a new transaction.
func (s *sole) runToCommit(ctx context.Context, options ...commit.TxOption) (trap *sqltest.Trap, result <-chan error) {
	trap = s.proxy.Trap("COMMIT")
	done := make(chan error, 1)
	go func() { done <- s.run(ctx, nil, options...) }()
	trap.Await()
	return trap, done
}

func (s *sole) expectOutcome(at *commit.Node, want commit.Outcome) {
	s.Helper()
	proctest.Eventually(s, func() error {
		got, err := at.Outcome(bounded(s.T), *s.id.Load())
		if got == commit.Aborted && want != commit.Aborted {
			s.Fatal("the transaction is said to have aborted")
		}
		if got != want {
			return fmt.Errorf("the outcome is %v, want %v (%w)", got, want, err)
		}
		return nil
	})
}

// expectEnd drains the node, which nothing may hold up, and looks at what has been done.
func (s *sole) expectEnd(balance int, hooks string) {
	s.Helper()
	must(s, s.node.Drain(bounded(s.T)))
	proctest.Eventually(s, free(s.db, balance))
	s.mu.Lock()
	defer s.mu.Unlock()
	if got := strings.Join(s.hooks, " "); got != hooks {
		s.Errorf("the hooks %q have run, want %q", got, hooks)
	}
}

func (s *sole) expectDoubt(err error) {
	s.Helper()
	mistaken := errors.Is(err, commit.ErrAborted) || commit.IsTemporary(err)
	if !errors.Is(err, commit.ErrInDoubt) || mistaken || s.tries.Load() != 1 {
		s.Fatalf("got %v after %d tries, want doubt after one", err, s.tries.Load())
	}
}

func TestOnePhaseNeedsNoWitness(t *testing.T) {
	eachKind(t, func(t *testing.T, db *sqltest.Database) {
		s := newSole(t, db, nil)
		must(t, s.run(bounded(t), nil))
		must(t, free(db, 101)())
		s.expectOutcome(s.node, commit.Committed)
		s.expectEnd(101, "commit")
	})
}

// wrapper is a user's resource around a SQL one.
type wrapper struct{ commit.Holder }

func TestOnePhaseIsOnlyForOneSQLResource(t *testing.T) {
	eachKind(t, func(t *testing.T, db *sqltest.Database) {
		expectTwoPhases := func(s *sole, then func(context.Context, *commit.Tx) error) {
			t.Helper()
			abort := expectAbort(t, s.run(bounded(t), then, commit.WithVoteTimeout(time.Millisecond)), "")
			if abort.Cause != commit.CauseNoWitness {
				t.Errorf("got %v, want a lack of witnesses", &abort)
			}
			proctest.Eventually(t, free(db, 100))
		}
		second := spec{dsn: db.DSN}.alone(t)
		s := newSole(t, db, func(c *commit.Config) { c.Resources["second"] = second.Face })
		expectTwoPhases(s, func(ctx context.Context, tx *commit.Tx) error {
			receipt, err := second.work(ctx, tx.ID(), credit(1, 1))
			tx.AddReceipt(receipt)
			return err
		})
		expectTwoPhases(s, func(_ context.Context, tx *commit.Tx) error {
			tx.Add("sole", "db", []byte(credit(1, 1)))
			return nil
		})
		expectTwoPhases(newSole(t, db, func(c *commit.Config) { c.OnePhase = false }), nil)
		expectTwoPhases(newSole(t, db, func(c *commit.Config) { c.Resources["db"] = wrapper{c.Resources["db"].(commit.Holder)} }), nil)
	})
}

func TestOnePhaseIsInDoubtWithoutAnAnswer(t *testing.T) {
	eachKind(t, func(t *testing.T, db *sqltest.Database) {
		s := newSole(t, db, nil)
		ctx, cancel := context.WithCancel(bounded(t))
		trap, result := s.runToCommit(ctx)
		cancel()
		s.expectDoubt(<-result)
		s.expectOutcome(s.node, commit.Unknown)
		trap.Close()
		proctest.Eventually(t, free(db, 100))

		trap, result = s.runToCommit(bounded(t))
		trap.LoseAnswer()
		s.expectDoubt(<-result)
		s.expectOutcome(s.node, commit.Unknown)
		s.expectEnd(101, "")
	})
}

func TestOnePhaseRecordsNoAbortOnceCommitIsSent(t *testing.T) {
	eachKind(t, func(t *testing.T, db *sqltest.Database) {
		const expiry = time.Second
		s := newSole(t, db, nil)
		trap, result := s.runToCommit(bounded(t), commit.WithExpiry(expiry))
		draining, cancel := context.WithTimeout(t.Context(), expiry)
		defer cancel()
		sqltest.ExpectError(t, s.node.Drain(draining), "has not drained")
		s.expectOutcome(s.node, commit.Pending)
		trap.Resume()
		must(t, <-result)
		s.expectOutcome(s.node, commit.Committed)
		s.expectEnd(101, "commit")
	})
}

func TestOnePhaseOutlivesItsNode(t *testing.T) {
	eachKind(t, func(t *testing.T, db *sqltest.Database) {
		s := newSole(t, db, nil)
		trap, result := s.runToCommit(bounded(t))
		must(t, s.node.Close())
		s.expectDoubt(<-result)
		s.node = openNode(t, s.config)
		s.expectOutcome(s.node, commit.Unknown)
		trap.Close()
		s.expectEnd(100, "")
	})
}

func TestWitnessesHearOfOnePhase(t *testing.T) {
	t.Parallel()
	db := newAccounts(t, sqltest.Shared(t, sqltest.Postgres))
	secret := []byte(t.TempDir())
	witness := openNode(t, commit.Config{Name: "witness", Dir: t.TempDir(), Listen: "127.0.0.1:0", Secret: secret, Logger: hclog.NewNullLogger()})
	s := newSole(t, db, func(c *commit.Config) {
		c.Stateless = true
		c.Dir = ""
		c.Peers = []string{witness.Addr()}
		c.Secret = secret
	})
	proctest.Eventually(t, func() error {
		if !slices.ContainsFunc(s.node.Status().Members, func(m commit.Member) bool { return m.Name == "witness" }) {
			return errors.New("the witness has not been met")
		}
		return nil
	})
	must(t, s.run(bounded(t), nil))
	s.expectEnd(101, "commit")
	s.expectOutcome(witness, commit.Committed)
}

func TestOnePhaseOnPostgres(t *testing.T) {
	t.Parallel()
	db := newAccounts(t, sqltest.Shared(t, sqltest.Postgres))
	sqltest.Exec(t, db.DB, "CREATE TABLE at_commit (statement text)",
		"CREATE FUNCTION run() RETURNS trigger LANGUAGE plpgsql AS 'BEGIN EXECUTE NEW.statement; RETURN NULL; END'",
		"CREATE CONSTRAINT TRIGGER run AFTER INSERT ON at_commit INITIALLY DEFERRED FOR EACH ROW EXECUTE FUNCTION run()")
	s := newSole(t, db, nil)
	// atCommit has the COMMIT of the first try run a statement.
	atCommit := func(statement string) error {
		return s.run(bounded(t), func(ctx context.Context, _ *commit.Tx) (err error) {
			if s.tries.Load() == 1 {
				_, err = s.sql.ExecContext(ctx, "INSERT INTO at_commit VALUES ($1)", statement)
			}
			return err
		})
	}

	abort := expectAbort(t, atCommit("SELECT 1/0"), "division by zero")
	if abort.Cause != commit.CauseRefused || abort.Resource != "db" || s.tries.Load() != 1 {
		t.Errorf("got %+v after %d tries, want a refusal by db after one", abort, s.tries.Load())
	}
	s.expectOutcome(s.node, commit.Aborted)

	s.expectDoubt(atCommit("SELECT pg_terminate_backend(pg_backend_pid()), pg_sleep(30)"))
	s.expectOutcome(s.node, commit.Unknown)

	must(t, atCommit("DO 'BEGIN RAISE serialization_failure; END'"))
	if s.tries.Load() != 2 {
		t.Errorf("a serialization failure took %d tries, want 2", s.tries.Load())
	}
	must(t, atCommit("NOTIFY somebody"))
	must(t, s.node.Drain(bounded(t)))
	must(t, free(db, 102)())
}
