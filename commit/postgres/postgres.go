// Package postgres makes a PostgreSQL database a [commit.Resource], by way of
// PREPARE TRANSACTION. The server needs max_prepared_transactions above zero.
//
// Most code needs only [Resource.SQL], whose statements join the transaction of
// [commit.Node.Run]. There are two ways beside it. [Options.Apply] turns a
// payload into SQL when the transaction is submitted. [Resource.Work] runs SQL
// at once, under a transaction's ID, and returns a receipt for the origin to add.
//
// Atomic commit gives no snapshot across databases: a reader can see a
// transaction in one before it shows in another.
package postgres

import (
	"context"
	"database/sql"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgxpool"

	"github.com/nbac/nbac/commit"
	"github.com/nbac/nbac/commit/internal/sqlbranch"
)

// Options configure a Resource. The zero value serves interactive work.
type Options struct {
	// Apply does the work of a branch that was given to [commit.Tx.Add]. An
	// error votes No. It must run its statements with ctx, which an abort
	// cancels, and must neither end tx nor keep it.
	Apply func(ctx context.Context, tx pgx.Tx, b commit.Branch) error

	// Expiry is how long interactive work waits, from its first piece, for its
	// transaction to be submitted. The default is a minute.
	// The server itself ends work that is silent for longer, in case its host
	// has vanished, but gives Apply at least that minute.
	Expiry time.Duration

	// LockTimeout is how long a statement in the transaction of
	// [commit.Node.Run] waits for a lock. That ends a deadlock
	// across databases, which no server can see. The default is 2 s.
	LockTimeout time.Duration

	// Isolation is the level of all work. The default is the server's.
	// [commit.WithIsolation] overrides it.
	Isolation pgx.TxIsoLevel

	// FinishDSN is a second way to the same database, on which branches are
	// finished. Behind a pooler, give the server's own address or a pool that no
	// work uses. Otherwise work that waits for a prepared row can take every
	// connection, and keep out the commit that it waits for.
	FinishDSN string

	// Strict refuses a write through [Resource.SQL] or [Resource.Pgx] unless its context carries a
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
	branches *sqlbranch.Resource[pgx.Tx]
	pool     *pgxpool.Pool
	sql      *sql.DB
	pgx      *DB
}

// face lets Resource embed the methods that both dialects share, with no exported field.
type face = sqlbranch.Face

// Open is [New] with a pool of its own, made from a DSN or a URL in the form of
// [pgxpool.ParseConfig]. Behind a pooler, that pool uses no named statements
// unless the DSN has a default_query_exec_mode. It closes a connection that has been
// idle for 30 s, unless the DSN has a pool_max_conn_idle_time.
func Open(ctx context.Context, dsn string, o Options) (*Resource, error) {
	cfg, err := parseDSN(dsn)
	if err != nil {
		return nil, fmt.Errorf("postgres: %w", err)
	}
	listen(cfg)
	if !strings.Contains(dsn, "pool_max_conn_idle_time") {
		closeIdle(cfg)
	}
	if !strings.Contains(dsn, "default_query_exec_mode") && cfg.ConnConfig.DescriptionCacheCapacity > 0 {
		avoidNamedStatements(cfg)
	}
	pool, err := pgxpool.NewWithConfig(ctx, cfg)
	if err != nil {
		return nil, fmt.Errorf("postgres: %w", err)
	}
	return open(ctx, &database{work: pool, ownsWork: true}, o)
}

// New returns a resource that does its work in a pool, which stays the caller's
// to close. To finish branches it opens up to half as many connections again,
// and at least two, so that finishing never waits behind work.
//
// It fails if the server refuses the login or cannot prepare transactions. If
// the server cannot be reached, the resource votes No until it can.
func New(ctx context.Context, pool *pgxpool.Pool, o Options) (*Resource, error) {
	if pool == nil {
		return nil, errors.New("postgres: the pool is nil")
	}
	return open(ctx, &database{work: pool}, o)
}

func open(ctx context.Context, db *database, o Options) (*Resource, error) {
	if err := db.configure(ctx, o); err != nil {
		return nil, fmt.Errorf("postgres: %w", errors.Join(err, db.Close()))
	}
	branches, err := sqlbranch.New(ctx, db, sqlbranch.Options[pgx.Tx]{Apply: o.Apply, Expiry: o.Expiry, LockTimeout: o.LockTimeout})
	if err != nil {
		return nil, fmt.Errorf("postgres: %w", err)
	}
	if db.apart {
		if err := db.checkWork(ctx); err != nil {
			return nil, fmt.Errorf("postgres: %w", errors.Join(err, branches.Close()))
		}
	}
	r := &Resource{
		face:     branches,
		branches: branches,
		pool:     db.work,
		sql:      openSQL(db, branches, o.Strict),
		pgx:      &DB{pool: db.work, branches: branches, strict: o.Strict},
	}
	branches.ServeAs(r)
	return r, nil
}

// configure takes in the options, and makes the pool for finishing.
func (db *database) configure(ctx context.Context, o Options) (err error) {
	db.isolation = o.Isolation
	db.expiry = o.Expiry
	db.apart = o.FinishDSN != ""
	if !slices.Contains([]pgx.TxIsoLevel{"", pgx.ReadUncommitted, pgx.ReadCommitted, pgx.RepeatableRead, pgx.Serializable}, o.Isolation) {
		return fmt.Errorf("the Isolation is %q, which is none of pgx's levels", o.Isolation)
	}
	cfg := db.work.Config()
	db.size = cfg.MaxConns
	db.batches = cfg.ConnConfig.DefaultQueryExecMode != pgx.QueryExecModeDescribeExec
	size := max(2, cfg.MaxConns/2)
	if db.apart {
		cfg, err = parseDSN(o.FinishDSN)
		if err != nil {
			return fmt.Errorf("the FinishDSN: %w", err)
		}
		if strings.Contains(o.FinishDSN, "pool_max_conns") {
			size = cfg.MaxConns
		}
	}
	cfg.MaxConns = size
	cfg.MinConns = 0
	cfg.MinIdleConns = 0
	closeIdle(cfg)
	listen(cfg)
	db.finishing, err = pgxpool.NewWithConfig(ctx, cfg)
	return err
}

// Work runs a piece of work under a transaction's ID, and returns a receipt for
// [commit.Tx.AddReceipt]. The function is bound by the rules of [Options.Apply].
//
// The pieces under one ID run in turn in one database transaction, which keeps
// a connection until the origin submits or aborts, or the work expires. A piece
// that fails is rolled back. So is one whose receipt is not added, and if a
// later piece's was, the resource votes No. It also votes No if the work of any
// receipt has been lost.
func (r *Resource) Work(ctx context.Context, id commit.ID, work func(ctx context.Context, tx pgx.Tx) error) (commit.Receipt, error) {
	return r.branches.Work(ctx, id, work)
}

// Pool returns the pool for work, which ordinary queries can share.
func (r *Resource) Pool() *pgxpool.Pool { return r.pool }

// Close rolls back interactive work and closes the resource's own connections.
// Close the node first. Prepared branches stay on the server until it returns.
func (r *Resource) Close() error { return errors.Join(r.sql.Close(), r.branches.Close()) }
