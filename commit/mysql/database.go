package mysql

import (
	"context"
	"database/sql"
	"database/sql/driver"
	"errors"
	"fmt"
	"net"
	"strings"
	"time"

	gomysql "github.com/go-sql-driver/mysql"

	"github.com/nbac/nbac/commit"
	"github.com/nbac/nbac/commit/internal/sqlbranch"
)

// The server errors that are acted on, by their names in the manuals.
const (
	erConCountError    = 1040
	erServerShutdown   = 1053
	erLockWaitTimeout  = 1205
	erLockDeadlock     = 1213
	erQueryInterrupted = 1317
	erXAERNota         = 1397
	erXARBRollback     = 1402
	erXARBTimeout      = 1613
	erXARBDeadlock     = 1614
	erConnectionKilled = 1927 // MariaDB only
)

type database struct{ work, finishing *sql.DB }

// formatID is "nbac" in ASCII.
const formatID = 0x6e626163

// xid returns an identifier with parts of at most 59 and 32 bytes, where 64 each are allowed.
func (f facts) xid(n sqlbranch.Name) string {
	return fmt.Sprintf("'%s','%s%s',%d", n.Key, f.scope, n.Session, formatID)
}

// Check leaves the version to the connector, and tries the right to XA RECOVER.
func (db *database) Check(ctx context.Context) error {
	_, err := db.finishing.ExecContext(ctx, "XA RECOVER")
	return err
}

func (db *database) Begin(ctx context.Context, name sqlbranch.Name) (sqlbranch.Transaction[*Tx], error) {
	c, err := take(ctx, db.work)
	if err != nil {
		return nil, err
	}
	t := &transaction{db, c, c.xid(name)}
	if err := c.exec(ctx, "XA START "+t.xid); err != nil {
		c.drop()
		return nil, err
	}
	return t, nil
}

func (db *database) Finish(ctx context.Context, name sqlbranch.Name, outcome commit.Outcome) error {
	c, err := take(ctx, db.finishing)
	if err != nil {
		return err
	}
	defer c.release()
	verb := "XA ROLLBACK "
	if outcome == commit.Committed {
		verb = "XA COMMIT "
	}
	err = c.exec(ctx, verb+c.xid(name))
	switch code := number(err); {
	case code == erXAERNota:
		return fmt.Errorf("%w: %w", sqlbranch.ErrUnknown, err)
	case code == erXARBRollback && c.mariaDB:
		// This is how MariaDB ends a detached transaction that wrote nothing.
		return nil
	}
	return err
}

func (db *database) List(ctx context.Context) ([]sqlbranch.Name, error) {
	c, err := take(ctx, db.finishing)
	if err != nil {
		return nil, err
	}
	defer c.release()
	var readOnly string // a number or a word, by version
	if err := c.QueryRowContext(ctx, "SELECT @@global.read_only").Scan(&readOnly); err != nil {
		return nil, err
	}
	if readOnly != "0" && readOnly != "OFF" {
		return nil, errors.New("the server is read_only, as a replica is")
	}
	rows, err := c.QueryContext(ctx, "XA RECOVER")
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
		if n := (sqlbranch.Name{Key: data[:gtridLen], Session: session}); ours && format == formatID && n.Valid() {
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
		_ = c.exec(ctx, fmt.Sprint("KILL ", id.V)) // it may have ended since
	}
}

func (db *database) Temporary(err error) bool {
	switch number(err) {
	case 0:
		var network net.Error
		return errors.As(err, &network) || errors.Is(err, gomysql.ErrInvalidConn) || errors.Is(err, driver.ErrBadConn)
	case erConCountError, erServerShutdown, erLockWaitTimeout, erLockDeadlock,
		erQueryInterrupted, erXARBTimeout, erXARBDeadlock, erConnectionKilled:
		return true
	}
	return false
}

func number(err error) uint16 {
	var server *gomysql.MySQLError
	if errors.As(err, &server) {
		return server.Number
	}
	return 0
}

func (db *database) Close() error { return errors.Join(db.work.Close(), db.finishing.Close()) }
