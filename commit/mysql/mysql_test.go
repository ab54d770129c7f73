package mysql_test

import (
	"context"
	"database/sql"
	"database/sql/driver"
	"errors"
	"fmt"
	"net"
	"strings"
	"sync"
	"testing"
	"time"

	gomysql "github.com/go-sql-driver/mysql"

	"github.com/nbac/nbac/commit"
	"github.com/nbac/nbac/commit/mysql"
	"github.com/nbac/nbac/integration"
	"github.com/nbac/nbac/internal/testkit/proctest"
	"github.com/nbac/nbac/internal/testkit/sqltest"
)

func TestMain(m *testing.M) { sqltest.Main(m) }

const schema = "CREATE TABLE kv (k varchar(64) PRIMARY KEY, v varchar(64))"

var makes = []*sqltest.Kind{sqltest.MariaDB, sqltest.MySQL}

// eachMake runs a test on the shared server of each make.
func eachMake(t *testing.T, test func(*testing.T, *sqltest.Database)) {
	sqltest.Each(t, makes, func(t *testing.T, k *sqltest.Kind) { test(t, sqltest.Shared(t, k).NewDatabase(t, schema)) })
}

func pick(db *sqltest.Database, mariaDB, mySQL string) string {
	if db.Server.Kind == sqltest.MariaDB {
		return mariaDB
	}
	return mySQL
}

// set takes "key=value".
func set(ctx context.Context, tx *mysql.Tx, pair string) error {
	k, v, _ := strings.Cut(pair, "=")
	_, err := tx.ExecContext(ctx, "INSERT INTO kv VALUES (?, ?) ON DUPLICATE KEY UPDATE v = ?", k, v, v)
	return err
}

func setPayload(ctx context.Context, tx *mysql.Tx, b commit.Branch) error {
	return set(ctx, tx, string(b.Payload))
}

func TestConformance(t *testing.T) {
	eachMake(t, func(t *testing.T, db *sqltest.Database) {
		for _, interactive := range []bool{false, true} {
			t.Run(fmt.Sprint("interactive=", interactive), func(t *testing.T) {
				sqltest.Must(t, integration.Conformance(integration.Subject[*mysql.Resource]{
					Stateless: true,
					Open: func(string) (*mysql.Resource, error) {
						return mysql.Open(t.Context(), db.DSN, mysql.Options{Apply: setPayload})
					},
					Write: func(ctx context.Context, r *mysql.Resource, id commit.ID, k, v string) ([]byte, error) {
						if !interactive {
							return []byte(k + "=" + v), nil
						}
						receipt, err := r.Work(ctx, id, func(ctx context.Context, tx *mysql.Tx) error { return set(ctx, tx, k+"="+v) })
						return receipt.Payload, err
					},
					Read: func(ctx context.Context, r *mysql.Resource, k string) (v string, err error) {
						err = r.DB().QueryRowContext(ctx, "SELECT COALESCE(MAX(v), '') FROM kv WHERE k = ?", k).Scan(&v)
						return v, err
					},
				}))
			})
		}
	})
}

func open(t *testing.T, dsn string, apply func(context.Context, *mysql.Tx, commit.Branch) error) *mysql.Resource {
	t.Helper()
	r, err := mysql.Open(t.Context(), dsn, mysql.Options{Apply: apply})
	sqltest.Must(t, err)
	t.Cleanup(func() { _ = r.Close() })
	return r
}

func expectRows(t *testing.T, db *sqltest.Database, want int) {
	t.Helper()
	if got := sqltest.Int(t, db.DB, "SELECT COUNT(*) FROM kv"); got != want {
		t.Fatalf("%d rows are committed, want %d", got, want)
	}
}

func TestAReadOnlyBranchCommitsAfterADisconnect(t *testing.T) {
	eachMake(t, func(t *testing.T, db *sqltest.Database) {
		sqltest.Exec(t, db.DB, "INSERT INTO kv VALUES ('k', 'v')")
		r, b := open(t, db.DSN, func(ctx context.Context, tx *mysql.Tx, _ commit.Branch) error {
			return tx.QueryRowContext(ctx, "SELECT v FROM kv FOR UPDATE").Scan(new(string))
		}), sqltest.Branch("")
		sqltest.Must(t, r.Prepare(t.Context(), b))
		if db.Server.Kind == sqltest.MariaDB {
			sqltest.Int(t, db.DB, "SELECT COUNT(*) FROM kv FOR UPDATE NOWAIT") // its locks have gone, as the docs warn
		}
		sqltest.Must(t, r.Close())
		sqltest.Must(t, db.Server.Lists(t, 1, b.Key)())
		sqltest.Must(t, open(t, db.DSN, nil).Commit(t.Context(), b)) // any error would be logged as trouble
		sqltest.Must(t, db.Server.Lists(t, 0, b.Key)())
	})
}

