package sqlbranch_test

import (
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/jackc/pgx/v5"

	"github.com/nbac/nbac/commit"
	"github.com/nbac/nbac/commit/internal/sqlbranch"
	"github.com/nbac/nbac/commit/mysql"
	"github.com/nbac/nbac/commit/postgres"
	"github.com/nbac/nbac/integration"
	"github.com/nbac/nbac/internal/testkit/fleet"
	"github.com/nbac/nbac/internal/testkit/proctest"
	"github.com/nbac/nbac/internal/testkit/sqltest"
)

// These tests run both adapters through their public faces. A payload, like a
// piece of work, is a script of statements between semicolons.

func TestMain(m *testing.M) {
	if plan := os.Getenv(planVariable); plan != "" {
		coordinate(plan)
	}
	fleet.Main(m)
}

var (
	must        = sqltest.Must
	expectError = sqltest.ExpectError
)

// eachKind runs a test on the shared server of each kind.
func eachKind(t *testing.T, test func(*testing.T, *sqltest.Database)) {
	sqltest.Each(t, sqltest.Kinds, func(t *testing.T, k *sqltest.Kind) { test(t, newAccounts(t, sqltest.Shared(t, k))) })
}

// bothKinds returns a database on the shared server of each dialect.
func bothKinds(t *testing.T) (pg, my *sqltest.Database) {
	t.Parallel()
	return newAccounts(t, sqltest.Shared(t, sqltest.Postgres)), newAccounts(t, sqltest.Shared(t, sqltest.MariaDB))
}

func otherKind(db *sqltest.Database) *sqltest.Kind {
	if db.Server.Kind == sqltest.Postgres {
		return sqltest.MariaDB
	}
	return sqltest.Postgres
}

// Accounts 0 to 2 start with 100 each.
var schema = []string{
	"CREATE TABLE accounts (id int PRIMARY KEY, balance int NOT NULL, CONSTRAINT no_overdraft CHECK (balance >= 0))",
	"INSERT INTO accounts VALUES (0, 100), (1, 100), (2, 100)",
}

func newAccounts(t *testing.T, s *sqltest.Server) *sqltest.Database {
	t.Helper()
	return s.NewDatabase(t, schema...)
}

func credit(account, amount int) string {
	return fmt.Sprintf("UPDATE accounts SET balance = balance + %d WHERE id = %d", amount, account)
}

// free is a check that the first accounts have these balances, and no locks.
func free(db *sqltest.Database, balances ...int) func() error {
	return func() error {
		for id, want := range balances {
			var got int
			err := db.QueryRow(fmt.Sprintf("SELECT balance FROM accounts WHERE id = %d FOR UPDATE NOWAIT", id)).Scan(&got)
			if err != nil || got != want {
				return fmt.Errorf("account %d in %s has %d, want %d (%w)", id, db.Server.Kind.Name, got, want, err)
			}
		}
		return nil
	}
}

// awaitWaiters waits until so many of a database's connections are in an UPDATE.
func awaitWaiters(t *testing.T, db *sqltest.Database, count int) {
	t.Helper()
	query := "SELECT COUNT(*) FROM information_schema.processlist WHERE db = DATABASE() AND info LIKE 'UPDATE%'"
	if db.Server.Kind == sqltest.Postgres {
		query = "SELECT count(*) FROM pg_stat_activity WHERE datname = current_database() AND wait_event_type = 'Lock'"
	}
	proctest.Eventually(t, func() error {
		if got := sqltest.Int(t, db.DB, query); got != count {
			return fmt.Errorf("%d statements wait, want %d", got, count)
		}
		return nil
	})
}

// adapter is a resource of either kind.
type adapter struct {
	sqlbranch.Face
	io.Closer
	work func(ctx context.Context, id commit.ID, script string) (commit.Receipt, error)
}

// spec says how to open an adapter.
type spec struct {
	dsn    string
	pool   int // 0 for 8
	expiry time.Duration
}

func runScript(script string, exec func(statement string) error) error {
	for statement := range strings.SplitSeq(script, ";") {
		if statement == "panic" {
			panic("the script says so")
		}
		if err := exec(statement); err != nil {
			return err
		}
	}
	return nil
}

func (s spec) open() (*adapter, error) {
	if s.pool == 0 {
		s.pool = 8
	}
	if strings.HasPrefix(s.dsn, "postgres:") {
		return s.openPostgres()
	}
	return s.openMySQL()
}

func (s spec) openPostgres() (*adapter, error) {
	apply := func(ctx context.Context, tx pgx.Tx, b commit.Branch) error {
		return runScript(string(b.Payload), func(statement string) error {
			_, err := tx.Exec(ctx, statement)
			return err
		})
	}
	r, err := postgres.Open(context.Background(), fmt.Sprint(s.dsn, "&pool_max_conns=", s.pool), postgres.Options{Apply: apply, Expiry: s.expiry})
	return &adapter{r, r, func(ctx context.Context, id commit.ID, script string) (commit.Receipt, error) {
		return r.Work(ctx, id, func(ctx context.Context, tx pgx.Tx) error {
			return apply(ctx, tx, commit.Branch{Payload: []byte(script)})
		})
	}}, err
}

