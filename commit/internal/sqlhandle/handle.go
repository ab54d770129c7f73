// Package sqlhandle is the database/sql driver behind each SQL resource's SQL
// method. Its connections are only signposts: a statement whose context carries
// a transaction goes to that transaction's branch, and any other to a
// connection that is borrowed from the resource's pool.
package sqlhandle

import (
	"context"
	"database/sql"
	"database/sql/driver"
	"errors"

	"github.com/nbac/nbac/commit/internal/sqlbranch"
	"github.com/nbac/nbac/commit/internal/sqltext"
)

// Backend is what a dialect gives the driver.
type Backend struct {
	// Take is that of its sqlbranch.Resource.
	Take func(context.Context) (*sqlbranch.Hold, error)

	// Borrow takes a connection for statements outside any transaction.
	Borrow func(context.Context) (Borrowed, error)

	// Read reads a statement in the dialect.
	Read func(query string, args []driver.NamedValue) *sqltext.Statement

	// Extend, unless it is nil, adds the dialect's own methods to a connection,
	// for users of sql.Conn.Raw.
	Extend func(*Conn) driver.Conn

	// Strict is the option of that name.
	Strict bool
}

// Borrowed is a connection of the pool.
type Borrowed interface {
	sqlbranch.Conn
	driver.ConnBeginTx
	driver.Pinger

	// ForbidWrites keeps the next statement from writing, or refuses it with
	// sqlbranch.ErrLostContext. Once the statement has ended, allow must be called,
	// unless it is nil. The session is in no transaction unless inTx is true.
	ForbidWrites(ctx context.Context, s *sqltext.Statement, inTx bool) (allow func() error, err error)

	// Return gives it back. The pool drops it if it is broken.
	Return()

	// Drop closes it, and frees its place in the pool.
	Drop()
}

// Open returns a handle. The limits on connections are those of the backend's pool.
func Open(b Backend) *sql.DB {
	db := sql.OpenDB(connector{&b})
	db.SetMaxIdleConns(64) // They hold nothing, and remember which statements were checked.
	return db
}

// connector makes the handle's connections, none of which is a real one until it is used.
type connector struct{ backend *Backend }

func (c connector) Connect(ctx context.Context) (driver.Conn, error) {
	conn := &Conn{backend: c.backend}
	conn.reset(ctx)
	if c.backend.Extend != nil {
		return c.backend.Extend(conn), nil
	}
	return conn, nil
}

func (c connector) Driver() driver.Driver { return c }

var errNoDSN = errors.New("this driver opens no DSN: use the resource's SQL method")

func (connector) Open(string) (driver.Conn, error)               { return nil, errNoDSN }
func (connector) OpenConnector(string) (driver.Connector, error) { return nil, errNoDSN }