// MariaDB can acknowledge and lose an XA COMMIT that races the end of the
// preparing connection. There is no such race if that connection has let go by
// the vote, which shows in another's commit succeeding while it is still open.
func TestTheTransactionIsDetachedBeforeTheVote(t *testing.T) {
	eachMake(t, func(t *testing.T, db *sqltest.Database) {
		r, b := open(t, db.DSN, setPayload), sqltest.Branch("k=v")
		r.DB().SetMaxOpenConns(1)
		sqltest.Exec(t, r.DB(), "SET @preparer = 1")
		sqltest.Must(t, r.Prepare(t.Context(), b))
		sqltest.Must(t, r.Commit(t.Context(), b))
		expectRows(t, db, 1)
		if sqltest.Int(t, r.DB(), "SELECT @preparer IS NULL") != 0 || sqltest.Int(t, r.DB(), pick(db, "SELECT @@in_transaction + @@pseudo_slave_mode", "SELECT @@pseudo_replica_mode")) != 0 {
			t.Error("the connection did not go back to the pool as it was")
		}
	})
}

// The adapter's own connections let go at once, so the test takes over the XID
// and prepares it in the plain way, after which only MariaDB holds on.
func TestUnknownXIDIsNotDoneWhileItIsListed(t *testing.T) {
	t.Parallel()
	db := sqltest.Shared(t, sqltest.MariaDB).NewDatabase(t, schema)
	r, b := open(t, db.DSN, setPayload), sqltest.Branch("k=v")
	sqltest.Must(t, r.Prepare(t.Context(), b))
	xid := fmt.Sprintf("'%s','%s',0x6e626163", b.Key, strings.TrimPrefix(db.Server.Prepared(t, b.Key)[0], b.Key))
	sqltest.Exec(t, db.DB, "XA ROLLBACK "+xid)

	proxy := sqltest.NewProxy(t, db)
	trap := proxy.Trap("XA PREPARE")
	old, err := sql.Open("mysql", proxy.DSN+"?multiStatements=true")
	sqltest.Must(t, err)
	defer old.Close() //nolint:errcheck // it is broken
	holder := sqltest.Int(t, old, "SELECT CONNECTION_ID()")
	broken := make(chan error)
	go func() {
		_, err := old.Exec(fmt.Sprintf("XA START %s; INSERT INTO kv VALUES ('k', 'v'); XA END %[1]s; XA PREPARE %[1]s", xid))
		broken <- err
	}()
	trap.Sever()
	sqltest.ExpectError(t, <-broken, "invalid connection")
	trap.Deliver()
	proctest.Eventually(t, db.Server.Lists(t, 1, b.Key))

	for range 2 { // with the name at hand, and from the list
		sqltest.ExpectError(t, r.Commit(t.Context(), b), "XAER_NOTA")
	}
	trap.Close()
	// A commit must not race the detaching, which is over when InnoDB says so.
	proctest.Eventually(t, func() error {
		time.Sleep(150 * time.Millisecond) // the table is refreshed only after 100 ms unread
		if sqltest.Int(t, db.Server.Admin, fmt.Sprint("SELECT COUNT(*) FROM information_schema.innodb_trx WHERE trx_mysql_thread_id = ", holder)) > 0 {
			return errors.New("the old connection still holds the transaction")
		}
		return nil
	})
	sqltest.Must(t, r.Commit(t.Context(), b))
	expectRows(t, db, 1)
}

// A deadlock rolls the whole transaction back, where most errors undo one statement.
func TestASwallowedDeadlockVotesNo(t *testing.T) {
	eachMake(t, func(t *testing.T, db *sqltest.Database) {
		sqltest.Exec(t, db.DB, "INSERT INTO kv VALUES ('a', ''), ('b', '')")
		var holding sync.WaitGroup
		holding.Add(2)
		r := open(t, db.DSN, func(ctx context.Context, tx *mysql.Tx, b commit.Branch) error {
			mine, other := string(b.Payload[:1]), string(b.Payload[1:])
			err := set(ctx, tx, mine+"="+mine)
			holding.Done()
			holding.Wait()
			_ = set(ctx, tx, other+"="+mine)
			_ = set(ctx, tx, "after-"+mine+"=")
			return err
		})
		branches, votes := []commit.Branch{sqltest.Branch("ab"), sqltest.Branch("ba")}, make([]error, 2)
		var wg sync.WaitGroup
		for i, b := range branches {
			wg.Go(func() { votes[i] = r.Prepare(t.Context(), b) })
		}
		wg.Wait()
		if (votes[0] == nil) == (votes[1] == nil) {
			t.Fatalf("the votes are %v, want one Yes", votes)
		}
		expectRows(t, db, 2) // what the victim did next did not commit by itself
		for _, b := range branches {
			sqltest.Must(t, r.Abort(t.Context(), b))
		}
	})
}

