package postgres_test

import (
	"context"
	"errors"
	"fmt"
	"net"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/hashicorp/go-hclog"
	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgconn"
	"github.com/jackc/pgx/v5/pgxpool"

	"github.com/nbac/nbac/commit"
	"github.com/nbac/nbac/commit/postgres"
	"github.com/nbac/nbac/internal/testkit/sqltest"
)

// tapped is a node with one connection for work, whose requests are recorded.
type tapped struct {
	*postgres.Resource
	node *commit.Node

	mu   sync.Mutex
	sent []string
}

type tap struct {
	net.Conn
	into *tapped
}

func (c tap) Write(p []byte) (int, error) {
	c.into.mu.Lock()
	c.into.sent = append(c.into.sent, string(p))
	c.into.mu.Unlock()
	return c.Conn.Write(p)
}

func newTapped(t *testing.T, dsn string, o postgres.Options) *tapped {
	s := new(tapped)
	cfg, err := pgxpool.ParseConfig(dsn + "&pool_max_conns=1")
	sqltest.Must(t, err)
	cfg.ShouldPing = func(context.Context, pgxpool.ShouldPingParams) bool { return false }
	cfg.ConnConfig.AfterNetConnect = func(_ context.Context, _ *pgconn.Config, c net.Conn) (net.Conn, error) { return tap{c, s}, nil }
	pool, err := pgxpool.NewWithConfig(t.Context(), cfg)
	sqltest.Must(t, err)
	t.Cleanup(pool.Close)
	o.FinishDSN = dsn
	s.Resource, err = postgres.New(t.Context(), pool, o)
	sqltest.Must(t, err)
	t.Cleanup(func() { _ = s.Close() })
	s.node, err = commit.Open(commit.Config{
		Name: "a", Dir: t.TempDir(), Listen: "127.0.0.1:0", AllowBlocking: true, Profile: commit.WAN, Logger: hclog.NewNullLogger(),
		Resources: map[string]commit.Resource{"db": s.Resource},
	})
	sqltest.Must(t, err)
	t.Cleanup(func() { _ = s.node.Close() })
	return s
}

// run makes one try, and returns the requests that it took.
func (s *tapped) run(t *testing.T, f func(context.Context) error) ([]string, error) {
	s.mu.Lock()
	s.sent = nil
	s.mu.Unlock()
	ctx, cancel := context.WithTimeout(t.Context(), 30*time.Second)
	defer cancel()
	err := s.node.Run(ctx, func(ctx context.Context, _ *commit.Tx) error { return f(ctx) }, commit.WithTries(1))
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.sent, err
}

func (s *tapped) exec(t *testing.T, query string, args ...any) ([]string, error) {
	return s.run(t, func(ctx context.Context) error {
		_, err := s.SQL().ExecContext(ctx, query, args...)
		return err
	})
}

func TestBeginGoesWithTheFirstStatement(t *testing.T) {
	t.Parallel()
	db := sqltest.Shared(t, sqltest.Postgres).NewDatabase(t)
	for _, mode := range []string{"cache_statement", "cache_describe", "exec", "simple_protocol"} {
		t.Run(mode, func(t *testing.T) {
			sqltest.Exec(t, db.DB, "DROP TABLE IF EXISTS kv", schema)
			s := newTapped(t, db.DSN+"&default_query_exec_mode="+mode, postgres.Options{Isolation: pgx.RepeatableRead, LockTimeout: 50 * time.Millisecond})
			const insert = "INSERT INTO kv VALUES ($1, current_setting('transaction_isolation') || current_setting('lock_timeout'))"
			must := func(sent []string, err error) []string { t.Helper(); sqltest.Must(t, err); return sent }
			must(s.exec(t, insert, "a"))
			must(s.exec(t, insert, "b"))
			if sent := must(s.exec(t, insert, "c")); len(sent) != 2 {
				t.Errorf("a statement and its PREPARE took the requests %q", sent)
			}

			_, err := s.run(t, func(ctx context.Context) error {
				tag, err := s.Pgx().Exec(ctx, insert, "undone")
				return errors.Join(err, errors.New(tag.String()))
			})
			sqltest.ExpectError(t, err, "INSERT 0 1")
			_, err = s.exec(t, insert, "a")
			if server := new(pgconn.PgError); !errors.As(err, &server) || server.Code != "23505" {
				t.Errorf("a duplicate gave %v", err)
			}
			must(s.exec(t, insert, "d"))
			_, err = s.exec(t, insert, make(chan int))
			sqltest.ExpectError(t, err, "chan")

			// A connection that died while it was idle costs no try.
			must(s.exec(t, insert, "e"))
			var pid int
			sqltest.Must(t, s.SQL().QueryRow("SELECT pg_backend_pid()").Scan(&pid))
			sqltest.Exec(t, db.DB, fmt.Sprintf("SELECT pg_terminate_backend(%d, 30000)", pid))
			must(s.exec(t, insert, "f"))

			// The limit on a lock wait holds for a statement that pgx knows, and for a new one.
			holder, err := db.Begin()
			sqltest.Must(t, err)
			_, err = holder.Exec("LOCK TABLE kv")
			sqltest.Must(t, err)
			for _, query := range []string{insert, "DELETE FROM kv WHERE k = $1"} {
				_, err = s.exec(t, query, "g")
				sqltest.ExpectError(t, err, "lock timeout")
			}
			sqltest.Must(t, holder.Rollback())

			var got string
			sqltest.Must(t, db.QueryRow("SELECT string_agg(k, '' ORDER BY k) || ' ' || string_agg(DISTINCT v, ',') FROM kv").Scan(&got))
			if want := "abcdef repeatable read50ms"; got != want {
				t.Errorf("the table holds %q, want %q", got, want)
			}
		})
	}
}

