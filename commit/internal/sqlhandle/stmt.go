package sqlhandle

import (
	"context"
	"database/sql/driver"
)

// stmt is a prepared statement, of which the server keeps nothing.
type stmt struct {
	conn  *Conn
	query string
}

func (stmt) Close() error  { return nil }
func (stmt) NumInput() int { return -1 }

func (s stmt) ExecContext(ctx context.Context, args []driver.NamedValue) (driver.Result, error) {
	return s.conn.ExecContext(ctx, s.query, args)
}

func (s stmt) QueryContext(ctx context.Context, args []driver.NamedValue) (driver.Rows, error) {
	return s.conn.QueryContext(ctx, s.query, args)
}

// Arguments are converted only once it is known which connection they go to.

func (stmt) CheckNamedValue(*driver.NamedValue) error     { return nil }
func (s stmt) ColumnConverter(int) driver.ValueConverter  { return s }
func (stmt) ConvertValue(value any) (driver.Value, error) { return value, nil }

// database/sql calls none of the methods below, but users of sql.Conn.Raw do. They
// go by the context that the connection was taken with.

func (s stmt) Exec(args []driver.Value) (driver.Result, error) { return s.conn.Exec(s.query, args) }
func (s stmt) Query(args []driver.Value) (driver.Rows, error)  { return s.conn.Query(s.query, args) }

// Prepare is PrepareContext with no context.
func (c *Conn) Prepare(query string) (driver.Stmt, error) {
	return c.PrepareContext(c.context(), query)
}

// Begin is BeginTx with no context.
func (c *Conn) Begin() (driver.Tx, error) { return c.BeginTx(c.context(), driver.TxOptions{}) }

// Exec is ExecContext with no context.
func (c *Conn) Exec(query string, args []driver.Value) (driver.Result, error) {
	return c.ExecContext(c.context(), query, numbered(args))
}

// Query is QueryContext with no context.
func (c *Conn) Query(query string, args []driver.Value) (driver.Rows, error) {
	return c.QueryContext(c.context(), query, numbered(args))
}

func numbered(args []driver.Value) []driver.NamedValue {
	named := make([]driver.NamedValue, len(args))
	for i, value := range args {
		named[i] = driver.NamedValue{Ordinal: i + 1, Value: value}
	}
	return named
}
