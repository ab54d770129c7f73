package mysql

import (
	"cmp"
	"context"
	"database/sql"
	"fmt"
	"strings"
	"time"

	"github.com/nbac/nbac/commit"
	"github.com/nbac/nbac/commit/internal/sqlbranch"
)

// database is the dialect: all that sqlbranch needs of a MySQL or MariaDB database.
type database struct {
	connector       *connector
	work, finishing *sql.DB
	isolation       sql.IsolationLevel
	expiry          time.Duration
	log             sqlbranch.Log
	leaks           leaks
}

// formatID is "nbac" in ASCII.
const formatID = 0x6e626163

// xid returns an identifier with parts of at most 59 and 32 bytes, where 64 each are allowed.
func (f facts) xid(n sqlbranch.Name) string {
	return fmt.Sprintf("'%s','%s%s',%d", n.Key, f.scope, n.Session, formatID)
}

func (db *database) Begin(ctx context.Context, name sqlbranch.Name, terms sqlbranch.Terms) (sqlbranch.Transaction[*Tx], error) {
	c, err := take(context.WithValue(ctx, claiming{}, true), db.work)
	if err != nil {
		return nil, err
	}
	t := &transaction{db: db, name: name, conn: c, xid: c.xid(name), isolation: cmp.Or(terms.Isolation, db.isolation)}
	err = c.driver.setClaim(ctx, claim{name.Member(), name.IdleLimit(db.expiry), terms.LockWait})
	if err == nil && t.isolation != sql.LevelDefault {
		err = c.exec(ctx, "SET TRANSACTION ISOLATION LEVEL "+t.isolation.String())
	}
	if err == nil {
		err = c.exec(ctx, "XA START "+t.xid)
	}
	if err != nil {
		c.drop()
		return nil, db.connector.leaveReadOnly(err)
	}
	return t, nil
}

func (db *database) Finish(ctx context.Context, name sqlbranch.Name, outcome commit.Outcome) error {
	if db.leaks.recall(name) && outcome == commit.Aborted {
		db.reportLeak(name)
	}
	c, err := take(ctx, db.finishing)
	if err != nil {
		return err
	}
	defer c.release()
	// read_only does not stop MySQL, or a privileged login, from finishing the
	// transaction here, while it stays prepared on the new primary.
	if err := c.checkWritable(ctx); err != nil {
		return db.connector.leaveReadOnly(err)
	}
	verb := "XA ROLLBACK "
	if outcome == commit.Committed {
		verb = "XA COMMIT "
	}
	err = c.exec(ctx, verb+c.xid(name))
	code := number(err)
	switch {
	case code == erXAERNota:
		return fmt.Errorf("%w: %w", sqlbranch.ErrUnsure, err)
	case code == erXARBRollback && c.mariaDB:
		// This is how MariaDB ends a detached transaction that wrote nothing.
		return nil
	}
	return db.connector.leaveReadOnly(err)
}

// Confirm has nothing to wait for: a client cannot ask after a replica.
func (db *database) Confirm(ctx context.Context) ([]sqlbranch.Name, error) { return db.List(ctx) }

func (db *database) List(ctx context.Context) ([]sqlbranch.Name, error) {
	c, err := take(ctx, db.finishing)
	if err != nil {
		return nil, err
	}
	defer c.release()
	if err := c.checkWritable(ctx); err != nil {
		return nil, db.connector.leaveReadOnly(err)
	}
	return c.recover(ctx)
}

// recover returns the library's prepared transactions in this database.
func (c connection) recover(ctx context.Context) ([]sqlbranch.Name, error) {
	rows, err := c.QueryContext(ctx, "XA RECOVER")
	if number(err) == erXAERRMErr && !c.mariaDB {
		return nil, fmt.Errorf("the login may not run XA RECOVER: GRANT XA_RECOVER_ADMIN ON *.* to it (%w)", err)
	}
	if err != nil {
		return nil, err
	}
	defer rows.Close() //nolint:errcheck // Err reports it
	var names []sqlbranch.Name
	for rows.Next() {
		var format int64
		var gtridLen, bqualLen int
		var data string
		if err := rows.Scan(&format, &gtridLen, &bqualLen, &data); err != nil {
			return nil, err
		}
		gtridLen = min(max(gtridLen, 0), len(data))
		session, ours := strings.CutPrefix(data[gtridLen:], c.scope)
		n := sqlbranch.Name{Key: data[:gtridLen], Session: session}
		if ours && format == formatID && n.Valid() {
			names = append(names, n)
		}
	}
	return names, rows.Err()
}

// killTimeout keeps a cancelled call short when the server is silent.
const killTimeout = time.Second

// kill ends the server's side of a connection that has been dropped. A server
// does not notice that by itself while a statement waits for a lock, and would
// keep the transaction's other locks until innodb_lock_wait_timeout.
func (db *database) kill(lock string) {
	ctx, cancel := context.WithTimeout(context.Background(), killTimeout)
	defer cancel()
	c, err := take(ctx, db.finishing)
	if err != nil {
		return
	}
	defer c.release()
	var id sql.Null[uint64]
	if c.QueryRowContext(ctx, "SELECT IS_USED_LOCK('"+lock+"')").Scan(&id) == nil && id.Valid {
		_ = c.exec(ctx, fmt.Sprint("KILL ", id.V)) // It may have ended since.
	}
}

func (db *database) Wake(ctx context.Context) {
	c, err := take(ctx, db.finishing)
	if err == nil {
		c.release()
	}
}

func (db *database) Rest() {
	db.finishing.SetMaxIdleConns(0)
	db.finishing.SetMaxIdleConns(finishingConnections)
}

// PoolSize asks each time, since users may set it.
func (db *database) PoolSize() int { return db.work.Stats().MaxOpenConnections }

func (db *database) Log() *sqlbranch.Log { return &db.log }

// Close cannot fail. The driver's one error is a goodbye that did not reach the
// server, and it closes the connection all the same.
func (db *database) Close() error {
	_ = db.work.Close()
	_ = db.finishing.Close()
	return nil
}
