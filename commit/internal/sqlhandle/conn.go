package sqlhandle

import (
	"context"
	"database/sql"
	"database/sql/driver"
	"errors"
	"fmt"
	"slices"

	"github.com/nbac/nbac/commit"
	"github.com/nbac/nbac/commit/internal/sqlbranch"
)

// conn has one user at a time, by the rules of database/sql.
type conn struct {
	backend *Backend
	plain   Borrowed        // kept until its user is done, as a sql.Conn needs
	plainTx bool            // a transaction is open on it
	scope   *sqlbranch.Hold // from BeginTx inside a transaction, to its end
}

var errMixed = errors.New("a statement with the context of a transaction was given to a sql.Tx that was begun outside it")

// route says where a statement runs: on a hold, or if that is nil on c.plain.
func (c *conn) route(ctx context.Context) (*sqlbranch.Hold, error) {
	if c.scope != nil {
		return c.scope, nil
	}
	if _, inside := commit.Current(ctx); !inside {
		return nil, c.borrow(ctx)
	}
	if c.plainTx {
		return nil, commit.Doom(ctx, errMixed)
	}
	return c.backend.Take(ctx)
}

func (c *conn) borrow(ctx context.Context) (err error) {
	if c.plain == nil {
		c.plain, err = c.backend.Borrow(ctx)
	}
	return err
}

func (c *conn) exec(ctx context.Context, f func(context.Context, sqlbranch.Conn) error) error {
	h, err := c.route(ctx)
	switch {
	case err != nil:
		return err
	case h == nil:
		return c.plain.Heed(f(ctx, c.plain))
	}
	return h.Exec(ctx, f)
}

func (c *conn) ExecContext(ctx context.Context, query string, args []driver.NamedValue) (result driver.Result, err error) {
	err = c.exec(ctx, func(ctx context.Context, to sqlbranch.Conn) error {
		args, err := convert(to, args)
		if err == nil {
			result, err = to.ExecContext(ctx, query, args)
		}
		return err
	})
	if err == nil && c.scope != nil {
		c.scope.Ran(query)
	}
	return result, err
}

func (c *conn) QueryContext(ctx context.Context, query string, args []driver.NamedValue) (driver.Rows, error) {
	run := func(ctx context.Context, to sqlbranch.Conn) (driver.Rows, error) {
		args, err := convert(to, args)
		if err != nil {
			return nil, err
		}
		return to.QueryContext(ctx, query, args)
	}
	h, err := c.route(ctx)
	if err != nil {
		return nil, err
	}
	if h == nil {
		r, err := run(ctx, c.plain)
		return r, c.plain.Heed(err)
	}
	r := &rows{hold: h}
	err = h.Query(ctx, func(ctx context.Context, to sqlbranch.Conn) (_ func() error, err error) {
		if r.inner, err = run(ctx, to); err != nil {
			return nil, err
		}
		r.describe()
		return r.inner.Close, nil
	})
	return r, err
}

// CheckNamedValue leaves arguments to convert, where an error dooms as any other does.
func (c *conn) CheckNamedValue(*driver.NamedValue) error { return nil }

func convert(to sqlbranch.Conn, args []driver.NamedValue) ([]driver.NamedValue, error) {
	args = slices.Clone(args)
	for i := range args {
		if err := to.CheckNamedValue(&args[i]); err != nil {
			return nil, fmt.Errorf("sql: converting argument %d: %w", args[i].Ordinal, err)
		}
	}
	return args, nil
}

func (c *conn) BeginTx(ctx context.Context, o driver.TxOptions) (driver.Tx, error) {
	if c.scope != nil || c.plainTx {
		return nil, commit.Doom(ctx, errors.New("the connection has a transaction open already"))
	}
	h, err := c.route(ctx)
	if err != nil {
		return nil, err
	}
	if h == nil {
		tx, err := c.plain.BeginTx(ctx, o)
		c.plainTx = err == nil
		return plainTx{c, tx}, c.plain.Heed(err)
	}
	err = h.Begin(ctx, func(ctx context.Context, to sqlbranch.Conn) error {
		want := sql.IsolationLevel(o.Isolation)
		if want == sql.LevelDefault {
			return nil
		}
		have, err := c.backend.Isolation(ctx, to)
		if err == nil && have < want {
			err = fmt.Errorf("BeginTx asks for the level %v inside a transaction that is %v: set Options.Isolation", want, have)
		}
		return err
	})
	if err != nil {
		return nil, err
	}
	c.scope = h
	return scope{c, ctx}, nil
}

type plainTx struct {
	conn *conn
	tx   driver.Tx
}

func (t plainTx) Commit() error   { t.conn.plainTx = false; return t.tx.Commit() }
func (t plainTx) Rollback() error { t.conn.plainTx = false; return t.tx.Rollback() }

type scope struct {
	conn *conn
	ctx  context.Context
}

func (s scope) Commit() error   { return s.leave().Commit(s.ctx) }
func (s scope) Rollback() error { return s.leave().Rollback(s.ctx) }

func (s scope) leave() (h *sqlbranch.Hold) {
	h, s.conn.scope = s.conn.scope, nil
	return h
}

// PrepareContext only checks the statement, since each run of it may go elsewhere.
func (c *conn) PrepareContext(ctx context.Context, query string) (driver.Stmt, error) {
	return stmt{c, query}, c.exec(ctx, func(ctx context.Context, to sqlbranch.Conn) error { return to.Describe(ctx, query) })
}

// Ping is about the database, and no part of any transaction.
func (c *conn) Ping(ctx context.Context) error {
	if err := c.borrow(ctx); err != nil {
		return err
	}
	return c.plain.Ping(ctx)
}

// IsValid is asked when the user is done, which frees what was borrowed.
func (c *conn) IsValid() bool { return c.Close() == nil }

func (c *conn) ResetSession(context.Context) error { return nil }

func (c *conn) Close() error {
	if c.plain != nil {
		c.plain.Return()
		c.plain = nil
	}
	return nil
}

// The interfaces of database/sql require these, and it calls none of them.
var errNoContext = errors.New("this driver needs a context")

func (*conn) Prepare(string) (driver.Stmt, error)       { return nil, errNoContext }
func (*conn) Begin() (driver.Tx, error)                 { return nil, errNoContext }
func (stmt) Exec([]driver.Value) (driver.Result, error) { return nil, errNoContext }
func (stmt) Query([]driver.Value) (driver.Rows, error)  { return nil, errNoContext }

type stmt struct {
	conn  *conn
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
