// Package mysql makes a MySQL or MariaDB database a [commit.Resource], by way
// of XA. It takes MySQL 8.0.29 or MariaDB 10.5.2, or later, and InnoDB tables.
//
// Most code needs only [Resource.SQL], whose statements join the transaction of
// [commit.Node.Run]. There are two ways beside it. [Options.Apply] turns a
// payload into SQL when the transaction is submitted. [Resource.Work] runs SQL
// at once, under a transaction's ID, and returns a receipt for the origin to add.
//
// Atomic commit gives no snapshot across databases: a reader can see a
// transaction in one before it shows in another.
package mysql

import (
	"context"
	"database/sql"
	"database/sql/driver"
	"errors"
	"fmt"
	"slices"
	"time"

	gomysql "github.com/go-sql-driver/mysql"

	"github.com/nbac/nbac/commit"
	"github.com/nbac/nbac/commit/internal/sqlbranch"
)

// Options configure a Resource. The zero value serves interactive work.
type Options struct {
	// Apply does the work of a branch that was given to [commit.Tx.Add]. An
	// error votes No. An abort cancels ctx.
	Apply func(ctx context.Context, tx *Tx, b commit.Branch) error

	// Expiry is how long interactive work waits, from its first piece, for its
	// transaction to be submitted. The default is a minute.
	// The server itself ends work that is silent for longer, in case its host
	// has vanished, but gives Apply at least that minute.
	Expiry time.Duration

	// LockTimeout is how long a statement in the transaction of
	// [commit.Node.Run] waits for a lock, rounded up to seconds. That ends a deadlock
	// across databases, which no server can see. The default is 2 s.
	LockTimeout time.Duration

	// Isolation is the level of all work, at a round trip for each branch. The
	// default is the connection's. [commit.WithIsolation] overrides it.
	Isolation sql.IsolationLevel

	// Strict refuses a write through [Resource.SQL] unless its context carries a
	// transaction, or comes from [commit.Detach]. Without it, a statement that has
	// lost its context commits at once, whatever becomes of the transaction.
	// Reads pass.
	Strict bool
}

// Resource is one database, for [commit.Config.Resources]. It is
// [commit.Adoptable] and a [commit.Holder], whose methods, and Identity, are for
// its node alone.
type Resource struct {
	face
	branches *sqlbranch.Resource[*Tx]
	db, sql  *sql.DB
}

// face lets Resource embed the methods that both dialects share, with no exported field.
type face = sqlbranch.Face

// levels are the isolation levels that the servers have.
var levels = []sql.IsolationLevel{sql.LevelReadUncommitted, sql.LevelReadCommitted, sql.LevelRepeatableRead, sql.LevelSerializable}

// Open is [New] for a URL, such as "mysql://user:password@host:3306/database",
// or for the driver's own form, "user:password@tcp(host:3306)/database".
func Open(ctx context.Context, dsn string, o Options) (*Resource, error) {
	cfg, err := parseDSN(dsn)
	if err != nil {
		return nil, fmt.Errorf("mysql: %w", err)
	}
	c, err := gomysql.NewConnector(cfg)
	if err != nil {
		return nil, fmt.Errorf("mysql: %w", err)
	}
	return New(ctx, c, o)
}

// New returns a resource for a connector of github.com/go-sql-driver/mysql. It
// makes two pools: [Resource.DB] for work, and up to 8 connections that finish
// branches, so that finishing never waits behind work.
//
// It fails if the server refuses the login or is too old. If the server cannot
// be reached, the resource votes No until it can.
func New(ctx context.Context, c driver.Connector, o Options) (*Resource, error) {
	if c == nil {
		return nil, errors.New("mysql: the connector is nil")
	}
	if o.Isolation != sql.LevelDefault && !slices.Contains(levels, o.Isolation) {
		return nil, fmt.Errorf("mysql: the Isolation is %v, which the server does not have", o.Isolation)
	}
	db := &database{connector: &connector{Connector: c}, isolation: o.Isolation, expiry: o.Expiry}
	db.work = openPool(db.connector, workConnections)
	db.finishing = openPool(db.connector, finishingConnections)
	branches, err := sqlbranch.New(ctx, db, sqlbranch.Options[*Tx]{Apply: o.Apply, Expiry: o.Expiry, LockTimeout: o.LockTimeout})
	if err != nil {
		return nil, fmt.Errorf("mysql: %w", err)
	}
	r := &Resource{face: branches, branches: branches, db: db.work, sql: openSQL(db, branches, o.Strict)}
	branches.ServeAs(r)
	return r, nil
}

// The sizes of the pools.
const (
	workConnections      = 16
	finishingConnections = 8
)

func openPool(c *connector, size int) *sql.DB {
	pool := sql.OpenDB(c)
	pool.SetMaxOpenConns(size)
	pool.SetMaxIdleConns(size)
	pool.SetConnMaxIdleTime(sqlbranch.IdleTime)
	return pool
}

// Work runs a piece of work under a transaction's ID, and returns a receipt for
// [commit.Tx.AddReceipt].
//
// The pieces under one ID run in turn in one database transaction, which keeps
// a connection until the origin submits or aborts, or the work expires. A piece
// that fails is rolled back. So is one whose receipt is not added, and if a
// later piece's was, the resource votes No. It also votes No if the work of any
// receipt has been lost.
func (r *Resource) Work(ctx context.Context, id commit.ID, work func(ctx context.Context, tx *Tx) error) (commit.Receipt, error) {
	return r.branches.Work(ctx, id, work)
}

// DB returns the pool for work, which ordinary queries can share. It has up to
// 16 connections, and closes those that have been idle for 30 s, unless it is told otherwise.
func (r *Resource) DB() *sql.DB { return r.db }

// Close rolls back interactive work and closes both pools. Close the node
// first. Prepared branches stay on the server until it returns.
func (r *Resource) Close() error { return errors.Join(r.sql.Close(), r.branches.Close()) }
