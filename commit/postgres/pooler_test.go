package postgres_test

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"sync"
	"testing"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgxpool"

	"github.com/nbac/nbac/commit"
	"github.com/nbac/nbac/commit/postgres"
	"github.com/nbac/nbac/internal/testkit/proctest"
	"github.com/nbac/nbac/internal/testkit/sqltest"
)

// script is an Apply whose payload is SQL.
func script(ctx context.Context, tx pgx.Tx, b commit.Branch) error {
	_, err := tx.Exec(ctx, string(b.Payload))
	return err
}

func openWith(t *testing.T, dsn string, o postgres.Options) *postgres.Resource {
	t.Helper()
	if o.Apply == nil {
		o.Apply = script
	}
	r, err := postgres.Open(t.Context(), dsn, o)
	sqltest.Must(t, err)
	t.Cleanup(func() { _ = r.Close() })
	return r
}

func run(t *testing.T, r commit.Resource, payload string) {
	t.Helper()
	b := sqltest.Branch(payload)
	sqltest.Must(t, r.Prepare(t.Context(), b))
	sqltest.Must(t, r.Commit(t.Context(), b))
}

func text(t *testing.T, dsn, query string) (s string) {
	t.Helper()
	conn, err := pgx.Connect(t.Context(), dsn)
	sqltest.Must(t, err)
	defer conn.Close(t.Context()) //nolint:errcheck // it has answered
	sqltest.Must(t, conn.QueryRow(t.Context(), query, pgx.QueryExecModeExec).Scan(&s))
	return s
}

// session is all that one client could leave to the next.
const session = `SELECT concat_ws(' ', pg_backend_pid(), current_user, (SELECT count(*) FROM pg_prepared_statements),
	(SELECT count(*) FROM pg_locks WHERE locktype = 'advisory' AND pid = pg_backend_pid()),
	(SELECT string_agg(name || '=' || setting, ' ' ORDER BY name) FROM pg_settings WHERE name NOT LIKE 'plpgsql.%'))`

// The pooler has one session on the server, so all its clients share that.
func TestNoSessionStateIsLeftBehindAPooler(t *testing.T) {
	t.Parallel()
	db := sqltest.Shared(t, sqltest.Postgres).NewDatabase(t, schema, "GRANT ALL ON kv TO PUBLIC",
		`CREATE FUNCTION sign() RETURNS trigger LANGUAGE plpgsql AS 'BEGIN UPDATE kv SET v = current_user; RETURN NULL; END'`,
		"CREATE CONSTRAINT TRIGGER sign AFTER INSERT ON kv INITIALLY DEFERRED FOR EACH ROW EXECUTE FUNCTION sign()")
	tenant := db.User + "_tenant"
	sqltest.Exec(t, db.Server.Admin, "CREATE ROLE "+tenant, "GRANT "+tenant+" TO "+db.User)
	dsn := sqltest.NewPooler(t, db, 1).DSN
	before := text(t, dsn, session)
	asTenant := func(ctx context.Context, tx pgx.Tx, b commit.Branch) error {
		_, err := tx.Exec(ctx, "SET LOCAL ROLE "+tenant)
		return errors.Join(err, put(ctx, tx, b.Key, ""))
	}
	for range 2 { // the second would collide with the first one's named statements
		r := openWith(t, dsn, postgres.Options{Apply: asTenant, Isolation: pgx.Serializable})
		m := sqltest.Bind(t, r)
		run(t, r, "")
		b := m.Branch("")
		sqltest.Must(t, errors.Join(r.Prepare(t.Context(), b), r.Disown(t.Context(), m.Prefix), r.Abort(t.Context(), b), r.Commit(t.Context(), m.Branch(""))))
		if !strings.Contains(m.Log(), "set Options.FinishDSN") {
			t.Errorf("no warning of the pooler in %q", m.Log())
		}
	}
	if got := sqltest.Int(t, db.DB, "SELECT count(*) FROM kv WHERE v = '"+tenant+"'"); got != 2 {
		t.Errorf("%d rows are signed by the tenant, want 2", got)
	}

	// What was prepared under that role by another way needs another way out.
	b := sqltest.Branch("")
	sqltest.Must(t, openWith(t, db.DSN, postgres.Options{Apply: asTenant}).Prepare(t.Context(), b))
	sqltest.ExpectError(t, openWith(t, dsn, postgres.Options{}).Commit(t.Context(), b), "set Options.FinishDSN")
	sqltest.Must(t, openWith(t, dsn, postgres.Options{FinishDSN: db.DSN}).Commit(t.Context(), b))

	// A caller's own pool keeps its mode, and the resource's statements do not use it.
	pool, err := pgxpool.New(t.Context(), dsn)
	sqltest.Must(t, err)
	defer pool.Close()
	r, err := postgres.New(t.Context(), pool, postgres.Options{Apply: script})
	sqltest.Must(t, err)
	run(t, r, "DELETE FROM kv")
	_, err = r.Prepared(t.Context())
	sqltest.Must(t, errors.Join(err, r.Close()))

	if after := text(t, dsn, session); after != before {
		was := strings.Fields(before)
		t.Errorf("the next client finds %q", slices.DeleteFunc(strings.Fields(after), func(s string) bool { return slices.Contains(was, s) }))
	}
}

