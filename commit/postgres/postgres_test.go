package postgres_test

import (
	"context"
	"errors"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgxpool"

	"github.com/nbac/nbac/commit"
	"github.com/nbac/nbac/commit/postgres"
	"github.com/nbac/nbac/integration"
	"github.com/nbac/nbac/internal/testkit/fleet"
	"github.com/nbac/nbac/internal/testkit/proctest"
	"github.com/nbac/nbac/internal/testkit/sqltest"
)

func TestMain(m *testing.M) {
	defer proctest.Workshop()()
	fleet.Main(m)
}

const schema = "CREATE TABLE kv (k text PRIMARY KEY, v text)"

func put(ctx context.Context, tx pgx.Tx, k, v string) error {
	_, err := tx.Exec(ctx, "INSERT INTO kv VALUES ($1, $2) ON CONFLICT (k) DO UPDATE SET v = $2", k, v)
	return err
}

func TestConformance(t *testing.T) {
	t.Parallel()
	db := sqltest.Shared(t, sqltest.Postgres).NewDatabase(t, schema)
	for way, write := range map[string]func(context.Context, *postgres.Resource, commit.ID, string, string) ([]byte, error){
		"by payload": func(_ context.Context, _ *postgres.Resource, _ commit.ID, k, v string) ([]byte, error) {
			return []byte(k + "=" + v), nil
		},
		"interactively": func(ctx context.Context, r *postgres.Resource, id commit.ID, k, v string) ([]byte, error) {
			receipt, err := r.Work(ctx, id, func(ctx context.Context, tx pgx.Tx) error { return put(ctx, tx, k, v) })
			return receipt.Payload, err
		},
	} {
		t.Run(way, func(t *testing.T) {
			t.Parallel()
			err := integration.Conformance(integration.Subject[*postgres.Resource]{
				Stateless: true,
				Open: func(string) (*postgres.Resource, error) {
					return postgres.Open(t.Context(), db.DSN, postgres.Options{Apply: func(ctx context.Context, tx pgx.Tx, b commit.Branch) error {
						k, v, _ := strings.Cut(string(b.Payload), "=")
						return put(ctx, tx, k, v)
					}})
				},
				Write: write,
				Read: func(ctx context.Context, r *postgres.Resource, k string) (v string, err error) {
					err = r.Pool().QueryRow(ctx, "SELECT coalesce(max(v), '') FROM kv WHERE k = $1", k).Scan(&v)
					return v, err
				},
			})
			if err != nil {
				t.Error(err)
			}
		})
	}
}

func open(t *testing.T, dsn string, work func(context.Context, pgx.Tx) error) *postgres.Resource {
	t.Helper()
	r, err := postgres.Open(t.Context(), dsn, postgres.Options{Apply: func(ctx context.Context, tx pgx.Tx, _ commit.Branch) error {
		return work(ctx, tx)
	}})
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { _ = r.Close() })
	return r
}

func TestUnsoundWorkVotesNo(t *testing.T) {
	t.Parallel()
	db := sqltest.Shared(t, sqltest.Postgres).NewDatabase(t, schema, "CREATE TABLE once (n int UNIQUE DEFERRABLE INITIALLY DEFERRED)")
	exec := func(statement string) func(context.Context, pgx.Tx) error {
		return func(ctx context.Context, tx pgx.Tx) error {
			_, _ = tx.Exec(ctx, statement)
			return nil
		}
	}
	for _, c := range []struct {
		name, want string
		work       func(context.Context, pgx.Tx) error
	}{
		{"a swallowed error", "its error was ignored", exec("SELECT 1/0")},
		{"ROLLBACK", "must not end", exec("ROLLBACK")},
		{"Commit", "must not end", func(ctx context.Context, tx pgx.Tx) error { return tx.Commit(ctx) }},
		{"a deferred constraint", "SQLSTATE 23505", exec("INSERT INTO once VALUES (1), (1)")},
		{"COMMIT AND CHAIN", "must not end", exec("COMMIT AND CHAIN")},
		{"a COMMIT behind a backslash", "must not end", func(ctx context.Context, tx pgx.Tx) error {
			_, _ = tx.Exec(ctx, "SET LOCAL standard_conforming_strings = off")
			return exec(`SELECT '\''; COMMIT; BEGIN; --'`)(ctx, tx)
		}},
		{"a COMMIT in a savepoint", "must not end", func(ctx context.Context, tx pgx.Tx) error {
			return pgx.BeginFunc(ctx, tx, func(tx pgx.Tx) error { return exec("COMMIT; BEGIN")(ctx, tx) })
		}},
		{"a COMMIT on pgx's connection", "must not end", func(ctx context.Context, tx pgx.Tx) error {
			_, _ = tx.Conn().Exec(ctx, "COMMIT AND CHAIN")
			return nil
		}},
		{"a ROLLBACK on pgx's connection", "must not end", func(ctx context.Context, tx pgx.Tx) error {
			_, _ = tx.Conn().Exec(ctx, "ROLLBACK; BEGIN")
			return put(ctx, tx, "later", "v")
		}},
		{"NOTIFY in a routine", "send it as a statement of its own", exec("DO 'BEGIN NOTIFY somebody; END'")},
		{"a NOTIFY that is too long", "too long", exec("SELECT pg_notify('a', repeat('x', 8000))")},
		{"open rows", "left rows", func(ctx context.Context, tx pgx.Tx) error {
			_, err := tx.Query(ctx, "SELECT generate_series(1, 3)")
			return err
		}},
	} {
		t.Run(c.name, func(t *testing.T) {
			r, b := open(t, db.DSN, func(ctx context.Context, tx pgx.Tx) error {
				return errors.Join(put(ctx, tx, "k", "v"), c.work(ctx, tx))
			}), sqltest.Branch("")
			sqltest.ExpectError(t, r.Prepare(t.Context(), b), c.want)
			if left := db.Server.Prepared(t, b.Key); len(left) > 0 || sqltest.Int(t, db.DB, "SELECT count(*) FROM kv") > 0 {
				t.Errorf("the work was kept, or is prepared as %q", left)
			}
		})
	}
}