func TestOnlyPlainReadsGoUnprepared(t *testing.T) {
	t.Parallel()
	db := sqltest.Shared(t, sqltest.Postgres).NewDatabase(t, schema, "INSERT INTO kv VALUES ('a', 'b')", "CREATE SEQUENCE serial",
		"CREATE FUNCTION tell() RETURNS bool STABLE LANGUAGE sql AS $$ SELECT pg_notify('all', '') IS NOT NULL $$",
		`CREATE VIEW telling AS SELECT tell()`, `CREATE VIEW "Telling" AS SELECT tell()`, `CREATE VIEW "a teller" AS SELECT tell()`,
		`CREATE VIEW "1teller" AS SELECT tell()`, `CREATE VIEW tëller AS SELECT tell()`,
		"CREATE TABLE guarded AS TABLE kv", "CREATE POLICY p ON guarded USING (tell())",
		"ALTER TABLE guarded ENABLE ROW LEVEL SECURITY, FORCE ROW LEVEL SECURITY")
	const skipped, prepared, refused = "skipped", "prepared", "refused for its NOTIFY"
	expect := func(want, what string, sent []string, err error) {
		t.Helper()
		got := skipped
		switch {
		case err != nil && strings.Contains(err.Error(), "NOTIFY"):
			got = refused
		case err != nil:
			got = err.Error()
		case strings.Contains(strings.Join(sent, ""), "PREPARE TRANSACTION"):
			got = prepared
		}
		if got != want {
			t.Errorf("%s: %s, want %s", what, got, want)
		}
	}
	s := newTapped(t, db.DSN, postgres.Options{})
	for want, queries := range map[string][]string{
		skipped: {
			"SELECT * FROM kv", `select count(*), max("kv"."v") FROM "kv";`, "-- name: All :many\nSELECT now() FROM kv",
			"WITH some_rows AS (TABLE kv) SELECT * FROM some_rows",
		},
		prepared: {
			"UPDATE kv SET v = 'c'", "UPDATE kv SET v = 'c' WHERE false", "WITH gone AS (DELETE FROM kv WHERE false) SELECT 1",
			"SELECT * FROM kv FOR UPDATE", "SELECT * FROM kv WHERE false FOR KEY SHARE", "SELECT pg_advisory_xact_lock(1)",
			"LOCK TABLE kv IN ACCESS SHARE MODE", "SELECT 1; LOCK TABLE kv", "SELECT nextval('serial')", "SELECT 1 INTO another",
			"NOTIFY somebody", "SELECT PG_NOTIFY('all', '')",
		},
		refused: {
			"SELECT tell()", "SELECT * FROM TELLING", `SELECT * FROM "Telling"`,
			`SELECT * FROM "a teller"`, `SELECT * FROM "1teller"`, "SELECT * FROM tëller", "SELECT * FROM guarded",
		},
	} {
		for _, query := range queries {
			sent, err := s.exec(t, query)
			expect(want, query, sent, err)
		}
	}

	// Whatever way a lock is taken, a plain read after it changes nothing.
	const lock = "SELECT pg_advisory_xact_lock(1)"
	for way, first := range map[string]func(context.Context) error{
		"database/sql": func(ctx context.Context) error { return s.SQL().QueryRowContext(ctx, lock).Scan(new(string)) },
		"pgx":          func(ctx context.Context) error { return s.Pgx().QueryRow(ctx, lock).Scan(nil) },
		"a batch":      func(ctx context.Context) error { return s.Pgx().SendBatch(ctx, batchOf(lock)).Close() },
		"a copy": func(ctx context.Context) error {
			_, err := s.Pgx().CopyFrom(ctx, pgx.Identifier{"kv"}, []string{"k"}, pgx.CopyFromRows(nil))
			return err
		},
	} {
		sent, err := s.run(t, func(ctx context.Context) error {
			return errors.Join(first(ctx), s.SQL().QueryRowContext(ctx, "SELECT 1").Scan(new(int)))
		})
		expect(prepared, way, sent, err)
	}

	sent, err := newTapped(t, db.DSN+"&default_transaction_isolation=serializable", postgres.Options{}).exec(t, "SELECT * FROM kv")
	expect(prepared, "a serializable read", sent, err)
	sent, err = newTapped(t, sqltest.NewPooler(t, db, 4).DSN, postgres.Options{}).exec(t, "SELECT * FROM kv")
	expect(skipped, "a read through a pooler", sent, err)
	if n := sqltest.Int(t, db.DB, "SELECT count(*) FROM pg_stat_activity WHERE datname = current_database() AND state LIKE 'idle in%'"); n > 0 {
		t.Errorf("%d transactions are left open", n)
	}
}