func (s spec) openMySQL() (*adapter, error) {
	run := func(ctx context.Context, tx *mysql.Tx, script string) error {
		return runScript(script, func(statement string) error {
			_, err := tx.ExecContext(ctx, statement)
			return err
		})
	}
	r, err := mysql.Open(context.Background(), s.dsn, mysql.Options{
		Apply:  func(ctx context.Context, tx *mysql.Tx, b commit.Branch) error { return run(ctx, tx, string(b.Payload)) },
		Expiry: s.expiry,
	})
	if err != nil {
		return nil, err
	}
	r.DB().SetMaxOpenConns(s.pool)
	return &adapter{r, r, func(ctx context.Context, id commit.ID, script string) (commit.Receipt, error) {
		return r.Work(ctx, id, func(ctx context.Context, tx *mysql.Tx) error { return run(ctx, tx, script) })
	}}, nil
}

// alone opens an adapter for a test that plays the node.
func (s spec) alone(t *testing.T) *adapter {
	t.Helper()
	a, err := s.open()
	must(t, err)
	t.Cleanup(func() { _ = a.Close() })
	return a
}

// stall is a place where calls wait while it is shut.
type stall struct {
	mu   sync.Mutex
	shut chan struct{}
}

func (s *stall) close() (open func()) {
	s.mu.Lock()
	defer s.mu.Unlock()
	shut := make(chan struct{})
	s.shut = shut
	return sync.OnceFunc(func() { close(shut) })
}

func (s *stall) pass(ctx context.Context) error {
	s.mu.Lock()
	shut := s.shut
	s.mu.Unlock()
	if shut == nil {
		return nil
	}
	select {
	case <-shut:
		return nil
	case <-ctx.Done():
		return ctx.Err()
	}
}

// stalled is an adapter whose votes and commits a test can hold back.
type stalled struct {
	*adapter
	place *place
}

func (s stalled) Prepared(ctx context.Context) ([]string, error) {
	defer s.place.sweeps.Add(1)
	return s.adapter.Prepared(ctx)
}

func (s stalled) Prepare(ctx context.Context, b commit.Branch) error {
	if err := s.adapter.Prepare(ctx, b); err != nil {
		return err
	}
	return s.place.afterPrepare.pass(ctx)
}

func (s stalled) Commit(ctx context.Context, b commit.Branch) error {
	if err := s.place.beforeCommit.pass(ctx); err != nil {
		return err
	}
	return s.adapter.Commit(ctx, b)
}

// place is a resource of a node, across the node's restarts.
type place struct {
	node, name string
	spec
	afterPrepare, beforeCommit stall
	sweeps                     atomic.Int64

	mu      sync.Mutex
	current *adapter
}

func at(node, name string, db *sqltest.Database) *place {
	return &place{node: node, name: name, spec: spec{dsn: db.DSN}}
}

func (p *place) adapter() *adapter {
	p.mu.Lock()
	defer p.mu.Unlock()
	return p.current
}

func (p *place) add(tx *commit.Tx, script ...string) {
	tx.Add(p.node, p.name, []byte(strings.Join(script, ";")))
}

// do runs a piece of work that has to succeed.
func (p *place) do(t *testing.T, tx *commit.Tx, script ...string) commit.Receipt {
	t.Helper()
	r, err := p.adapter().work(bounded(t), tx.ID(), strings.Join(script, ";"))
	must(t, err)
	return r
}

// options are those of a cluster of a, b and c.
func options(places ...*place) integration.Options {
	return integration.Options{
		Resources: func(node, _ string) (map[string]commit.Resource, error) {
			resources := make(map[string]commit.Resource)
			for _, p := range places {
				if p.node != node {
					continue
				}
				a, err := p.open()
				if err != nil {
					return nil, err
				}
				p.mu.Lock()
				p.current, resources[p.name] = a, stalled{a, p}
				p.mu.Unlock()
			}
			return resources, nil
		},
		Configure: func(cfg *commit.Config) { cfg.SweepInterval, cfg.VoteTimeout = 100*time.Millisecond, patience },
	}
}

func start(t *testing.T, places ...*place) *integration.Cluster {
	t.Helper()
	c := integration.Start(t, options(places...))
	c.Settle()
	return c
}

const patience = 30 * time.Second

func bounded(t *testing.T) context.Context {
	ctx, cancel := context.WithTimeout(t.Context(), patience)
	t.Cleanup(cancel)
	return ctx
}

// submit commits in the background.
func submit(t *testing.T, tx *commit.Tx) <-chan error {
	done, ctx := make(chan error, 1), bounded(t)
	go func() { done <- tx.Commit(ctx) }()
	return done
}

// mark is the part of a key that names a transaction.
func mark(id commit.ID) string {
	var boot, seq uint64
	_, _ = fmt.Sscanf(id.String(), "%x-%d", &boot, &seq)
	return fmt.Sprintf("-%x-%x-", boot, seq)
}

func expectAbort(t *testing.T, err error, text string) commit.AbortError {
	t.Helper()
	var abort *commit.AbortError
	if !errors.As(err, &abort) || !strings.Contains(err.Error(), text) {
		t.Fatalf("got %v, want an abort with %q", err, text)
	}
	return *abort
}
