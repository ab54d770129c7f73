package services_test

import (
	"context"
	"database/sql"
	"errors"
	"fmt"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/hashicorp/go-hclog"
	"github.com/jackc/pgx/v5/pgxpool"

	"github.com/nbac/nbac/commit"
	"github.com/nbac/nbac/commit/mysql"
	"github.com/nbac/nbac/commit/postgres"
	"github.com/nbac/nbac/internal/testkit/proctest"
	"github.com/nbac/nbac/internal/testkit/sqltest"
)

// ordinary is code that is right on a plain pool, and knows nothing of the library.
type ordinary struct {
	name string
	only dialect // It is empty if the code runs on every server.
	body func(*user)

	// refused is the cause with which a transaction has to refuse it. It is empty
	// if the code has to do inside just what it does outside.
	refused string
}

type dialect string

const (
	onPostgres dialect = "postgres"
	onMySQL    dialect = "mysql"
)

// user is what ordinary code has to work with.
type user struct {
	ctx     context.Context
	db      *sql.DB
	pgx     pgxPool // It is nil on MySQL.
	dialect dialect
	seen    []string

	// afterStep, unless it is nil, is called after each step that has succeeded.
	afterStep func()
}

// see records something that the code has learned.
func (u *user) see(values ...any) { u.seen = append(u.seen, fmt.Sprintf("%+v", values)) }

// gaveUp is the panic by which a body returns an error.
type gaveUp struct{ error }

func (u *user) must(err error) {
	if err != nil {
		panic(gaveUp{err})
	}
	if u.afterStep != nil {
		u.afterStep()
	}
}

// run returns the error at which the code has given up.
func (u *user) run(body func(*user)) (err error) {
	defer func() {
		switch cause := recover().(type) {
		case nil:
		case gaveUp:
			err = cause.error
		default:
			panic(cause)
		}
	}()
	body(u)
	return nil
}

// bind puts the server's placeholders for "?".
func (u *user) bind(query string) string {
	for i := 1; u.dialect == onPostgres && strings.Contains(query, "?"); i++ {
		query = strings.Replace(query, "?", fmt.Sprint("$", i), 1)
	}
	return query
}

// pick chooses between the texts for PostgreSQL and for MySQL.
func (u *user) pick(postgres, mysql string) string {
	if u.dialect == onPostgres {
		return postgres
	}
	return mysql
}

// session is a sql.DB, a sql.Conn or a sql.Tx.
type session interface {
	ExecContext(context.Context, string, ...any) (sql.Result, error)
	QueryRowContext(context.Context, string, ...any) *sql.Row
}

func (u *user) exec(on session, query string, args ...any) {
	_, err := on.ExecContext(u.ctx, u.bind(query), args...)
	u.must(err)
}

// ask sees the one value of a query.
func (u *user) ask(on session, query string, args ...any) {
	var value sql.NullString
	u.must(on.QueryRowContext(u.ctx, u.bind(query), args...).Scan(&value))
	u.see(query, value.String)
}

func (u *user) conn(ctx context.Context, use func(*sql.Conn)) {
	conn, err := u.db.Conn(ctx)
	u.must(err)
	defer conn.Close() //nolint:errcheck // Ordinary code does not look.
	use(conn)
}

func (u *user) inTx(o *sql.TxOptions, use func(*sql.Tx)) {
	tx, err := u.db.BeginTx(u.ctx, o)
	u.must(err)
	defer tx.Rollback() //nolint:errcheck // Ordinary code does not look.
	use(tx)
	u.must(tx.Commit())
}

// bench is a database with the driver's own pools, and with a resource.
type bench struct {
	database *sqltest.Database
	plain    user
	library  user
	node     *commit.Node

	// pooled asks a query of every connection of the resource's pool.
	pooled func(query string) []string
}

// poolSize is small, so that the next client is sure to get a used connection.
const poolSize = 2

func newBench(t *testing.T, k *sqltest.Kind, strict bool) *bench {
	b := &bench{database: sqltest.Shared(t, k).NewDatabase(t)}
	var resource commit.Resource
	if k == sqltest.Postgres {
		resource = b.openPostgres(t, strict)
	} else {
		resource = b.openMySQL(t, strict)
	}
	b.plain.db = b.database.DB
	b.library.dialect = b.plain.dialect
	var err error
	b.node, err = commit.Open(commit.Config{
		Name: "a", Dir: t.TempDir(), Listen: "127.0.0.1:0", AllowBlocking: true, Logger: hclog.NewNullLogger(),
		Resources: map[string]commit.Resource{"db": resource},
	})
	sqltest.Must(t, err)
	t.Cleanup(func() { _ = b.node.Close() })
	return b
}

