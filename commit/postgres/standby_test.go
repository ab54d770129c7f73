package postgres_test

import (
	"context"
	"errors"
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/hashicorp/go-hclog"
	"github.com/jackc/pgx/v5/pgxpool"

	"github.com/nbac/nbac/commit"
	"github.com/nbac/nbac/commit/postgres"
	"github.com/nbac/nbac/internal/testkit/proctest"
	"github.com/nbac/nbac/internal/testkit/sqltest"
)

func insert(k string) string { return fmt.Sprintf("INSERT INTO kv VALUES ('%s', '')", k) }

// cancelWaits ends every wait for the standby until a call returns, as an
// operator or a watchdog might. The server answers each with success and a warning.
func cancelWaits(t *testing.T, s *sqltest.Server, call func() error) error {
	t.Helper()
	done := make(chan error, 1)
	go func() { done <- call() }()
	for {
		sqltest.Exec(t, s.Admin, "SELECT pg_cancel_backend(pid) FROM pg_stat_activity WHERE wait_event = 'SyncRep'")
		select {
		case err := <-done:
			return err
		case <-time.After(10 * time.Millisecond):
		}
	}
}

// onePhaseOn returns a function that runs a statement and commits it in one phase.
func onePhaseOn(t *testing.T, r *postgres.Resource, statement string) func() error {
	node, err := commit.Open(commit.Config{
		Name: "a", Dir: t.TempDir(), Listen: "127.0.0.1:0", OnePhase: true, Logger: hclog.NewNullLogger(),
		Resources: map[string]commit.Resource{"db": r},
	})
	sqltest.Must(t, err)
	t.Cleanup(func() { _ = node.Close() })
	return func() error {
		return node.Run(t.Context(), func(ctx context.Context, _ *commit.Tx) error {
			_, err := r.SQL().ExecContext(ctx, statement)
			return err
		})
	}
}

func TestNothingCountsUntilTheSynchronousStandbyHasIt(t *testing.T) {
	t.Parallel()
	primary := sqltest.Start(t, sqltest.Postgres)
	db, ctx := primary.NewDatabase(t, schema), t.Context()
	standby := primary.Standby(t)
	sqltest.Exec(t, primary.Admin, "ALTER SYSTEM SET synchronous_standby_names = 'standby'", "SELECT pg_reload_conf()")
	proctest.Eventually(t, func() error {
		if sqltest.Int(t, primary.Admin, "SELECT count(*) FROM pg_stat_replication WHERE sync_state = 'sync'") != 1 {
			return errors.New("the standby is not synchronous yet")
		}
		return nil
	})
	pool, err := pgxpool.New(ctx, db.DSN)
	sqltest.Must(t, err)
	defer pool.Close()
	borrower, err := postgres.New(ctx, pool, postgres.Options{Apply: script})
	sqltest.Must(t, err)
	defer borrower.Close() //nolint:errcheck // it holds no work
	resources := map[string]*postgres.Resource{
		"plain": openWith(t, db.DSN, postgres.Options{}),
		"deaf":  openWith(t, db.DSN+"&client_min_messages=error", postgres.Options{}),
		"lent":  borrower,
	}
	branches := make(map[string]commit.Branch)
	for name, r := range resources {
		branches[name] = sqltest.Branch(insert(name))
		sqltest.Must(t, r.Prepare(ctx, branches[name]))
	}
	timed := sqltest.Branch(insert("timed"))
	sqltest.Must(t, borrower.Prepare(ctx, timed))
	// It has a database of its own, or its node would sweep the branches above.
	apart := openWith(t, primary.NewDatabase(t, schema).DSN+"&client_min_messages=error", postgres.Options{})
	inOnePhase := onePhaseOn(t, apart, "INSERT INTO kv VALUES (random(), '')")
	sqltest.Must(t, inOnePhase())
	standby.Kill()

	err = cancelWaits(t, primary, inOnePhase)
	sqltest.ExpectError(t, err, "synchronous standby")
	if !errors.Is(err, commit.ErrInDoubt) {
		t.Errorf("a COMMIT that the standby may lack gave %v, want doubt", err)
	}
	for name, r := range resources {
		for range 2 { // while it is listed, and once it is not
			sqltest.ExpectError(t, cancelWaits(t, primary, func() error { return r.Commit(ctx, branches[name]) }), "synchronous standby")
		}
		b := sqltest.Branch(insert(name + " too late"))
		sqltest.ExpectTemporary(t, cancelWaits(t, primary, func() error { return r.Prepare(ctx, b) }), "synchronous standby")
		sqltest.Must(t, cancelWaits(t, primary, func() error { return r.Abort(ctx, b) }))
	}
	// A call that runs out of time cancels its wait too. The next finds nothing listed.
	for _, r := range []*postgres.Resource{borrower, borrower, resources["plain"]} {
		brief, cancel := context.WithTimeout(ctx, 200*time.Millisecond)
		sqltest.ExpectError(t, r.Commit(brief, timed), "deadline exceeded")
		cancel()
		proctest.Eventually(t, primary.Lists(t, 0, timed.Key))
	}

	standby.Restart(t)
	for name, r := range resources {
		sqltest.Must(t, r.Commit(ctx, branches[name]))
	}
	sqltest.Must(t, borrower.Commit(ctx, timed))

	// The address now leads to the standby a moment before that is promoted.
	primary.Kill()
	proxy := sqltest.NewProxy(t, db.On(t, standby))
	r := openWith(t, proxy.DSN, postgres.Options{})
	sqltest.ExpectTemporary(t, r.Prepare(ctx, sqltest.Branch(insert("early"))), "25006")
	picky := openWith(t, proxy.DSN+"&target_session_attrs=read-write", postgres.Options{})
	sqltest.ExpectTemporary(t, picky.Prepare(ctx, sqltest.Branch(insert("early"))), "read only")
	sqltest.Exec(t, standby.Admin, "SELECT pg_promote()")
	if got := sqltest.Int(t, db.On(t, standby).DB, "SELECT count(*) FROM kv"); got != 4 {
		t.Errorf("the promoted standby has %d of 4 rows", got)
	}
}

