package mysql

import (
	"context"
	"crypto/rand"
	"crypto/sha256"
	"database/sql"
	"database/sql/driver"
	"encoding/hex"
	"errors"
	"fmt"
	"net"
	"slices"
	"strconv"
	"strings"
	"sync/atomic"
	"time"
)

// connector checks the server behind each new connection, since an address can
// lead to another one at any time.
type connector struct {
	driver.Connector
	mariaDB atomic.Bool   // The last server that was reached is MariaDB.
	era     atomic.Uint64 // Connections of an earlier era are not used again.
}

// leaveReadOnly retires all connections if they lead to a server that no longer
// takes writes. New ones look the address up again.
func (c *connector) leaveReadOnly(err error) error {
	if readOnly(err) {
		c.era.Add(1)
	}
	return err
}

// driverConn is all that database/sql uses of the driver's connections.
type driverConn interface {
	driver.Conn
	driver.ConnBeginTx
	driver.ConnPrepareContext
	driver.ExecerContext
	driver.QueryerContext
	driver.NamedValueChecker
	driver.Pinger
	driver.SessionResetter
	driver.Validator
}

// greeted is a connection of the driver whose server has been checked.
type greeted struct {
	driverConn
	facts
	connector *connector
	era       uint64
	claim     claim
	freed     time.Time // When it last went back to its pool.
}

func (g *greeted) current() bool { return g.era == g.connector.era.Load() }

// facts are what is learned of a connection when it is made.
type facts struct {
	mariaDB bool

	// scope is a hash of the database's name. XA RECOVER lists a whole server's
	// transactions, so ours carry it.
	scope string

	// lock is a named lock that only this connection ever holds. Unlike its
	// number, it cannot mean another connection after the server restarts.
	lock string

	// id is its number. On MariaDB 11.8, CONNECTION_ID() is 0 after an XA PREPARE.
	id string

	waitTimeout int64  // The session's own wait_timeout, in seconds.
	lockWaits   string // These assignments restore the session's own limits on waiting for locks.
}

func (c *connector) Connect(ctx context.Context) (driver.Conn, error) {
	era := c.era.Load()
	conn, err := c.Connector.Connect(ctx)
	if _, ok := errors.AsType[net.UnknownNetworkError](err); ok {
		return nil, errForm // What the driver took for a network's name may be a password.
	}
	if err != nil {
		return nil, err
	}
	full, ok := conn.(driverConn)
	if !ok {
		return nil, errors.Join(fmt.Errorf("a %T is not a connection of github.com/go-sql-driver/mysql", conn), conn.Close())
	}
	g := &greeted{driverConn: full, facts: facts{lock: "nbac-" + rand.Text()}, connector: c, era: era}
	if err := g.greet(ctx); err != nil {
		_ = conn.Close() // The first error is the cause.
		return nil, err
	}
	c.mariaDB.Store(g.mariaDB)
	return g, nil
}

func (g *greeted) greet(ctx context.Context) error {
	row, err := g.row(ctx, "SELECT VERSION(), COALESCE(DATABASE(), ''), CONCAT(@@wait_timeout), CONCAT(@@innodb_lock_wait_timeout), CONCAT(@@lock_wait_timeout), CONCAT(CONNECTION_ID()), GET_LOCK('"+g.lock+"', 0)")
	if err != nil {
		return err
	}
	g.waitTimeout, err = strconv.ParseInt(row[2], 10, 64)
	if err != nil {
		return fmt.Errorf("the server's wait_timeout: %w", err)
	}
	g.lockWaits = lockWaits(row[3], row[4])
	g.id = row[5]
	hash := sha256.Sum256([]byte(row[1]))
	g.scope = hex.EncodeToString(hash[:8])
	g.mariaDB, err = checkVersion(row[0])
	if err != nil {
		return err
	}
	if !g.mariaDB {
		// It is on by default, and setting it takes a privilege.
		row, err = g.row(ctx, "SELECT IF(@@xa_detach_on_prepare, 'ON', 'OFF')")
		if err != nil {
			return err
		}
		if row[0] != "ON" {
			return errors.New("the server's xa_detach_on_prepare is OFF, and must be ON")
		}
	}
	// Without autocommit, a server refuses to finish another connection's transaction.
	_, err = g.ExecContext(ctx, "SET autocommit = 1", nil)
	return err
}

// row returns a query's first row, with "" for whatever is not text.
func (g *greeted) row(ctx context.Context, query string) ([]string, error) {
	rows, err := g.QueryContext(ctx, query, nil)
	if err != nil {
		return nil, err
	}
	values := make([]driver.Value, len(rows.Columns()))
	err = rows.Next(values)
	row := make([]string, len(values))
	for i, v := range values {
		text, _ := v.([]byte)
		row[i] = string(text)
	}
	return row, errors.Join(err, rows.Close())
}

func checkVersion(version string) (mariaDB bool, err error) {
	v := make([]int, 3)
	_, err = fmt.Sscanf(version, "%d.%d.%d", &v[0], &v[1], &v[2])
	mariaDB = strings.Contains(version, "MariaDB")
	switch {
	case err != nil:
		err = fmt.Errorf("the server's version, %q, is not one of MySQL or MariaDB", version)
	case mariaDB && slices.Compare(v, []int{10, 5, 2}) < 0:
		err = fmt.Errorf("the server is %s, and MariaDB before 10.5.2 rolls a prepared transaction back when its connection ends", version)
	case !mariaDB && slices.Compare(v, []int{8, 0, 29}) < 0:
		err = fmt.Errorf("the server is %s, and MySQL before 8.0.29 has no xa_detach_on_prepare", version)
	}
	return mariaDB, err
}

// connection is one that has been taken from a pool.
type connection struct {
	*sql.Conn
	facts
	driver *greeted // It is the driver's side of the same connection, until that is released.
}

func take(ctx context.Context, pool *sql.DB) (c connection, err error) {
	c.Conn, err = pool.Conn(ctx)
	if err != nil {
		return c, err
	}
	err = c.Raw(func(conn any) error {
		c.driver = conn.(*greeted)
		c.facts = c.driver.facts
		return nil
	})
	return c, err
}

func (c connection) exec(ctx context.Context, statement string) error {
	_, err := c.ExecContext(ctx, statement)
	return err
}

// column returns the one column of a query.
func (c connection) column(ctx context.Context, query string) (values []string, err error) {
	rows, err := c.QueryContext(ctx, query)
	if err != nil {
		return nil, err
	}
	defer rows.Close() //nolint:errcheck // Err reports it
	for rows.Next() {
		var value string
		if err := rows.Scan(&value); err != nil {
			return nil, err
		}
		values = append(values, value)
	}
	return values, rows.Err()
}

// release returns the connection to its pool, unless database/sql has dropped it.
func (c connection) release() { _ = c.Close() }

// drop closes the connection for good.
func (c connection) drop() { _ = c.Raw(func(any) error { return driver.ErrBadConn }) }
