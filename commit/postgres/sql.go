package postgres

import (
	"context"
	"database/sql"
	"database/sql/driver"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgconn"
	"github.com/jackc/pgx/v5/pgxpool"
	"github.com/jackc/pgx/v5/stdlib"

	"github.com/nbac/nbac/commit/internal/sqlbranch"
	"github.com/nbac/nbac/commit/internal/sqlhandle"
)

// SQL returns the database for database/sql, sqlx, GORM and the like. A
// statement whose context carries the transaction of [commit.Node.Run] is part
// of it, and BeginTx there is a savepoint. Any other runs as on a plain pool.
//
// Its connections are those of [Resource.Pool], which is the one to size. It is
// closed with the resource.
func (r *Resource) SQL() *sql.DB { return r.sql }

func openSQL(db *database, branches *sqlbranch.Resource[pgx.Tx]) *sql.DB {
	return sqlhandle.Open(sqlhandle.Backend{
		Take: branches.Take,
		Borrow: func(ctx context.Context) (sqlhandle.Borrowed, error) {
			c, err := acquire(ctx, db.work)
			if err != nil {
				return nil, err
			}
			return c.std, nil
		},
		Isolation: func(ctx context.Context, c sqlbranch.Conn) (sql.IsolationLevel, error) {
			var name string
			conn, err := c.(branched).begun(ctx)
			if err == nil {
				err = conn.QueryRow(ctx, "SHOW transaction_isolation", unnamed).Scan(&name)
			}
			return levels[pgx.TxIsoLevel(name)], err
		},
	})
}

var levels = map[pgx.TxIsoLevel]sql.IsolationLevel{
	pgx.ReadUncommitted: sql.LevelReadCommitted, // which is what the server gives for it
	pgx.ReadCommitted:   sql.LevelReadCommitted,
	pgx.RepeatableRead:  sql.LevelSnapshot,
	pgx.Serializable:    sql.LevelSerializable,
}

// acquired is a connection of a pool, for pgx and for database/sql.
type acquired struct {
	*pgx.Conn
	std stdConn
}

// acquire goes through stdlib, which cannot wrap a connection afterwards.
func acquire(ctx context.Context, pool *pgxpool.Pool) (acquired, error) {
	c, err := stdlib.GetPoolConnector(pool).Connect(ctx)
	if err != nil {
		return acquired{}, err
	}
	std := c.(*stdlib.Conn)
	return acquired{std.Conn(), stdConn{std, pool}}, nil
}

// Release returns the connection to its pool.
func (c acquired) Release() { c.std.Return() }

type stdConn struct {
	*stdlib.Conn
	pool *pgxpool.Pool
}

func (c stdConn) Return()              { _ = c.Close() } // it cannot fail
func (c stdConn) Heed(err error) error { return leaveReadOnly(c.pool, err) }

// Describe uses the unnamed statement, which a pooler allows.
func (c stdConn) Describe(ctx context.Context, query string) error {
	_, err := c.Conn.Conn().PgConn().Prepare(ctx, "", query, nil)
	return err
}

// branched is the connection of a transaction.
type branched struct{ t *transaction }

func (t *transaction) Conn() sqlbranch.Branched { return branched{t} }

// admit sees each of a user's statements before it is sent.
func (c branched) admit(query string, args []any) error {
	c.t.reads.note(query, args)
	return vet(query)
}

// begun returns the connection, once it is in the transaction.
func (c branched) begun(ctx context.Context) (acquired, error) {
	err := c.t.begin(ctx)
	return c.t.conn.acquired, err
}

func (c branched) Ended() bool {
	return c.t.tx != nil && !c.t.conn.IsClosed() && c.t.conn.PgConn().TxStatus() == 'I'
}

func (c branched) Heed(err error) error                       { return c.t.conn.std.Heed(err) }
func (c branched) CheckNamedValue(v *driver.NamedValue) error { return c.t.conn.std.CheckNamedValue(v) }

func (c branched) Describe(ctx context.Context, query string) error {
	conn, err := c.begun(ctx)
	if err != nil {
		return err
	}
	return conn.std.Describe(ctx, query)
}

func (c branched) exec(ctx context.Context, query string, args []any) (pgconn.CommandTag, error) {
	if err := c.admit(query, args); err != nil {
		return pgconn.CommandTag{}, err
	}
	return c.t.exec(ctx, query, args)
}

func (c branched) ExecContext(ctx context.Context, query string, args []driver.NamedValue) (driver.Result, error) {
	tag, err := c.exec(ctx, query, values(args))
	return driver.RowsAffected(tag.RowsAffected()), err
}

func (c branched) QueryContext(ctx context.Context, query string, args []driver.NamedValue) (driver.Rows, error) {
	if err := c.admit(query, values(args)); err != nil {
		return nil, err
	}
	conn, err := c.begun(ctx)
	if err != nil {
		return nil, err
	}
	return conn.std.QueryContext(ctx, query, args)
}

func values(named []driver.NamedValue) []any {
	args := make([]any, len(named))
	for i, v := range named {
		args[i] = v.Value
	}
	return args
}
