package mysql_test

import (
	"context"
	"database/sql"
	"errors"
	"fmt"
	"strings"
	"testing"

	gomysql "github.com/go-sql-driver/mysql"

	"github.com/nbac/nbac/commit"
	"github.com/nbac/nbac/commit/mysql"
	"github.com/nbac/nbac/internal/testkit/sqltest"
)

// script is an Apply whose payload is statements between semicolons.
func script(ctx context.Context, tx *mysql.Tx, b commit.Branch) error {
	for statement := range strings.SplitSeq(string(b.Payload), ";") {
		if _, err := tx.ExecContext(ctx, statement); err != nil {
			return err
		}
	}
	return nil
}

func run(t *testing.T, r commit.Resource, b commit.Branch) {
	t.Helper()
	sqltest.Must(t, r.Prepare(t.Context(), b))
	sqltest.Must(t, r.Commit(t.Context(), b))
}

// A copy of the files stands for a replica that has everything.
func TestASwitchover(t *testing.T) {
	sqltest.Each(t, makes, func(t *testing.T, k *sqltest.Kind) {
		old := sqltest.Start(t, k, "--log-bin=binlog", "--sync-binlog=1")
		db, ctx := old.NewDatabase(t, schema), t.Context()
		expectWarnings(t, db.DSN)
		old.Kill()
		reader := old.Copy(t)
		sqltest.Exec(t, reader.Admin, "SET GLOBAL innodb_fast_shutdown = 0")
		reader.Stop()
		reader.Restart(t, "--innodb-read-only")
		old.Restart(t)

		proxy := sqltest.NewProxy(t, db)
		r, decided := open(t, proxy.DSN, setPayload), sqltest.Branch("decided=")
		sqltest.Must(t, r.Prepare(ctx, decided))
		old.Kill()
		next := old.Copy(t, "--log-bin=binlog", "--sync-binlog=0", "--innodb-flush-log-at-trx-commit=2")
		expectWarnings(t, db.On(t, next).DSN, "sync_binlog", "innodb_flush_log_at_trx_commit")
		old.Restart(t, "--read-only")

		// The address leads for a moment to a server that never had the branch.
		proxy.Lead(reader)
		_ = r.Commit(ctx, decided)
		sqltest.ExpectError(t, r.Commit(ctx, decided), "innodb_read_only is on")
		sqltest.ExpectTemporary(t, r.Prepare(ctx, sqltest.Branch("new=")), "")

		// Each pool then has connections to the old primary when the address moves on.
		fill := func() {
			proxy.Lead(old)
			sqltest.Must(t, r.Recover(ctx, nil))
			var conns []*sql.Conn
			for range 4 {
				conn, err := r.DB().Conn(ctx)
				sqltest.Must(t, err)
				conns = append(conns, conn)
			}
			for _, conn := range conns {
				sqltest.Must(t, conn.Close())
			}
			proxy.Lead(next)
		}
		fill()
		sqltest.ExpectError(t, r.Commit(ctx, decided), "its read_only is on")
		sqltest.Must(t, r.Commit(ctx, decided))
		sqltest.Must(t, r.Close())

		proxy.Lead(old)
		r = open(t, proxy.DSN, setPayload)
		fill()
		sqltest.ExpectTemporary(t, r.Prepare(ctx, sqltest.Branch("new=")), "1290")
		run(t, r, sqltest.Branch("new="))
		expectRows(t, db.On(t, next), 2)

		// A primary that is demoted while it runs must not take the commit for itself.
		demoted := sqltest.Branch("demoted=")
		sqltest.Must(t, r.Prepare(ctx, demoted))
		sqltest.Exec(t, next.Admin, "SET GLOBAL read_only = ON")
		sqltest.ExpectError(t, r.Commit(ctx, demoted), "its read_only is on")
		sqltest.Exec(t, next.Admin, "SET GLOBAL read_only = OFF")
		sqltest.Must(t, r.Commit(ctx, demoted))
		expectRows(t, db.On(t, next), 3)

		// Nor may it vote Yes for work that it began before, whether it is demoted
		// well before XA PREPARE or just before.
		late := open(t, proxy.DSN, func(ctx context.Context, tx *mysql.Tx, b commit.Branch) error {
			defer sqltest.Exec(t, next.Admin, "SET GLOBAL read_only = ON")
			return setPayload(ctx, tx, b)
		})
		sqltest.ExpectTemporary(t, late.Prepare(ctx, sqltest.Branch("late=")), "its read_only is on")
		sqltest.Must(t, next.Lists(t, 0, "")())
		sqltest.Exec(t, next.Admin, "SET GLOBAL read_only = OFF")
		trap, vote := proxy.Trap("XA PREPARE"), make(chan error)
		go func() { vote <- r.Prepare(ctx, sqltest.Branch("close=")) }()
		trap.Await()
		sqltest.Exec(t, next.Admin, "SET GLOBAL read_only = ON")
		trap.Resume()
		sqltest.ExpectTemporary(t, <-vote, "its read_only is on")
	})
}

