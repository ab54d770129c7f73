package postgres

import (
	"context"
	"database/sql"
	"database/sql/driver"
	"slices"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgconn"

	"github.com/nbac/nbac/commit/internal/sqlbranch"
	"github.com/nbac/nbac/commit/internal/sqltext"
)

// branched is the connection of a transaction, for database/sql and as a sender
// for pgx. Each of its methods sends BEGIN first, if that is still to be done.
type branched struct{ t *transaction }

func (t *transaction) Conn() sqlbranch.Branched { return branched{t} }

func (c branched) Admit(ctx context.Context, s *sqltext.Statement) error { return c.t.admit(ctx, s) }
func (c branched) Ended() bool                                           { return c.t.ended() }
func (c branched) Residue() *sqlbranch.Residue                           { return &c.t.residue }
func (c branched) Heed(err error) error                                  { return c.t.conn.std.Heed(err) }
func (c branched) RefusedWrite(err error) bool                           { return c.t.conn.std.RefusedWrite(err) }

func (c branched) CheckNamedValue(v *driver.NamedValue) error { return c.t.conn.std.CheckNamedValue(v) }

func (c branched) Describe(ctx context.Context, query string) error {
	if err := c.t.begin(ctx); err != nil {
		return err
	}
	return c.t.conn.std.Describe(ctx, query)
}

func (c branched) Execute(ctx context.Context, s *sqltext.Statement, args []driver.NamedValue) (driver.Result, error) {
	tag, err := c.Exec(ctx, s.Text, values(args)...)
	return driver.RowsAffected(tag.RowsAffected()), err
}

func (c branched) Select(ctx context.Context, s *sqltext.Statement, args []driver.NamedValue) (driver.Rows, error) {
	if err := c.begin(ctx, values(args)); err != nil {
		return nil, err
	}
	return c.t.conn.std.Select(ctx, s, args)
}

// begin also guards against a statement that one of its arguments replaces.
func (c branched) begin(ctx context.Context, args []any) error {
	if slices.ContainsFunc(args, rewrites) {
		return c.t.guard(ctx)
	}
	return c.t.begin(ctx)
}

func (c branched) Exec(ctx context.Context, query string, args ...any) (pgconn.CommandTag, error) {
	if slices.ContainsFunc(args, rewrites) {
		if err := c.t.guard(ctx); err != nil {
			return pgconn.CommandTag{}, err
		}
	}
	return c.t.exec(ctx, query, args)
}

func (c branched) Query(ctx context.Context, query string, args ...any) (pgx.Rows, error) {
	if err := c.begin(ctx, args); err != nil {
		return failedRows(err), err
	}
	return c.t.tx.Query(ctx, query, args...)
}

func (c branched) SendBatch(ctx context.Context, b *pgx.Batch) pgx.BatchResults {
	for _, q := range b.QueuedQueries {
		if err := c.begin(ctx, q.Arguments); err != nil {
			return pgx.FailedBatchResults(b, err)
		}
	}
	if err := c.t.begin(ctx); err != nil { // The batch may be empty.
		return pgx.FailedBatchResults(b, err)
	}
	return c.t.tx.SendBatch(ctx, b)
}

func (c branched) CopyFrom(ctx context.Context, table pgx.Identifier, columns []string, from pgx.CopyFromSource) (int64, error) {
	if err := c.t.begin(ctx); err != nil {
		return 0, err
	}
	return c.t.tx.CopyFrom(ctx, table, columns, from)
}

func (c branched) Prepare(ctx context.Context, name, query string) (*pgconn.StatementDescription, error) {
	if err := c.t.begin(ctx); err != nil {
		return nil, err
	}
	return c.t.tx.Prepare(ctx, name, query)
}

// levels gives pgx's name for each level of database/sql that the server has.
var levels = map[sql.IsolationLevel]pgx.TxIsoLevel{
	sql.LevelReadUncommitted: pgx.ReadUncommitted,
	sql.LevelReadCommitted:   pgx.ReadCommitted,
	sql.LevelRepeatableRead:  pgx.RepeatableRead,
	sql.LevelSnapshot:        pgx.RepeatableRead,
	sql.LevelSerializable:    pgx.Serializable,
}

// inEffect gives the level that the server provides under each name.
var inEffect = map[pgx.TxIsoLevel]sql.IsolationLevel{
	pgx.ReadUncommitted: sql.LevelReadCommitted,
	pgx.ReadCommitted:   sql.LevelReadCommitted,
	pgx.RepeatableRead:  sql.LevelRepeatableRead,
	pgx.Serializable:    sql.LevelSerializable,
}

func (c branched) BeginScope(ctx context.Context, o driver.TxOptions) error {
	want := sql.IsolationLevel(o.Isolation)
	if want != sql.LevelDefault {
		have, err := c.level(ctx)
		if err != nil {
			return err
		}
		if have != inEffect[levels[want]] {
			return sqlbranch.WrongLevel(want, have)
		}
	}
	statement := sqlbranch.ScopeSavepoint
	if o.ReadOnly {
		statement += "; SET TRANSACTION READ ONLY" // The server ends this with the savepoint.
	}
	err := c.t.Exec(ctx, statement)
	c.t.locals.inScope = err == nil
	return err
}

// level asks the server, since a statement may have set it.
func (c branched) level(ctx context.Context) (sql.IsolationLevel, error) {
	if err := c.t.begin(ctx); err != nil {
		return 0, err
	}
	var name string
	err := c.t.tx.QueryRow(ctx, "SHOW transaction_isolation", unnamed).Scan(&name)
	return inEffect[pgx.TxIsoLevel(name)], err
}

func (c branched) EndScope(ctx context.Context, keep bool) error {
	statement := "RELEASE " + sqlbranch.ScopeSavepoint
	if !keep {
		statement = "ROLLBACK TO " + sqlbranch.ScopeSavepoint + "; " + statement
		c.t.watch.guarded = false
	}
	if err := c.t.Exec(ctx, statement); err != nil {
		return err
	}
	return c.t.locals.end(ctx, c.t, keep)
}