func TestWorkThatFillsAPoolerDoesNotKeepCommitsOut(t *testing.T) {
	t.Parallel()
	db := sqltest.Shared(t, sqltest.Postgres).NewDatabase(t, "CREATE TABLE counter AS SELECT 0 AS n")
	r := openWith(t, sqltest.NewPooler(t, db, 2).DSN+"&pool_max_conns=16", postgres.Options{FinishDSN: db.DSN})
	const increment = "UPDATE counter SET n = n + 1"
	first := sqltest.Branch(increment)
	sqltest.Must(t, r.Prepare(t.Context(), first))
	var wg sync.WaitGroup
	for range 15 {
		wg.Go(func() {
			b := sqltest.Branch(increment)
			if err := errors.Join(r.Prepare(t.Context(), b), r.Commit(t.Context(), b)); err != nil {
				t.Error(err)
			}
		})
	}
	awaitWaiting(t, db, "wait_event_type = 'Lock'", 2)
	sqltest.Must(t, r.Commit(t.Context(), first))
	wg.Wait()
	if got := sqltest.Int(t, db.DB, "SELECT n FROM counter"); got != 16 {
		t.Errorf("%d of 16 committed", got)
	}
}

func awaitWaiting(t *testing.T, db *sqltest.Database, condition string, want int) {
	t.Helper()
	proctest.Eventually(t, func() error {
		if got := sqltest.Int(t, db.DB, "SELECT count(*) FROM pg_stat_activity WHERE datname = current_database() AND "+condition); got != want {
			return fmt.Errorf("%d sessions have %s, want %d", got, condition, want)
		}
		return nil
	})
}

func TestOpenRefusesWhatAPoolerRefuses(t *testing.T) {
	t.Parallel()
	server := sqltest.Shared(t, sqltest.Postgres)
	db, other := server.NewDatabase(t), server.NewDatabase(t)
	dsn := sqltest.NewPooler(t, db, 1).DSN
	wrongPassword := strings.Replace(dsn, "@", "wrong@", 1)
	for _, c := range []struct{ dsn, finish, want string }{
		{wrongPassword, "", "authentication failed"},
		{wrongPassword, db.DSN, "authentication failed"},
		{db.DSN, wrongPassword, "authentication failed"},
		{strings.Replace(dsn, "?", "x?", 1), "", "no such database"},
		{dsn + "&default_transaction_isolation=serializable", "", "unsupported startup parameter"},
		{dsn, other.DSN, "but Options.FinishDSN leads to"},
		{dsn, "nonsense", "the FinishDSN: invalid DSN"},
	} {
		_, err := postgres.Open(t.Context(), c.dsn, postgres.Options{FinishDSN: c.finish})
		sqltest.ExpectError(t, err, c.want)
	}

	// A pool that is only full has the same SQLSTATE.
	dsn = sqltest.NewPooler(t, db, 1, "query_wait_timeout = 0.1").DSN
	r := openWith(t, dsn, postgres.Options{})
	busy, err := r.Pool().Begin(t.Context())
	sqltest.Must(t, err)
	defer busy.Rollback(t.Context()) //nolint:errcheck // it only takes the place
	sqltest.ExpectTemporary(t, r.Prepare(t.Context(), sqltest.Branch("SELECT 1")), "query_wait_timeout (SQLSTATE 08P01)")
}

