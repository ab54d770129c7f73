package mysql

import (
	"context"
	"database/sql"
	"database/sql/driver"
	"errors"
	"fmt"
	"reflect"

	"github.com/nbac/nbac/commit/internal/sqlbranch"
	"github.com/nbac/nbac/commit/internal/sqlhandle"
	"github.com/nbac/nbac/commit/internal/sqltext"
)

// SQL returns the database for database/sql, sqlx, GORM and the like. A
// statement whose context carries the transaction of [commit.Node.Run] is part
// of it, and BeginTx there is a savepoint. Any other runs as on a plain pool.
//
// Its connections are those of [Resource.DB], which is the one to size. It is
// closed with the resource.
func (r *Resource) SQL() *sql.DB { return r.sql }

func openSQL(db *database, branches *sqlbranch.Resource[*Tx], strict bool) *sql.DB {
	return sqlhandle.Open(sqlhandle.Backend{
		Take: branches.Take,
		Borrow: func(ctx context.Context) (sqlhandle.Borrowed, error) {
			var c connection
			err := branches.Acquire(ctx, func(ctx context.Context) (err error) {
				c, err = take(ctx, db.work)
				return err
			})
			if err != nil {
				return nil, err
			}
			return stdConn{c.driver, c}, nil
		},
		Read:   func(query string, _ []driver.NamedValue) *sqltext.Statement { return read(query) },
		Strict: strict,
	})
}

func read(query string) *sqltext.Statement { return sqltext.Read(sqltext.MySQL, query, nil) }

// stdConn is the driver's side of a connection. Whoever took that from its pool
// uses one side at a time.
type stdConn struct {
	*greeted
	taken connection
}

func (c stdConn) Return()                   { c.taken.release() }
func (c stdConn) Drop()                     { c.taken.drop() }
func (c stdConn) Heed(err error) error      { return c.connector.leaveReadOnly(err) }
func (stdConn) RefusedWrite(err error) bool { return number(err) == erReadOnlyTransaction }

// ForbidWrites makes the session read-only, since a procedure can end a
// transaction and go on. A transaction that has begun cannot be made so. There it
// lets the server's own functions pass, and refuses the rest.
func (c stdConn) ForbidWrites(ctx context.Context, s *sqltext.Statement, inTx bool) (allow func() error, err error) {
	if inTx {
		return nil, c.refuseStoredRoutines(ctx, s.Calls)
	}
	if err := c.taken.exec(ctx, "SET SESSION TRANSACTION READ ONLY"); err != nil {
		return nil, err
	}
	return func() error { return c.taken.exec(ctx, "SET SESSION TRANSACTION READ WRITE") }, nil
}

func (c stdConn) refuseStoredRoutines(ctx context.Context, names []string) error {
	for _, name := range names {
		stored := name == sqltext.Unknown
		if !stored {
			const query = "SELECT COUNT(*) > 0 FROM information_schema.routines WHERE routine_name = ?"
			if err := c.taken.QueryRowContext(ctx, query, name).Scan(&stored); err != nil {
				return err
			}
		}
		if stored {
			return fmt.Errorf("%w (a stored routine in a sql.Tx counts as a write)", sqlbranch.ErrLostContext)
		}
	}
	return nil
}

func (c stdConn) Describe(ctx context.Context, query string) error {
	s, err := c.PrepareContext(ctx, query)
	if err != nil {
		return err
	}
	return s.Close()
}

// Execute prepares a statement if the driver asks for that, as it does when
// there are arguments.
func (c stdConn) Execute(ctx context.Context, statement *sqltext.Statement, args []driver.NamedValue) (driver.Result, error) {
	result, err := c.ExecContext(ctx, statement.Text, args)
	if !errors.Is(err, driver.ErrSkip) {
		return result, err
	}
	s, err := c.prepareFor(ctx, statement, args)
	if err != nil {
		return nil, err
	}
	defer s.Close() //nolint:errcheck // A broken connection fails its next statement.
	return s.(driver.StmtExecContext).ExecContext(ctx, args)
}

// prepareFor counts the arguments, as database/sql does for the real driver.
func (c stdConn) prepareFor(ctx context.Context, statement *sqltext.Statement, args []driver.NamedValue) (driver.Stmt, error) {
	s, err := c.PrepareContext(ctx, statement.Text)
	if err != nil {
		return nil, err
	}
	want := s.NumInput()
	if want >= 0 && want != len(args) {
		_ = s.Close() // A broken connection fails its next statement.
		return nil, fmt.Errorf("sql: expected %d arguments, got %d", want, len(args))
	}
	return s, nil
}

func (c stdConn) Select(ctx context.Context, statement *sqltext.Statement, args []driver.NamedValue) (driver.Rows, error) {
	rows, err := c.QueryContext(ctx, statement.Text, args)
	if !errors.Is(err, driver.ErrSkip) {
		return rows, err
	}
	s, err := c.prepareFor(ctx, statement, args)
	if err != nil {
		return nil, err
	}
	rows, err = s.(driver.StmtQueryContext).QueryContext(ctx, args)
	if err != nil {
		_ = s.Close() // The first error is the cause.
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
	defer r.statement.Close() //nolint:errcheck // A broken connection fails its next statement.
	return r.driverRows.Close()
}

// plainRows are preparedRows for a connector that wraps the driver's, and hides
// the columns' types.
type plainRows struct {
	driver.Rows
	statement driver.Stmt
}

func (r plainRows) Close() error {
	defer r.statement.Close() //nolint:errcheck // A broken connection fails its next statement.
	return r.Rows.Close()
}