func TestWorkCannotEscapeItsTransaction(t *testing.T) {
	eachMake(t, func(t *testing.T, db *sqltest.Database) {
		var kept *mysql.Tx
		var statement *sql.Stmt
		r := open(t, db.DSN, func(ctx context.Context, tx *mysql.Tx, b commit.Branch) (err error) {
			kept = tx
			statement, err = tx.PrepareContext(ctx, "INSERT INTO kv VALUES (UUID(), '')")
			if err == nil {
				_, err = statement.ExecContext(ctx)
			}
			if err == nil {
				_, err = tx.QueryContext(context.Background(), string(b.Payload)) // and leaves the rows open
			}
			return err
		})
		r.DB().SetMaxOpenConns(1)
		for _, query := range []string{"COMMIT", "CREATE TABLE other (n int)", "SELECT a.id FROM information_schema.collations a, information_schema.collations b"} {
			b := sqltest.Branch(query)
			if vote := r.Prepare(t.Context(), b); !strings.HasPrefix(query, "SELECT") {
				sqltest.ExpectError(t, vote, "XAER_RMFAIL")
			}
			sqltest.Must(t, r.Abort(t.Context(), b))
			_, err := kept.ExecContext(t.Context(), "INSERT INTO kv VALUES ('late', '')")
			sqltest.ExpectError(t, err, "connection is already closed")
			_, err = statement.ExecContext(t.Context())
			sqltest.ExpectError(t, err, "statement is closed")
			sqltest.Must(t, r.DB().PingContext(t.Context())) // the pool has its place back
			expectRows(t, db, 0)
		}
	})
}

type foreignConnector struct{ driver.Connector }

func (foreignConnector) Connect(context.Context) (driver.Conn, error) { return foreignConn{}, nil }

type foreignConn struct{ driver.Conn }

func (foreignConn) Close() error { return nil }

func TestBadArguments(t *testing.T) {
	_, err := mysql.Open(t.Context(), "no slash", mysql.Options{})
	sqltest.ExpectError(t, err, "invalid DSN")
	_, err = mysql.New(t.Context(), nil, mysql.Options{})
	sqltest.ExpectError(t, err, "connector is nil")
	_, err = mysql.New(t.Context(), foreignConnector{}, mysql.Options{})
	sqltest.ExpectError(t, err, "is not a connection of")
}

// A socket that has been reset refuses the driver's goodbye.
func TestCloseSucceedsOverDeadConnections(t *testing.T) {
	eachMake(t, func(t *testing.T, db *sqltest.Database) {
		cfg, err := gomysql.ParseDSN(db.DSN)
		sqltest.Must(t, err)
		sockets := make(chan net.Conn, 100)
		cfg.Logger = &gomysql.NopLogger{}
		cfg.DialFunc = func(ctx context.Context, network, addr string) (net.Conn, error) {
			c, err := new(net.Dialer).DialContext(ctx, network, addr)
			sockets <- c
			return c, err
		}
		connector, err := gomysql.NewConnector(cfg)
		sqltest.Must(t, err)
		r, err := mysql.New(t.Context(), connector, mysql.Options{})
		sqltest.Must(t, err)
		sqltest.Must(t, r.DB().Ping())
		for len(sockets) > 0 {
			err := (<-sockets).(interface{ CloseWrite() error }).CloseWrite()
			if !errors.Is(err, net.ErrClosed) { // The resource has closed the one with which it checked the server.
				sqltest.Must(t, err)
			}
		}
		sqltest.Must(t, r.Close())
	})
}

func TestUnfitServers(t *testing.T) {
	t.Parallel()
	const old = "--version=10.5.1-MariaDB" // the installed server, saying that it is
	s := sqltest.Start(t, sqltest.MariaDB)
	db := s.NewDatabase(t)
	_, err := mysql.Open(t.Context(), strings.Replace(db.DSN, "@", "wrong@", 1), mysql.Options{})
	sqltest.ExpectError(t, err, "Access denied")

	// A replica's list says nothing of the primary's.
	sqltest.Exec(t, s.Admin, "SET GLOBAL read_only = ON")
	sqltest.ExpectError(t, open(t, db.DSN, nil).Commit(t.Context(), sqltest.Branch("")), "read_only")

	s.Kill()
	r := open(t, db.DSN, nil)
	s.Restart(t, old)
	sqltest.ExpectError(t, r.Recover(t.Context(), nil), "before 10.5.2")
	_, err = mysql.Open(t.Context(), db.DSN, mysql.Options{})
	sqltest.ExpectError(t, err, "the server is 10.5.1-MariaDB")
}

// The example needs a server, so it is run from here.
func TestExample(t *testing.T) {
	db := sqltest.Shared(t, sqltest.MariaDB).NewDatabase(t, "CREATE TABLE stock (item text, units int)", "INSERT INTO stock VALUES ('teapot', 3)")
	t.Setenv("STOCK_DSN", db.DSN)
	t.Setenv("LOG_DIR", t.TempDir())
	Example()
	if got := sqltest.Int(t, db.DB, "SELECT units FROM stock"); got != 2 {
		t.Errorf("%d teapots are left, want 2", got)
	}
}