func (b *bench) openPostgres(t *testing.T, strict bool) commit.Resource {
	sqltest.Exec(t, b.database.DB,
		"CREATE TABLE items (id varchar(64) PRIMARY KEY, n int NOT NULL DEFAULT 0)",
		"CREATE TABLE serials (id serial PRIMARY KEY, n int)",
		"CREATE SCHEMA tenant", "CREATE TABLE tenant.items (LIKE items INCLUDING ALL)",
		"CREATE FUNCTION twice(n int) RETURNS int LANGUAGE sql AS 'SELECT 2 * n'",
		"CREATE FUNCTION put(id text) RETURNS int LANGUAGE sql AS 'INSERT INTO items VALUES (id) RETURNING 1'",
		"CREATE PROCEDURE enter_tenant() LANGUAGE plpgsql AS 'BEGIN SET search_path = tenant; END'")
	r, err := postgres.Open(t.Context(), fmt.Sprint(b.database.DSN, "&pool_max_conns=", poolSize), postgres.Options{Strict: strict})
	sqltest.Must(t, err)
	t.Cleanup(func() { _ = r.Close() })
	own, err := pgxpool.New(t.Context(), b.database.DSN)
	sqltest.Must(t, err)
	t.Cleanup(own.Close)
	b.plain = user{dialect: onPostgres, pgx: own}
	b.library = user{db: r.SQL(), pgx: r.Pgx()}
	b.pooled = func(query string) []string {
		answers := make([]string, poolSize)
		for i := range answers {
			conn, err := r.Pool().Acquire(bounded(t))
			sqltest.Must(t, err)
			defer conn.Release()
			sqltest.Must(t, conn.QueryRow(t.Context(), query).Scan(&answers[i]))
		}
		return answers
	}
	return r
}

func (b *bench) openMySQL(t *testing.T, strict bool) commit.Resource {
	_, _ = b.database.Server.Admin.Exec("SET GLOBAL log_bin_trust_function_creators = 1") // CREATE FUNCTION fails if this was needed.
	sqltest.Exec(t, b.database.DB,
		"CREATE TABLE items (id varchar(64) PRIMARY KEY, n int NOT NULL DEFAULT 0)",
		"CREATE TABLE serials (id int AUTO_INCREMENT PRIMARY KEY, n int)",
		"CREATE FUNCTION twice(n int) RETURNS int RETURN 2 * n",
		"CREATE FUNCTION put(item text) RETURNS int BEGIN INSERT INTO items (id) VALUES (item); RETURN 1; END",
		"CREATE PROCEDURE put_and_commit() BEGIN COMMIT; INSERT INTO items (id) VALUES ('p'); COMMIT; END",
		"CREATE PROCEDURE two_results() BEGIN SELECT 1; SELECT 'a', 'b'; END")
	r, err := mysql.Open(t.Context(), b.database.DSN, mysql.Options{Strict: strict})
	sqltest.Must(t, err)
	t.Cleanup(func() { _ = r.Close() })
	r.DB().SetMaxOpenConns(poolSize)
	b.plain = user{dialect: onMySQL}
	b.library = user{db: r.SQL()}
	b.pooled = func(query string) []string {
		answers := make([]string, poolSize)
		for i := range answers {
			conn, err := r.DB().Conn(bounded(t))
			sqltest.Must(t, err)
			defer conn.Close() //nolint:errcheck // It cannot fail.
			sqltest.Must(t, conn.QueryRowContext(t.Context(), query).Scan(&answers[i]))
		}
		return answers
	}
	return r
}

func bounded(t *testing.T) context.Context {
	ctx, cancel := context.WithTimeout(t.Context(), 30*time.Second)
	t.Cleanup(cancel)
	return ctx
}

// takeStored returns the rows that have been committed, and deletes them.
func (b *bench) takeStored(t *testing.T) string {
	tables := strings.Fields(b.plain.pick("items serials tenant.items", "items serials"))
	var stored []string
	for _, table := range tables {
		column := "CONCAT(id, '=', n)"
		if table == "serials" {
			column = "n" // A rollback does not give an ID back.
		}
		rows, err := b.database.Query("SELECT " + column + " FROM " + table + " ORDER BY id FOR UPDATE")
		sqltest.Must(t, err)
		for rows.Next() {
			var row string
			sqltest.Must(t, rows.Scan(&row))
			stored = append(stored, table+":"+row)
		}
		sqltest.Must(t, rows.Err())
		sqltest.Exec(t, b.database.DB, "DELETE FROM "+table)
	}
	return strings.Join(stored, " ")
}