func TestWhatABranchIsSetTo(t *testing.T) {
	t.Parallel()
	db := sqltest.Shared(t, sqltest.Postgres).NewDatabase(t, schema)
	const settings = `concat_ws(', ', current_setting('transaction_isolation'), current_setting('idle_in_transaction_session_timeout'),
		regexp_replace(current_setting('application_name'), 'nbac-[0-9a-f]+-$', 'MARK'))`
	long := strings.Repeat("x", 63)
	for _, c := range []struct {
		dsn         string
		level       pgx.TxIsoLevel
		first, want string
	}{
		{db.DSN, "", "", "read committed, 61s, MARK"},
		{db.DSN, "", "SET TRANSACTION ISOLATION LEVEL SERIALIZABLE;", "serializable, 61s, MARK"},
		{sqltest.NewPooler(t, db, 1).DSN + "&application_name=o'%22%5C", pgx.RepeatableRead, "", `repeatable read, 61s, o'"\ MARK`},
		{db.DSN + "&idle_in_transaction_session_timeout=20s&application_name=" + long, "", "", "read committed, 20s, x MARK"},
		{db.DSN + "&idle_in_transaction_session_timeout=1d", "", "", "read committed, 61s, MARK"},
	} {
		run(t, openWith(t, c.dsn, postgres.Options{Isolation: c.level}), c.first+"DELETE FROM kv; INSERT INTO kv VALUES ('k', "+settings+")")
		if got := text(t, db.DSN, "SELECT regexp_replace(v, 'x+', 'x') FROM kv"); got != c.want {
			t.Errorf("got %q, want %q", got, c.want)
		}
	}
	_, err := postgres.Open(t.Context(), db.DSN, postgres.Options{Isolation: "snapshot"})
	sqltest.ExpectError(t, err, `the Isolation is "snapshot"`)
}

func TestAnotherLoginNeedsTheFirstOnesRole(t *testing.T) {
	t.Parallel()
	server := sqltest.Shared(t, sqltest.Postgres)
	db := server.NewDatabase(t, schema)
	next := server.NewDatabase(t).User
	old, rotated := openWith(t, db.DSN, postgres.Options{}), openWith(t, strings.Replace(db.DSN, db.User, next, 1), postgres.Options{})
	m := sqltest.Bind(t, old)
	b := m.Branch("INSERT INTO kv VALUES ('k', 'v')")
	sqltest.Must(t, old.Prepare(t.Context(), b))
	_, err := old.Work(t.Context(), m.Branch("").Tx, func(ctx context.Context, tx pgx.Tx) error { return put(ctx, tx, "held", "") })
	sqltest.Must(t, err)

	sqltest.ExpectError(t, rotated.Commit(t.Context(), b), "permission denied")
	sqltest.Must(t, rotated.Disown(t.Context(), m.Prefix))
	awaitWaiting(t, db, "state = 'idle in transaction'", 1)

	sqltest.Exec(t, server.Admin, "GRANT "+db.User+" TO "+next)
	sqltest.Must(t, errors.Join(rotated.Commit(t.Context(), b), rotated.Disown(t.Context(), m.Prefix)))
	awaitWaiting(t, db, "state = 'idle in transaction'", 0)
	if sqltest.Int(t, db.DB, "SELECT count(*) FROM kv") != 1 {
		t.Error("the row is missing")
	}
}

func TestLoginsThatActAsOneRoleFinishEachOthersBranches(t *testing.T) {
	t.Parallel()
	server := sqltest.Shared(t, sqltest.Postgres)
	db := server.NewDatabase(t, schema)
	var logins [2]*sqltest.Database
	for i := range logins {
		login := *db
		login.User = server.NewDatabase(t).User
		sqltest.Exec(t, server.Admin, "GRANT "+db.User+" TO "+login.User, "ALTER ROLE "+login.User+" SET role = "+db.User)
		logins[i] = &login
	}
	b := sqltest.Branch(insert("k"))
	sqltest.Must(t, openWith(t, sqltest.NewPooler(t, logins[0], 1).DSN, postgres.Options{}).Prepare(t.Context(), b))
	sqltest.Must(t, openWith(t, sqltest.NewPooler(t, logins[1], 1).DSN, postgres.Options{}).Commit(t.Context(), b))
	if sqltest.Int(t, db.DB, "SELECT count(*) FROM kv") != 1 {
		t.Error("the row is missing")
	}

	// The role of the first login's sessions is the login, whatever it acts as.
	first := openWith(t, logins[0].On(t, server).DSN, postgres.Options{})
	m := sqltest.Bind(t, first)
	_, err := first.Work(t.Context(), b.Tx, func(context.Context, pgx.Tx) error { return nil })
	sqltest.Must(t, err)
	sqltest.Must(t, openWith(t, logins[0].On(t, server).DSN, postgres.Options{}).Disown(t.Context(), m.Prefix))
	proctest.Eventually(t, func() error {
		if sqltest.Int(t, server.Admin, "SELECT count(*) FROM pg_stat_activity WHERE application_name = '"+m.Prefix+"'") > 0 {
			return errors.New("the work is still there")
		}
		return nil
	})
}