func expectWarnings(t *testing.T, dsn string, settings ...string) {
	t.Helper()
	log := sqltest.Bind(t, open(t, dsn, nil)).Log()
	for _, name := range settings {
		if !strings.Contains(log, "set "+name+" to 1") {
			t.Errorf("no warning of %s in %q", name, log)
		}
	}
	if strings.Count(log, "\n") != len(settings) {
		t.Errorf("the log is %q, want %d warnings", log, len(settings))
	}
}

func TestWhichErrorsAreTemporary(t *testing.T) {
	eachMake(t, func(t *testing.T, db *sqltest.Database) {
		r := open(t, db.DSN, script)
		for want, numbers := range map[bool]string{
			true:  "1020 1040 1053 1203 1205 1213 1226 1317 1412 1615 1637 1792 1836 1874 " + pick(db, "1927 1969 4060", "3024 3101 3197 3572 4031"),
			false: "1045 1048 1062 1064 1146 1290 1399 1452 1644 " + pick(db, "4025 4031", "3819 4060"),
		} {
			for number := range strings.FieldsSeq(numbers) {
				err := r.Prepare(t.Context(), sqltest.Branch("SIGNAL SQLSTATE 'HY000' SET MYSQL_ERRNO = "+number))
				sqltest.ExpectError(t, err, number)
				if sqltest.Temporary(err) != want {
					t.Errorf("%v: temporary is %v", err, !want)
				}
			}
		}
	})
}

func TestASnapshotConflictIsTemporary(t *testing.T) {
	t.Parallel()
	db := sqltest.Shared(t, sqltest.MariaDB).NewDatabase(t, schema, "INSERT INTO kv VALUES ('k', '')")
	for _, heeded := range []bool{true, false} {
		r := open(t, db.DSN+"?innodb_snapshot_isolation=ON", func(ctx context.Context, tx *mysql.Tx, _ commit.Branch) error {
			sqltest.Must(t, tx.QueryRowContext(ctx, "SELECT v FROM kv").Scan(new(string)))
			sqltest.Exec(t, db.DB, "UPDATE kv SET v = UUID()")
			_, err := tx.ExecContext(ctx, "UPDATE kv SET v = ''")
			sqltest.ExpectError(t, err, "1020")
			if heeded {
				return err
			}
			return nil
		})
		sqltest.ExpectTemporary(t, r.Prepare(t.Context(), sqltest.Branch("")), "")
	}
}

func TestAWriteThatOutlivesItsAbortIsReported(t *testing.T) {
	eachMake(t, func(t *testing.T, db *sqltest.Database) {
		const leak, sound, report = "INSERT INTO loose VALUES (1)", "INSERT INTO kv VALUES (UUID(), '')", "could not undo writes"
		r, ctx := open(t, db.DSN, script), t.Context()
		m := sqltest.Bind(t, r)
		expectReports := func(want int) {
			t.Helper()
			if got := strings.Count(m.Log(), report); got != want {
				t.Fatalf("%d reports, want %d, in %q", got, want, m.Log())
			}
		}
		sqltest.Exec(t, db.DB, "CREATE TABLE loose (n int) ENGINE = MyISAM")
		sqltest.ExpectError(t, r.Prepare(ctx, m.Branch(sound+";nonsense")), "syntax")
		expectReports(0)
		sqltest.ExpectError(t, r.Prepare(ctx, m.Branch(leak+";nonsense")), "syntax")
		expectReports(1)

		// A resource that starts later knows of the table.
		r = open(t, db.DSN, script)
		m = sqltest.Bind(t, r)
		if !strings.Contains(m.Log(), "tables=loose") {
			t.Errorf("no warning of the table in %q", m.Log())
		}
		run(t, r, m.Branch(leak+";"+sound))
		for i, payload := range []string{sound, leak, leak + ";" + sound} {
			b := m.Branch(payload)
			sqltest.Must(t, errors.Join(r.Prepare(ctx, b), r.Abort(ctx, b)))
			expectReports(i)
		}
		id := m.Branch("").Tx
		for _, piece := range []string{"DO 1", leak + ";nonsense"} {
			_, _ = r.Work(ctx, id, func(ctx context.Context, tx *mysql.Tx) error {
				return script(ctx, tx, commit.Branch{Payload: []byte(piece)})
			})
		}
		expectReports(3)
		expectRows(t, db, 1)
	})
}

