package sqlhandle

import (
	"context"
	"database/sql/driver"
	"errors"
	"fmt"

	"github.com/nbac/nbac/commit"
	"github.com/nbac/nbac/commit/internal/ambient"
	"github.com/nbac/nbac/commit/internal/sqlbranch"
	"github.com/nbac/nbac/commit/internal/sqltext"
)

// Conn is a connection of the driver. It has one user at a time, by the rules of
// database/sql, and keeps nothing from one user to the next.
type Conn struct {
	backend   *Backend
	takenWith context.Context // Its user took it from database/sql with this context.
	client    *sqlbranch.Client
	ledger    ledger

	// Outside a transaction:
	plain      Borrowed // It is kept until its user is done, as a sql.Conn needs.
	spoiled    bool     // The borrowed connection must not go to another user.
	openRows   int      // How many rows are open on it.
	plainTx    bool     // A sql.Tx is open on it.
	detachedTx bool     // That sql.Tx is free to write.
	readOnlyTx bool     // That sql.Tx is read-only.

	// Inside one:
	lastPart *ambient.Part   // That of the last statement whose context had one.
	scope    *sqlbranch.Hold // It is held from BeginTx to its end.
	exposed  *sqlbranch.Hold // It is held from Expose to the next use.
}

func (c *Conn) reset(ctx context.Context) {
	*c = Conn{backend: c.backend, takenWith: ctx, client: new(sqlbranch.Client)}
}

// exec sends a statement that leaves nothing open.
func (c *Conn) exec(ctx context.Context, s *sqltext.Statement, send func(context.Context, sqlbranch.Conn) error) error {
	h, err := c.route(ctx, s)
	if err != nil {
		return err
	}
	if h != nil {
		err = h.Exec(ctx, send, s)
		c.record(s, h, err)
		return err
	}
	p, err := c.startPlain(ctx, s)
	if err != nil {
		return err
	}
	err = p.finish(send(ctx, c.plain))
	c.record(s, nil, err)
	return err
}

// ExecContext runs a statement where its context says.
func (c *Conn) ExecContext(ctx context.Context, query string, args []driver.NamedValue) (result driver.Result, err error) {
	s := c.backend.Read(query, args)
	err = c.exec(ctx, s, func(ctx context.Context, to sqlbranch.Conn) error {
		args, err := convert(to, args)
		if err == nil {
			result, err = to.Execute(ctx, s, args)
		}
		return err
	})
	return result, err
}

// QueryContext runs a query where its context says.
func (c *Conn) QueryContext(ctx context.Context, query string, args []driver.NamedValue) (driver.Rows, error) {
	s := c.backend.Read(query, args)
	h, err := c.route(ctx, s)
	if err != nil {
		return nil, err
	}
	r := new(rows)
	send := func(ctx context.Context, to sqlbranch.Conn) (closeRows func() error, err error) {
		args, err := convert(to, args)
		if err != nil {
			return nil, err
		}
		r.inner, err = to.Select(ctx, s, args)
		if err != nil {
			return nil, err
		}
		r.describe()
		return r.inner.Close, nil
	}
	if h != nil {
		r.source = h
		r.inBranch = true
		err = h.Query(ctx, send, s)
		c.record(s, h, err)
		return r.forUser(), err
	}

	p, err := c.startPlain(ctx, s)
	if err != nil {
		return nil, err
	}
	closeRows, err := send(ctx, c.plain)
	c.record(s, nil, err)
	if err != nil {
		return nil, p.finish(err)
	}
	p.keepOpen(closeRows)
	r.source = p
	return r.forUser(), nil
}

// CheckNamedValue leaves arguments to convert, where an error dooms as any other does.
func (c *Conn) CheckNamedValue(*driver.NamedValue) error { return nil }

// convert does with the arguments what database/sql would do for the real driver.
func convert(to driver.NamedValueChecker, args []driver.NamedValue) ([]driver.NamedValue, error) {
	converted := make([]driver.NamedValue, 0, len(args))
	for _, arg := range args {
		arg.Ordinal = len(converted) + 1
		err := to.CheckNamedValue(&arg)
		if errors.Is(err, driver.ErrRemoveArgument) {
			continue
		}
		if errors.Is(err, driver.ErrSkip) {
			arg.Value, err = driver.DefaultParameterConverter.ConvertValue(arg.Value)
		}
		if err != nil {
			return nil, fmt.Errorf("sql: converting argument %d: %w", arg.Ordinal, err)
		}
		converted = append(converted, arg)
	}
	return converted, nil
}

// BeginTx begins a scope inside a transaction, and a plain transaction outside.
func (c *Conn) BeginTx(ctx context.Context, o driver.TxOptions) (driver.Tx, error) {
	if c.scope != nil || c.plainTx {
		return nil, commit.Doom(ctx, errors.New("the connection has a transaction open already"))
	}
	h, err := c.route(ctx, noStatement)
	if err != nil {
		return nil, err
	}
	if h == nil {
		tx, err := c.plain.BeginTx(ctx, o)
		if err != nil {
			return nil, c.plain.Heed(err)
		}
		c.plainTx = true
		c.detachedTx = ambient.Detached(ctx)
		c.readOnlyTx = o.ReadOnly
		return plainTx{c, tx}, nil
	}
	if err := h.Begin(ctx, o); err != nil {
		return nil, err
	}
	c.scope = h
	return scope{c, ctx}, nil
}

// plainTx is a sql.Tx outside any transaction of the library's. It is the real driver's own.
type plainTx struct {
	conn *Conn
	tx   driver.Tx
}

func (t plainTx) Commit() error {
	t.conn.plainTx = false
	return t.tx.Commit()
}

func (t plainTx) Rollback() error {
	t.conn.plainTx = false
	return t.tx.Rollback()
}

// scope is a sql.Tx inside a transaction, where it is a savepoint of the branch.
type scope struct {
	conn *Conn
	ctx  context.Context
}

func (s scope) Commit() error   { return s.leave().Commit(s.ctx) }
func (s scope) Rollback() error { return s.leave().Rollback(s.ctx) }

func (s scope) leave() *sqlbranch.Hold {
	h := s.conn.scope
	s.conn.scope = nil
	return h
}

// PrepareContext only checks the statement, since each run of it may go elsewhere.
func (c *Conn) PrepareContext(ctx context.Context, query string) (driver.Stmt, error) {
	err := c.exec(ctx, noStatement, func(ctx context.Context, to sqlbranch.Conn) error { return to.Describe(ctx, query) })
	return stmt{c, query}, err
}

// Ping is about the database, and no part of any transaction.
func (c *Conn) Ping(ctx context.Context) error {
	if err := c.borrow(ctx); err != nil {
		return err
	}
	return c.plain.Ping(ctx)
}

// IsValid is asked when the user is done, which frees what it has held.
func (c *Conn) IsValid() bool { return c.Close() == nil }

// ResetSession is called when the next user takes the connection.
func (c *Conn) ResetSession(ctx context.Context) error {
	c.takenWith = ctx
	return nil
}

// Close frees what the user has held, and leaves the connection as new.
func (c *Conn) Close() error {
	c.endExposure()
	c.giveBack()
	c.client.HasSettings.Store(false)
	c.client.Done.Store(true)
	c.reset(context.Background())
	return nil
}
