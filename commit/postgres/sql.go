package postgres

import (
	"context"
	"database/sql"
	"database/sql/driver"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgxpool"
	"github.com/jackc/pgx/v5/stdlib"

	"github.com/nbac/nbac/commit/internal/sqlbranch"
	"github.com/nbac/nbac/commit/internal/sqlhandle"
	"github.com/nbac/nbac/commit/internal/sqltext"
)

// SQL returns the database for database/sql, sqlx, GORM and the like. A
// statement whose context carries the transaction of [commit.Node.Run] is part
// of it, and BeginTx there is a savepoint. Any other runs as on a plain pool.
//
// Its connections are those of [Resource.Pool], which is the one to size. It is
// closed with the resource. In [sql.Conn.Raw], a connection is no *stdlib.Conn,
// but has the same methods: assert interface{ Conn() *pgx.Conn }.
func (r *Resource) SQL() *sql.DB { return r.sql }

func openSQL(db *database, branches *sqlbranch.Resource[pgx.Tx], strict bool) *sql.DB {
	return sqlhandle.Open(sqlhandle.Backend{
		Take: branches.Take,
		Borrow: func(ctx context.Context) (sqlhandle.Borrowed, error) {
			var c acquired
			err := branches.Acquire(ctx, func(ctx context.Context) (err error) {
				c, err = acquire(ctx, db.work)
				return err
			})
			if err != nil {
				return nil, err
			}
			return c.std, nil
		},
		Read:   func(query string, args []driver.NamedValue) *sqltext.Statement { return read(query, values(args)) },
		Extend: func(c *sqlhandle.Conn) driver.Conn { return rawConn{c} },
		Strict: strict,
	})
}

func values(named []driver.NamedValue) []any {
	args := make([]any, len(named))
	for i, v := range named {
		args[i] = v.Value
	}
	return args
}

// handleConn is the name under which rawConn embeds it, and so leaves Conn for a method.
type handleConn = sqlhandle.Conn

// rawConn is what sql.Conn.Raw gives.
type rawConn struct{ *handleConn }

// Conn returns pgx's connection, which is the branch's inside a transaction. If
// there is none to be had, it returns one that is closed.
func (c rawConn) Conn() *pgx.Conn {
	var conn *pgx.Conn
	err := c.Expose(func(ctx context.Context, to sqlbranch.Conn) (interrupt func(), err error) {
		branch, inside := to.(branched)
		if !inside {
			conn = to.(stdConn).Conn.Conn()
			return nil, nil
		}
		interrupt, err = branch.t.expose(ctx)
		conn = branch.t.conn.Conn
		return interrupt, err
	})
	if err != nil {
		return closedConn()
	}
	return conn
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

// stdConn is a connection as database/sql drives it.
type stdConn struct {
	*stdlib.Conn
	pool *pgxpool.Pool
}

func (c stdConn) Return()                   { _ = c.Close() } // It cannot fail.
func (c stdConn) Heed(err error) error      { return leaveReadOnly(c.pool, err) }
func (stdConn) RefusedWrite(err error) bool { return sqlState(err) == readOnlyTransaction }

func (c stdConn) Drop() {
	ctx, cancel := context.WithTimeout(context.Background(), tidyTimeout)
	defer cancel()
	_ = c.Conn.Conn().Close(ctx) // The socket is closed even if the goodbye fails.
	c.Return()
}

func (c stdConn) Execute(ctx context.Context, s *sqltext.Statement, args []driver.NamedValue) (driver.Result, error) {
	return c.ExecContext(ctx, s.Text, args)
}

func (c stdConn) Select(ctx context.Context, s *sqltext.Statement, args []driver.NamedValue) (driver.Rows, error) {
	return c.QueryContext(ctx, s.Text, args)
}

// Describe uses the unnamed statement, which a pooler allows.
func (c stdConn) Describe(ctx context.Context, query string) error {
	_, err := c.Conn.Conn().PgConn().Prepare(ctx, "", query, nil)
	return err
}

func (c stdConn) ForbidWrites(ctx context.Context, _ *sqltext.Statement, _ bool) (allow func() error, err error) {
	return forbidWrites(ctx, c.Conn.Conn())
}
