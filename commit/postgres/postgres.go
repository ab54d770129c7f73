// Package postgres makes a PostgreSQL database a [commit.Resource], by way of
// PREPARE TRANSACTION. The server needs max_prepared_transactions above zero.
//
// A branch gets its work in one of two ways. [Options.Apply] turns a payload
// into SQL when the transaction is submitted. [Resource.Work] runs SQL at once,
// under a transaction's ID, and returns a receipt for the origin to add.
//
// Atomic commit gives no snapshot across databases: a reader can see a
// transaction in one before it shows in another.
package postgres

import (
	"context"
	"errors"
	"fmt"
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
	Expiry time.Duration
}

// Resource is one database, for [commit.Config.Resources]. It is a
// [commit.Lister] and a [commit.Holder], whose methods are for its node alone.
type Resource struct {
	face
	branches *sqlbranch.Resource[pgx.Tx]
	pool     *pgxpool.Pool
}

type face = sqlbranch.Face

// Open is [New] with a pool of its own, made from a DSN or a URL in the form of
// [pgxpool.ParseConfig].
func Open(ctx context.Context, dsn string, o Options) (*Resource, error) {
	pool, err := pgxpool.New(ctx, dsn)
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
	cfg := db.work.Config()
	cfg.MaxConns, cfg.MinConns, cfg.MinIdleConns = max(2, cfg.MaxConns/2), 1, 0
	var err error
	if db.finishing, err = pgxpool.NewWithConfig(ctx, cfg); err != nil {
		return nil, fmt.Errorf("postgres: %w", errors.Join(err, db.Close()))
	}
	branches, err := sqlbranch.New(ctx, db, sqlbranch.Options[pgx.Tx](o))
	if err != nil {
		return nil, fmt.Errorf("postgres: %w", err)
	}
	return &Resource{branches, branches, db.work}, nil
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
func (r *Resource) Close() error { return r.branches.Close() }