// sessions returns what the pool's next clients would inherit.
func (b *bench) sessions() []string {
	return b.pooled(b.plain.pick(
		`SELECT concat_ws(' ', current_setting('search_path'), current_setting('timezone'), current_user,
			nullif(current_setting('app.bypass', true), ''), current_setting('application_name'), current_setting('transaction_read_only'),
			current_setting('transaction_isolation'), (SELECT count(*) FROM pg_cursors WHERE is_holdable), pg_my_temp_schema(),
			(SELECT count(*) FROM pg_locks WHERE locktype = 'advisory' AND pid = pg_backend_pid()))`,
		"SELECT CONCAT_WS(' ', @@foreign_key_checks, @@time_zone, @@autocommit, @mine, IS_FREE_LOCK(DATABASE()))"))
}

// expectClean requires that the pool's sessions are as they were.
func (b *bench) expectClean(t *testing.T, when string, want []string) {
	t.Helper()
	proctest.Eventually(t, func() error { // A server takes a moment to end a session that was closed.
		got := b.sessions()
		if !slices.Equal(got, want) {
			return fmt.Errorf("%s, the pool's sessions are %q, want %q", when, got, want)
		}
		return nil
	})
}

// compare runs code on the driver's own pool, and then in three ways on the
// library's. It must see and store the same, and leave nothing on a connection.
func (b *bench) compare(t *testing.T, code ordinary) {
	clean := b.sessions()
	try := func(ctx context.Context, as user) (seen string, err error) {
		as.ctx = ctx
		err = as.run(code.body)
		return strings.Join(as.seen, "\n"), err
	}
	wantSeen, err := try(bounded(t), b.plain)
	sqltest.Must(t, err)
	wantStored := b.takeStored(t)
	if wantSeen+wantStored == "" {
		t.Fatal("the code neither sees nor stores anything")
	}
	expect := func(when, seen string, err error, wantStored string) {
		t.Helper()
		stored := b.takeStored(t)
		if err != nil || seen != wantSeen || stored != wantStored {
			t.Errorf("%s, it gives %v, stores %q and sees\n%s\nOn a plain pool it stores %q and sees\n%s", when, err, stored, seen, wantStored, wantSeen)
		}
		b.expectClean(t, when, clean)
	}

	seen, err := try(bounded(t), b.library)
	expect("outside a transaction", seen, err, wantStored)

	// inside ignores the code's error, which must doom the transaction by itself.
	inside := func(result error) error {
		return b.node.Run(bounded(t), func(ctx context.Context, _ *commit.Tx) error {
			seen, _ = try(ctx, b.library)
			return result
		}, commit.WithTries(1))
	}
	if code.refused != "" {
		err = inside(nil)
		sqltest.ExpectError(t, err, code.refused)
		if commit.IsTemporary(err) {
			t.Errorf("the refusal is taken for temporary: %v", err)
		}
		expect("when it is refused", wantSeen, nil, "")
		return
	}
	err = inside(nil)
	expect("in a transaction that commits", seen, err, wantStored)

	err = inside(errChangeOfMind)
	if errors.Is(err, errChangeOfMind) {
		err = nil
	}
	expect("in a transaction that aborts", seen, err, "")
}

// doomAt runs code in a transaction that is doomed after so many of its steps,
// when it may be in the midst of something. It reports whether the code got that far.
func (b *bench) doomAt(t *testing.T, code ordinary, steps int) (reached bool) {
	clean := b.sessions()
	err := b.node.Run(bounded(t), func(ctx context.Context, _ *commit.Tx) error {
		u := b.library
		u.ctx = ctx
		u.afterStep = func() {
			steps--
			if steps == 0 {
				reached = true
				_ = commit.Doom(ctx, errChangeOfMind)
			}
		}
		_ = u.run(code.body)
		return errChangeOfMind
	})
	sqltest.ExpectError(t, err, errChangeOfMind.Error())
	stored := b.takeStored(t)
	if stored != "" {
		t.Errorf("a doomed transaction has stored %q", stored)
	}
	b.expectClean(t, "after a doom", clean)
	return reached
}

// Code that is right on a plain pool does the same inside a transaction, or
// fails with the cause. Nor does a doom at any of its steps leave anything behind.
func TestOrdinaryCode(t *testing.T) {
	sqltest.Each(t, sqltest.Kinds, func(t *testing.T, k *sqltest.Kind) {
		b := newBench(t, k, false)
		for _, code := range slices.Concat(withDatabaseSQL, withSessions, withPgx, withLibraries) {
			if code.only != "" && code.only != b.plain.dialect {
				continue
			}
			t.Run(code.name, func(t *testing.T) {
				b.compare(t, code)
				for steps := 1; code.refused == "" && b.doomAt(t, code, steps); {
					steps++
				}
			})
		}
	})
}