func TestAMissingPrivilegeIsNamed(t *testing.T) {
	t.Parallel()
	db := sqltest.Shared(t, sqltest.MySQL).NewDatabase(t)
	sqltest.Exec(t, db.Server.Admin, "REVOKE XA_RECOVER_ADMIN ON *.* FROM "+db.User+"@'127.0.0.1'")
	_, err := mysql.Open(t.Context(), db.DSN, mysql.Options{})
	sqltest.ExpectError(t, err, "GRANT XA_RECOVER_ADMIN")
}

func TestAURLIsOpened(t *testing.T) {
	eachMake(t, func(t *testing.T, db *sqltest.Database) {
		cfg, err := gomysql.ParseDSN(db.DSN)
		sqltest.Must(t, err)
		url := fmt.Sprintf("mysql://%s:%s@%s/%s", cfg.User, cfg.Passwd, cfg.Addr, cfg.DBName)
		run(t, open(t, url+"?ssl-mode=DISABLED\n", setPayload), sqltest.Branch("k=v"))
		expectRows(t, db, 1)
		for dsn, want := range map[string]string{
			url + "?serverTimezone=UTC":                  "serverTimezone",
			strings.Replace(db.DSN, "@tcp(", "@tpc(", 1): "invalid DSN",
		} {
			_, err := mysql.Open(t.Context(), dsn, mysql.Options{})
			sqltest.ExpectError(t, err, want)
			if strings.Contains(err.Error(), cfg.Passwd) {
				t.Errorf("%v shows the password", err)
			}
		}
	})
}

// The pool has one connection, which branches and ordinary queries take in turn.
func TestOrdinaryQueriesInheritNothingFromBranches(t *testing.T) {
	eachMake(t, func(t *testing.T, db *sqltest.Database) {
		r, ctx := open(t, db.DSN+"?wait_timeout=1000", script), t.Context()
		m := sqltest.Bind(t, r)
		r.DB().SetMaxOpenConns(1)
		for range 3 {
			run(t, r, m.Branch("INSERT INTO kv VALUES (UUID(), @@wait_timeout)"))
		}
		if got := sqltest.Int(t, db.DB, "SELECT MAX(v) FROM kv"); got != 61 {
			t.Errorf("a branch's wait_timeout is %d", got)
		}
		tx, err := r.DB().Begin()
		sqltest.Must(t, err)
		sqltest.Must(t, open(t, db.DSN, nil).Disown(ctx, m.Prefix))
		var timeout, sets int
		sqltest.Must(t, tx.QueryRow("SELECT @@wait_timeout").Scan(&timeout))
		sqltest.Must(t, tx.QueryRow("SHOW SESSION STATUS LIKE 'Com_set_option'").Scan(new(string), &sets))
		sqltest.Must(t, tx.Commit())
		// Two come with the connection, one with the first branch and one after the last.
		if timeout != 1000 || sets != 4 {
			t.Errorf("the wait_timeout is %d, after %d SETs", timeout, sets)
		}
	})
}

func TestIsolation(t *testing.T) {
	eachMake(t, func(t *testing.T, db *sqltest.Database) {
		for level, want := range map[sql.IsolationLevel]int{sql.LevelDefault: 0, sql.LevelReadCommitted: 1} {
			var before, after int
			r, err := mysql.Open(t.Context(), db.DSN, mysql.Options{Isolation: level, Apply: func(ctx context.Context, tx *mysql.Tx, _ commit.Branch) error {
				sqltest.Must(t, tx.QueryRowContext(ctx, "SELECT COUNT(*) FROM kv").Scan(&before))
				sqltest.Exec(t, db.DB, "INSERT INTO kv VALUES (UUID(), '')")
				return tx.QueryRowContext(ctx, "SELECT COUNT(*) FROM kv").Scan(&after)
			}})
			sqltest.Must(t, err)
			run(t, r, sqltest.Branch(""))
			sqltest.Must(t, r.Close())
			if after-before != want {
				t.Errorf("at level %v, a branch sees %d new rows", level, after-before)
			}
		}
		_, err := mysql.Open(t.Context(), db.DSN, mysql.Options{Isolation: sql.LevelSnapshot})
		sqltest.ExpectError(t, err, "the Isolation is Snapshot")
	})
}
