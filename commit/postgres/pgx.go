package postgres

import (
	"context"
	"database/sql/driver"
	"errors"
	"fmt"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgconn"
	"github.com/jackc/pgx/v5/pgxpool"

	"github.com/nbac/nbac/commit"
	"github.com/nbac/nbac/commit/internal/sqlbranch"
	"github.com/nbac/nbac/commit/internal/sqltext"
)

// DB is the database for users of pgx, and for the code that sqlc makes for it.
// A statement whose context carries the transaction of [commit.Node.Run] is
// part of it, and any other runs on [Resource.Pool].
type DB struct {
	pool     *pgxpool.Pool
	branches *sqlbranch.Resource[pgx.Tx]
	strict   bool
}

// Pgx returns the database for users of pgx.
func (r *Resource) Pgx() *DB { return r.pgx }

// Exec runs a statement.
func (db *DB) Exec(ctx context.Context, query string, args ...any) (pgconn.CommandTag, error) {
	return route(db.route).exec(ctx, query, args)
}

// Query runs a query. In a transaction, other statements on this database wait
// until its rows are closed.
func (db *DB) Query(ctx context.Context, query string, args ...any) (pgx.Rows, error) {
	return route(db.route).query(ctx, query, args)
}

// QueryRow runs a query for at most one row, and leaves any error to Scan.
func (db *DB) QueryRow(ctx context.Context, query string, args ...any) pgx.Row {
	return route(db.route).queryRow(ctx, query, args)
}

// SendBatch sends a batch. In a transaction, other statements on this database
// wait until its results are closed.
func (db *DB) SendBatch(ctx context.Context, b *pgx.Batch) pgx.BatchResults {
	return route(db.route).sendBatch(ctx, b)
}

// CopyFrom inserts rows by the copy protocol, and returns how many. If
// [commit.Node.Run] tries again, the source must give its rows again.
func (db *DB) CopyFrom(ctx context.Context, table pgx.Identifier, columns []string, from pgx.CopyFromSource) (int64, error) {
	return route(db.route).copyFrom(ctx, table, columns, from)
}

// Begin is [DB.BeginTx] with no options.
func (db *DB) Begin(ctx context.Context) (pgx.Tx, error) { return db.BeginTx(ctx, pgx.TxOptions{}) }

// BeginTx starts a savepoint if ctx carries a transaction, and a plain transaction
// otherwise. The savepoint's statements belong to it whatever context they carry,
// and other statements on this database wait until it ends. It cannot have another
// isolation level than its transaction has.
func (db *DB) BeginTx(ctx context.Context, o pgx.TxOptions) (pgx.Tx, error) {
	if _, inside := commit.Current(ctx); !inside {
		return db.beginPlain(ctx, o)
	}
	options, err := scopeOptions(o)
	if err != nil {
		return nil, commit.Doom(ctx, err)
	}
	h, err := db.branches.Take(ctx)
	if err != nil {
		return nil, err
	}
	if err := h.Begin(ctx, options); err != nil {
		return nil, err
	}
	return newTx(scope{h, context.WithoutCancel(ctx)}), nil
}

func scopeOptions(o pgx.TxOptions) (driver.TxOptions, error) {
	level, known := inEffect[o.IsoLevel]
	switch {
	case o.BeginQuery != "" || o.CommitQuery != "":
		return driver.TxOptions{}, errors.New("BeginTx inside a transaction is a savepoint, and can have no BeginQuery or CommitQuery")
	case o.IsoLevel != "" && !known:
		return driver.TxOptions{}, fmt.Errorf("BeginTx asks for the level %q, which is none of pgx's", o.IsoLevel)
	}
	return driver.TxOptions{Isolation: driver.IsolationLevel(level), ReadOnly: o.AccessMode == pgx.ReadOnly}, nil
}

func (db *DB) route(ctx context.Context, send send, statements ...*sqltext.Statement) (source, error) {
	h, err := db.branches.Take(ctx)
	if err != nil {
		return nil, err
	}
	if h == nil {
		return db.routePlain(ctx, send, statements)
	}
	return routeHeld(ctx, h, send, statements)
}

func routeHeld(ctx context.Context, h *sqlbranch.Hold, send send, statements []*sqltext.Statement) (source, error) {
	err := h.Query(ctx, func(ctx context.Context, c sqlbranch.Conn) (func() error, error) {
		return send(ctx, c.(branched))
	}, statements...)
	return h, err
}

// scope is the base of a transaction that was begun inside one of Run's.
type scope struct {
	hold *sqlbranch.Hold
	ctx  context.Context // It is for the methods that take none.
}

func (s scope) route(ctx context.Context, send send, statements ...*sqltext.Statement) (source, error) {
	return routeHeld(ctx, s.hold, send, statements)
}

func (s scope) end(ctx context.Context, keep bool) error {
	if keep {
		return s.hold.Commit(ctx)
	}
	return s.hold.Rollback(ctx)
}

func (s scope) expose() pgx.Tx {
	var own pgx.Tx
	err := s.hold.Expose(s.ctx, func(ctx context.Context, c sqlbranch.Conn) (interrupt func(), err error) {
		t := c.(branched).t
		own = t.tx
		return t.expose(ctx)
	})
	if err != nil {
		return closedTx()
	}
	return own
}
