package mysql

import (
	"context"
	"database/sql"
	"database/sql/driver"
	"errors"
	"reflect"
	"strings"

	"github.com/nbac/nbac/commit/internal/sqlbranch"
	"github.com/nbac/nbac/commit/internal/sqlhandle"
)

// SQL returns the database for database/sql, sqlx, GORM and the like. A
// statement whose context carries the transaction of [commit.Node.Run] is part
// of it, and BeginTx there is a savepoint. Any other runs as on a plain pool.
//
// Its connections are those of [Resource.DB], which is the one to size. It is
// closed with the resource.
func (r *Resource) SQL() *sql.DB { return r.sql }

func openSQL(db *database, branches *sqlbranch.Resource[*Tx]) *sql.DB {
	return sqlhandle.Open(sqlhandle.Backend{
		Take: branches.Take,
		Borrow: func(ctx context.Context) (sqlhandle.Borrowed, error) {
			c, err := take(ctx, db.work)
			if err != nil {
				return nil, err
			}
			return stdConn{c.driver, c}, nil
		},
		Isolation: func(ctx context.Context, c sqlbranch.Conn) (sql.IsolationLevel, error) {
			if db.isolation != sql.LevelDefault {
				return db.isolation, nil
			}
			// The variable's name depends on the version.
			row, err := c.(stdConn).row(ctx, "SHOW SESSION VARIABLES WHERE Variable_name IN ('tx_isolation', 'transaction_isolation')")
			for level := sql.LevelSerializable; err == nil && level > sql.LevelDefault; level-- {
				if strings.EqualFold(level.String(), strings.ReplaceAll(row[1], "-", " ")) {
					return level, nil
				}
			}
			return sql.LevelDefault, err
		},
	})
}

// stdConn is the driver's side of a connection. Whoever took that from its pool
// uses one side at a time.
type stdConn struct {
	*greeted
	taken connection
}

func (t *transaction) Conn() sqlbranch.Branched { return stdConn{t.conn.driver, t.conn} }

func (c stdConn) Return()              { c.taken.release() }
func (c stdConn) Heed(err error) error { return c.connector.leaveReadOnly(err) }

// Ended is never so: under XA, a server refuses whatever would commit.
func (stdConn) Ended() bool { return false }

func (c stdConn) Describe(ctx context.Context, query string) error {
	s, err := c.PrepareContext(ctx, query)
	if err != nil {
		return err
	}
	return s.Close()
}

// ExecContext prepares a statement if the driver asks for that, as it does when
// there are arguments.
func (c stdConn) ExecContext(ctx context.Context, query string, args []driver.NamedValue) (driver.Result, error) {
	if result, err := c.greeted.ExecContext(ctx, query, args); !errors.Is(err, driver.ErrSkip) {
		return result, err
	}
	s, err := c.PrepareContext(ctx, query)
	if err != nil {
		return nil, err
	}
	defer s.Close() //nolint:errcheck // a broken connection fails its next statement
	return s.(driver.StmtExecContext).ExecContext(ctx, args)
}

func (c stdConn) QueryContext(ctx context.Context, query string, args []driver.NamedValue) (driver.Rows, error) {
	if rows, err := c.greeted.QueryContext(ctx, query, args); !errors.Is(err, driver.ErrSkip) {
		return rows, err
	}
	s, err := c.PrepareContext(ctx, query)
	if err != nil {
		return nil, err
	}
	rows, err := s.(driver.StmtQueryContext).QueryContext(ctx, args)
	if err != nil {
		_ = s.Close() // the first error is the cause
		return nil, err
	}
	if full, ok := rows.(driverRows); ok {
		return preparedRows{full, s}, nil
	}
	return plainRows{rows, s}, nil
}

// driverRows is all that the driver's rows can do.
type driverRows interface {
	driver.RowsNextResultSet
	ColumnTypeDatabaseTypeName(int) string
	ColumnTypeNullable(int) (nullable, ok bool)
	ColumnTypePrecisionScale(int) (precision, scale int64, ok bool)
	ColumnTypeScanType(int) reflect.Type
}

// preparedRows close their statement with them.
type preparedRows struct {
	driverRows
	statement driver.Stmt
}

func (r preparedRows) Close() error {
	defer r.statement.Close() //nolint:errcheck // a broken connection fails its next statement
	return r.driverRows.Close()
}

// plainRows are preparedRows for a connector that wraps the driver's, and hides
// the columns' types.
type plainRows struct {
	driver.Rows
	statement driver.Stmt
}

func (r plainRows) Close() error {
	defer r.statement.Close() //nolint:errcheck // a broken connection fails its next statement
	return r.Rows.Close()
}
