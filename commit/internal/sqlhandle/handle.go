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
)

// Backend is what a dialect gives the driver.
type Backend struct {
	// Take is that of its sqlbranch.Resource.
	Take func(context.Context) (*sqlbranch.Hold, error)

	// Borrow takes a connection for statements outside any transaction.
	Borrow func(context.Context) (Borrowed, error)

	// Isolation returns the level of the branch that a connection runs.
	Isolation func(context.Context, sqlbranch.Conn) (sql.IsolationLevel, error)
}

// Borrowed is a connection of the pool.
type Borrowed interface {
	sqlbranch.Conn
	driver.ConnBeginTx
	driver.Pinger

	// Return gives it back. The pool drops it if it is broken.
	Return()
}

// Open returns a handle. The limits on connections are those of the backend's pool.
func Open(b Backend) *sql.DB {
	db := sql.OpenDB(connector{&b})
	db.SetMaxIdleConns(64) // they hold nothing, and remember which statements were checked
	return db
}

type connector struct{ backend *Backend }

func (c connector) Connect(context.Context) (driver.Conn, error) {
	return &conn{backend: c.backend}, nil
}

func (c connector) Driver() driver.Driver { return c }

func (connector) Open(string) (driver.Conn, error) {
	return nil, errors.New("this driver opens no DSN: use the resource's SQL method")
}