func TestConnectionsLeaveAStandby(t *testing.T) {
	t.Parallel()
	primary := sqltest.Start(t, sqltest.Postgres, "--full_page_writes=off")
	db, ctx := primary.NewDatabase(t, schema), t.Context()
	proxy, b := sqltest.NewProxy(t, db), sqltest.Branch(insert("decided"))
	direct := openWith(t, db.DSN, postgres.Options{})
	proxy.Lead(primary.Standby(t))
	sqltest.Must(t, direct.Prepare(ctx, b))
	r := openWith(t, proxy.DSN, postgres.Options{})
	sqltest.ExpectError(t, r.Commit(ctx, b), "standby")
	sqltest.Must(t, errors.Join(r.Recover(ctx, nil), r.Pool().Ping(ctx))) // each pool has a connection there

	proxy.Lead(primary)
	sqltest.ExpectTemporary(t, r.Prepare(ctx, sqltest.Branch(insert("new"))), "read-only")
	proctest.Eventually(t, func() error { return r.Commit(ctx, b) })
	run(t, r, insert("new"))
	if got := sqltest.Int(t, db.DB, "SELECT count(*) FROM kv"); got != 2 {
		t.Errorf("%d of 2 rows are committed", got)
	}

	// The server is at hand for the warnings too.
	expectWarnings(t, db.DSN, "full_page_writes")
	primary.Restart(t)
	expectWarnings(t, db.DSN)
	primary.Restart(t, "--fsync=off", "--synchronous_standby_names=standby", "--synchronous_commit=local")
	expectWarnings(t, db.DSN, "fsync", "synchronous_commit")
}

func expectWarnings(t *testing.T, dsn string, settings ...string) {
	t.Helper()
	log := sqltest.Bind(t, openWith(t, dsn, postgres.Options{})).Log()
	for _, name := range settings {
		if !strings.Contains(log, "set "+name+" to on") {
			t.Errorf("no warning of %s in %q", name, log)
		}
	}
	if strings.Count(log, "\n") != len(settings) {
		t.Errorf("the log is %q, want %d warnings", log, len(settings))
	}
}
