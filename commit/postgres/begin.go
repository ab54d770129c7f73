package postgres

import (
	"cmp"
	"context"
	"slices"
	"strconv"
	"strings"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgconn"

	"github.com/nbac/nbac/commit/internal/sqlbranch"
)

// Begin only takes a connection. BEGIN waits for the first statement, and goes
// with it where pgx can send both at once.
func (db *database) Begin(ctx context.Context, name sqlbranch.Name, terms sqlbranch.Terms) (sqlbranch.Transaction[pgx.Tx], error) {
	t := &transaction{db: db, name: name, lockWait: terms.LockWait, isolation: cmp.Or(levels[terms.Isolation], db.isolation)}
	if err := t.connect(ctx); err != nil {
		return nil, err
	}
	return t, nil
}

func (t *transaction) connect(ctx context.Context) error {
	conn, err := acquire(ctx, t.db.work)
	if err == nil {
		t.conn = connection{conn, factsOf(conn.PgConn())}
	}
	return err
}

// begin sends BEGIN, and any statements of the library's own with it, unless it
// has been sent. If that fails, it closes the connection, so that nothing runs
// outside the transaction.
func (t *transaction) begin(ctx context.Context, then ...string) error {
	if t.tx != nil {
		return t.failed
	}
	// After a restart of the server every idle connection is dead, and BEGIN
	// is the first to find out. Nothing has been done yet, so take the next.
	for spare := t.db.size; ; spare-- {
		err := t.beginHere(ctx, then)
		if err == nil {
			return nil
		}
		if t.conn.IsClosed() && spare > 0 && t.db.Temporary(err) {
			t.conn.Release()
			err = t.connect(ctx)
			if err == nil {
				continue
			}
		}
		_ = t.conn.Close(ctx) // The first error is the cause.
		t.tx = closedTx()
		t.failed = err
		return err
	}
}

func (t *transaction) beginHere(ctx context.Context, then []string) (err error) {
	t.conn.facts, err = greet(ctx, t.conn.Conn)
	if err != nil {
		return err
	}
	if err := t.db.checkSame(ctx, t.conn); err != nil {
		return err
	}
	begin := strings.Join(append(t.opening(), then...), "; ")
	t.tx, err = t.conn.BeginTx(ctx, pgx.TxOptions{BeginQuery: begin, CommitQuery: t.closing()})
	t.watch.begun(t.conn)
	return err
}

// maxOpeners bounds what a connection remembers, well within pgx's own cache.
const maxOpeners = 64

// exec runs a user's statement, with BEGIN if it has begun a transaction on this
// connection before. One that is new to pgx would be parsed ahead of the batch,
// and could wait for a table's lock with no limit set.
func (t *transaction) exec(ctx context.Context, query string, args []any) (tag pgconn.CommandTag, err error) {
	opener := t.tx == nil && t.db.batches && fitsBatch(query, args)
	known := t.conn.facts != nil && t.conn.openers[query]
	if opener && known && t.db.knownSame(t.conn) {
		tag, err = t.beginWith(ctx, query, args)
	}
	if !opener || t.tx == nil {
		err = t.begin(ctx)
		if err != nil {
			return tag, err
		}
		tag, err = t.tx.Exec(ctx, query, args...)
	}
	t.watch.noteTag(tag)
	switch {
	case err != nil: // The statement has left the cache of pgx too.
		delete(t.conn.openers, query)
	case opener && len(t.conn.openers) < maxOpeners:
		t.conn.openers[query] = true
	}
	return tag, err
}

// fitsBatch reports whether pgx would run a statement alike in a batch and alone.
func fitsBatch(query string, args []any) bool {
	return len(args) > 0 && !strings.Contains(strings.TrimRight(query, "; \n"), ";") && !slices.ContainsFunc(args, func(arg any) bool {
		switch arg.(type) {
		case pgx.QueryExecMode, pgx.QueryRewriter:
			return true
		}
		return false
	})
}

// beginWith leaves the transaction not begun if BEGIN does not succeed. Then the
// server has skipped the statement, or rolls it back with the broken connection.
func (t *transaction) beginWith(ctx context.Context, query string, args []any) (tag pgconn.CommandTag, err error) {
	var b pgx.Batch
	opening := t.opening()
	b.BeginTx(pgx.TxOptions{BeginQuery: opening[0], CommitQuery: t.closing()})
	for _, setting := range opening[1:] {
		b.Queue(setting)
	}
	b.Queue(query, args...).Exec(func(got pgconn.CommandTag) error { tag = got; return nil })
	results := t.conn.SendBatch(ctx, &b)
	if _, err := results.Exec(); err == nil {
		t.tx = results.Tx()
	}
	err = results.Close()
	t.watch.begun(t.conn)
	return tag, err
}

// opening has the server end the transaction if its client falls silent, and
// marks it for Disown. The settings end with it, and none takes a snapshot.
func (t *transaction) opening() []string {
	statements := append(make([]string, 0, 6), "BEGIN")
	if t.isolation != "" {
		statements[0] += " ISOLATION LEVEL " + string(t.isolation)
	}
	limit := t.name.IdleLimit(t.db.expiry)
	if t.conn.idleLimit == 0 || limit < t.conn.idleLimit {
		// The second is for a server that is left sending rows, and so is not idle.
		millis := strconv.FormatInt(limit.Milliseconds(), 10)
		statements = append(statements, "SET LOCAL idle_in_transaction_session_timeout = "+millis, "SET LOCAL tcp_user_timeout = "+millis)
	}
	if t.lockWait > 0 {
		statements = append(statements, "SET LOCAL lock_timeout = "+strconv.FormatInt(t.lockWait.Milliseconds(), 10))
	}
	const maxName = 63
	mark := t.name.Member()
	own := t.conn.applicationName()
	t.watch.ownName = own
	if own != "" {
		mark = own[:min(len(own), maxName-len(mark)-1)] + " " + mark
	}
	return append(statements, "SET LOCAL application_name = "+pgx.Identifier{mark}.Sanitize())
}

func (t *transaction) closing() string {
	prepare := "PREPARE TRANSACTION " + gid(t.name)
	if t.conn.pooled {
		// Only the role that prepares can finish, and through a pooler there is
		// no safe way to take on another. Deferred triggers run first, as the work's.
		return "SET CONSTRAINTS ALL IMMEDIATE; SET LOCAL role TO DEFAULT; " + prepare
	}
	return prepare
}
