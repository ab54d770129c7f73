package mysql

import (
	"context"
	"database/sql"
	"strings"
	"sync"

	"github.com/nbac/nbac/commit/internal/sqlbranch"
)

// transaction is an XA transaction in the state ACTIVE.
type transaction struct {
	db   *database
	name sqlbranch.Name
	conn connection
	xid  string
}

func (t *transaction) Run(ctx context.Context, work func(context.Context, *Tx) error) error {
	ctx, cancel := context.WithCancel(ctx)
	tx := &Tx{conn: t.conn.Conn, ctx: ctx}
	defer tx.closeStatements()
	defer cancel()
	return t.db.connector.leaveReadOnly(work(ctx, tx))
}

func (t *transaction) Exec(ctx context.Context, statement string) error {
	err := t.conn.exec(ctx, statement)
	if err == nil && strings.HasPrefix(statement, "ROLLBACK") && t.conn.leaked(ctx) {
		t.db.reportLeak(t.name)
	}
	return err
}

// OnlyRead is never sure: neither server tells a plain login what a transaction has locked.
func (*transaction) OnlyRead(context.Context) (bool, error) { return false, nil }

// Prepare detaches the transaction from its connection before the server
// answers, which MySQL does under xa_detach_on_prepare.
//
// Left alone, MariaDB detaches it when the connection ends, in two steps. An XA
// COMMIT that comes between them succeeds and leaves XA RECOVER, yet commits
// nothing. Under pseudo_slave_mode, which exists to replay XA from a binary
// log, both steps are part of XA PREPARE, and so come before the vote.
//
// Both servers prepare under read_only, when the new primary will never hear of
// it. So a Yes needs a server that is still writable afterwards. Asking before
// too keeps the transaction out of the old primary's log in all but a close race.
func (t *transaction) Prepare(ctx context.Context) error {
	if err := t.conn.checkWritable(ctx); err != nil {
		t.Rollback(ctx)
		return t.db.connector.leaveReadOnly(err)
	}
	prepare := "XA PREPARE " + t.xid
	if t.conn.mariaDB {
		prepare = "SET STATEMENT pseudo_slave_mode = 1 FOR " + prepare
	}
	leaky := t.db.leaks.suspected() && t.conn.wouldLeak(ctx)
	err := t.conn.exec(ctx, "XA END "+t.xid)
	if err == nil {
		err = t.conn.exec(ctx, prepare)
	}
	if err == nil {
		err = t.conn.checkWritable(ctx)
	}
	t.free(err)
	if leaky && err == nil {
		t.db.leaks.note(t.name)
	} else if leaky {
		t.db.reportLeak(t.name)
	}
	return t.db.connector.leaveReadOnly(err)
}

func (t *transaction) Rollback(ctx context.Context) {
	err := t.conn.exec(ctx, "XA END "+t.xid)
	if err == nil {
		err = t.conn.exec(ctx, "XA ROLLBACK "+t.xid)
	}
	if err == nil && t.conn.leaked(ctx) {
		t.db.reportLeak(t.name)
	}
	t.free(err) // ending the connection does as well
}

// free gives the connection back to the pool only if it is known to be out of
// the transaction.
func (t *transaction) free(err error) {
	if err == nil {
		t.conn.release()
		return
	}
	t.conn.drop()
	t.db.kill(t.conn.lock)
}

// Tx runs statements in a branch's transaction. Its methods are those of
// [sql.Tx], and fail once the function that was given it has returned. That
// function must close its rows, or the work may be lost.
type Tx struct {
	conn *sql.Conn
	ctx  context.Context // ends with the function

	mu         sync.Mutex
	statements []*sql.Stmt
}

// ExecContext runs a statement that returns no rows.
func (tx *Tx) ExecContext(ctx context.Context, query string, args ...any) (sql.Result, error) {
	return tx.conn.ExecContext(tx.bound(ctx), query, args...)
}

// QueryContext runs a query.
func (tx *Tx) QueryContext(ctx context.Context, query string, args ...any) (*sql.Rows, error) {
	return tx.conn.QueryContext(tx.bound(ctx), query, args...)
}

// QueryRowContext runs a query for at most one row.
func (tx *Tx) QueryRowContext(ctx context.Context, query string, args ...any) *sql.Row {
	return tx.conn.QueryRowContext(tx.bound(ctx), query, args...)
}

// PrepareContext makes a prepared statement, which lasts as long as tx.
func (tx *Tx) PrepareContext(ctx context.Context, query string) (*sql.Stmt, error) {
	tx.mu.Lock()
	defer tx.mu.Unlock()
	s, err := tx.conn.PrepareContext(tx.bound(ctx), query)
	if err == nil {
		tx.statements = append(tx.statements, s)
	}
	return s, err
}

// bound makes a statement's context end with tx. Otherwise an abort could not
// interrupt it, and rows left open would keep the connection for good.
func (tx *Tx) bound(ctx context.Context) context.Context {
	if ctx == tx.ctx || tx.ctx.Err() != nil {
		return tx.ctx
	}
	ctx, cancel := context.WithCancel(ctx)
	context.AfterFunc(tx.ctx, cancel)
	return ctx
}

func (tx *Tx) closeStatements() {
	tx.mu.Lock()
	defer tx.mu.Unlock()
	for _, s := range tx.statements {
		_ = s.Close() // a broken connection fails the next statement
	}
}
