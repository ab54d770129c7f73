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

	isolation     sql.IsolationLevel // It is the default if the transaction has the session's level.
	residue       sqlbranch.Residue
	readOnlyScope bool // A read-only BeginTx is open.
	keepsLocks    bool // The release of a named lock has been put off until the outcome.
}

func (t *transaction) Run(ctx context.Context, work func(context.Context, *Tx) error) error {
	ctx, cancel := context.WithCancel(ctx)
	tx := &Tx{conn: t.conn.Conn, ctx: ctx, residue: &t.residue}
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
	if err == nil && t.conn.mariaDB && t.isolation != sql.LevelDefault {
		// MariaDB keeps the level of a transaction that it has detached for the
		// connection's next one. This ends nothing but that.
		err = t.conn.exec(ctx, "ROLLBACK AND NO CHAIN NO RELEASE")
	}
	if err != nil || !t.keepsLocks {
		t.free(err)
	}
	if leaky && err == nil {
		t.db.leaks.note(t.name)
	} else if leaky {
		t.db.reportLeak(t.name)
	}
	return t.db.connector.leaveReadOnly(err)
}

// Commit need not ask whether the server is writable, since read_only stops this
// as it does any plain commit.
func (t *transaction) Commit(ctx context.Context) error {
	if err := t.conn.exec(ctx, "XA END "+t.xid); err != nil {
		t.free(err)
		return err
	}
	err := t.conn.exec(ctx, "XA COMMIT "+t.xid+" ONE PHASE")
	t.free(err)
	if err != nil && !provesRollback(err) {
		return sqlbranch.AnswerLost(err)
	}
	return t.db.connector.leaveReadOnly(err)
}

// Sequel closes the connection that Prepare has kept for the sake of its locks.
func (t *transaction) Sequel() sqlbranch.Sequel {
	if !t.keepsLocks {
		return nil
	}
	return func(context.Context, bool) { t.free(nil) }
}

func (t *transaction) Rollback(ctx context.Context) {
	err := t.conn.exec(ctx, "XA END "+t.xid)
	if err == nil {
		err = t.conn.exec(ctx, "XA ROLLBACK "+t.xid)
	}
	if err == nil && t.conn.leaked(ctx) {
		t.db.reportLeak(t.name)
	}
	t.free(err) // Ending the connection does as well.
}

// free gives the connection back to the pool only if it is known to be out of
// the transaction, and its session is as it was.
func (t *transaction) free(err error) {
	switch {
	case err != nil:
		t.conn.drop()
		t.db.kill(t.conn.lock)
	case t.residue.Any():
		t.releaseLocks()
		t.conn.drop()
	default:
		t.conn.release()
	}
}

// releaseLocks frees the session's named locks now. The server would do so only
// some time after the connection has been closed.
func (t *transaction) releaseLocks() {
	ctx, cancel := context.WithTimeout(context.Background(), killTimeout)
	defer cancel()
	_ = t.conn.exec(ctx, "DO RELEASE_ALL_LOCKS()") // Closing the connection does as well.
}

// Tx runs statements in a branch's transaction. Its methods are those of
// [sql.Tx], and fail once the function that was given it has returned. That
// function must close its rows, or the work may be lost.
type Tx struct {
	conn *sql.Conn
	ctx  context.Context // It ends with the function.

	mu         sync.Mutex // It guards the rest.
	residue    *sqlbranch.Residue
	statements []*sql.Stmt
}

// ExecContext runs a statement that returns no rows.
func (tx *Tx) ExecContext(ctx context.Context, query string, args ...any) (sql.Result, error) {
	tx.note(query)
	return tx.conn.ExecContext(tx.bound(ctx), query, args...)
}

// QueryContext runs a query.
func (tx *Tx) QueryContext(ctx context.Context, query string, args ...any) (*sql.Rows, error) {
	tx.note(query)
	return tx.conn.QueryContext(tx.bound(ctx), query, args...)
}

// QueryRowContext runs a query for at most one row.
func (tx *Tx) QueryRowContext(ctx context.Context, query string, args ...any) *sql.Row {
	tx.note(query)
	return tx.conn.QueryRowContext(tx.bound(ctx), query, args...)
}

// PrepareContext makes a prepared statement, which lasts as long as tx.
func (tx *Tx) PrepareContext(ctx context.Context, query string) (*sql.Stmt, error) {
	tx.note(query)
	tx.mu.Lock()
	defer tx.mu.Unlock()
	s, err := tx.conn.PrepareContext(tx.bound(ctx), query)
	if err == nil {
		tx.statements = append(tx.statements, s)
	}
	return s, err
}

// note records what a statement may leave in the session, unless tx has ended.
func (tx *Tx) note(query string) {
	tx.mu.Lock()
	defer tx.mu.Unlock()
	if tx.ctx.Err() == nil {
		tx.residue.Note(read(query))
	}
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
		_ = s.Close() // A broken connection fails the next statement.
	}
}