// spoiler fails a transaction behind the adapter's back, just before it is prepared.
type spoiler struct{}

func (spoiler) TraceQueryEnd(context.Context, *pgx.Conn, pgx.TraceQueryEndData) {}

func (spoiler) TraceQueryStart(ctx context.Context, conn *pgx.Conn, q pgx.TraceQueryStartData) context.Context {
	if strings.HasPrefix(q.SQL, "PREPARE TRANSACTION") {
		_ = conn.PgConn().Exec(ctx, "SELECT 1/0").Close()
	}
	return ctx
}

func TestTheTagRollbackIsNo(t *testing.T) {
	t.Parallel()
	db := sqltest.Shared(t, sqltest.Postgres).NewDatabase(t)
	cfg, err := pgxpool.ParseConfig(db.DSN)
	sqltest.Must(t, err)
	cfg.ConnConfig.Tracer = spoiler{}
	pool, err := pgxpool.NewWithConfig(t.Context(), cfg)
	sqltest.Must(t, err)
	defer pool.Close()
	r, err := postgres.New(t.Context(), pool, postgres.Options{Apply: func(ctx context.Context, tx pgx.Tx, _ commit.Branch) error {
		_, err := tx.Exec(ctx, "SELECT 1")
		return err
	}})
	sqltest.Must(t, err)
	if err := r.Prepare(t.Context(), sqltest.Branch("")); !errors.Is(err, pgx.ErrTxCommitRollback) {
		t.Errorf("the vote is %v", err)
	}
	sqltest.Must(t, r.Close())
	sqltest.Must(t, pool.Ping(t.Context())) // it is still the caller's
}

func TestWorkUnderAnotherRoleIsFinished(t *testing.T) {
	t.Parallel()
	db := sqltest.Shared(t, sqltest.Postgres).NewDatabase(t, schema, "GRANT ALL ON kv TO PUBLIC")
	tenant := db.User + "_tenant"
	sqltest.Exec(t, db.Server.Admin, "CREATE ROLE "+tenant, "GRANT "+tenant+" TO "+db.User)
	r, b := open(t, db.DSN, func(ctx context.Context, tx pgx.Tx) error {
		_, err := tx.Exec(ctx, "SET LOCAL ROLE "+tenant+"; INSERT INTO kv VALUES ('by', current_user)")
		return err
	}), sqltest.Branch("")
	sqltest.Must(t, r.Prepare(t.Context(), b))
	sqltest.Must(t, r.Commit(t.Context(), b))
	if sqltest.Int(t, db.DB, "SELECT count(*) FROM kv WHERE v = '"+tenant+"'") != 1 {
		t.Error("the row is missing")
	}
}

func TestUnfitServers(t *testing.T) {
	t.Parallel()
	const off = "--max_prepared_transactions=0"
	s := sqltest.Start(t, sqltest.Postgres, off)
	db := s.NewDatabase(t)
	_, err := postgres.Open(t.Context(), db.DSN, postgres.Options{})
	sqltest.ExpectError(t, err, "max_prepared_transactions is 0")
	_, err = postgres.Open(t.Context(), strings.Replace(db.DSN, "@", "wrong@", 1), postgres.Options{})
	sqltest.ExpectError(t, err, "password authentication failed")
	_, err = postgres.Open(t.Context(), db.DSN, postgres.Options{Expiry: -1})
	sqltest.ExpectError(t, err, "Expiry is negative")

	// One that is down at first is refused when it comes up.
	s.Kill()
	r := open(t, db.DSN, nil)
	s.Restart(t, off)
	sqltest.ExpectError(t, r.Recover(t.Context(), nil), "max_prepared_transactions is 0")

	// A standby's list says nothing of the primary's.
	sqltest.Must(t, os.WriteFile(filepath.Join(s.DataDir(), "standby.signal"), nil, 0o666))
	sqltest.Must(t, os.Chmod(filepath.Join(s.DataDir(), "standby.signal"), 0o666))
	s.Restart(t)
	sqltest.ExpectError(t, open(t, db.DSN, nil).Commit(t.Context(), sqltest.Branch("")), "standby")
}

// The examples need a server, so they are run from here.
func TestExamples(t *testing.T) {
	db := sqltest.Shared(t, sqltest.Postgres).NewDatabase(t, "CREATE TABLE orders (item text)")
	t.Setenv("ORDERS_DSN", db.DSN)
	t.Setenv("LOG_DIR", t.TempDir())
	Example()
	ExampleResource_Work()
	if got := sqltest.Int(t, db.DB, "SELECT count(*) FROM orders WHERE item IN ('teapot', 'kettle')"); got != 2 {
		t.Errorf("%d orders are committed, want 2", got)
	}
}
