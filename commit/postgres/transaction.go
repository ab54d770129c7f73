package postgres

import (
	"cmp"
	"context"
	"errors"
	"slices"
	"strings"
	"time"

	"github.com/jackc/pgx/v5"

	"github.com/nbac/nbac/commit/internal/sqlbranch"
	"github.com/nbac/nbac/commit/internal/sqltext"
)

// transaction is a pgx.Tx whose Commit sends PREPARE TRANSACTION.
type transaction struct {
	db        *database
	name      sqlbranch.Name
	lockWait  time.Duration
	isolation pgx.TxIsoLevel // It is empty if the transaction has the server's default.
	conn      connection     // Its facts can be nil until BEGIN has been sent.
	tx        pgx.Tx         // It is nil until then.
	failed    error          // Why it could not begin, or cannot go on.
	refused   error          // Why a statement of the function that Run is running was not sent.
	freed     bool           // Its connection has been given back.

	// What its statements have done, as far as their text shows.
	reads    reads
	residue  sqlbranch.Residue
	watch    endWatch
	locals   locals
	notifies bool // Some of them have put off a notification.
	locks    bool // Some of them have taken an advisory lock for the session.

	notifications notifications // Prepare has taken them from the server.
}

// tidyTimeout bounds a statement that only puts a connection in order.
const tidyTimeout = time.Second

var (
	errIgnored = errors.New("a statement failed and its error was ignored, so the database has rolled the work back")
	errEnded   = errors.New("the work must not end its own database transaction: return nil or an error")
	errBusy    = errors.New("the work left rows or a batch open")

	errUnprepared = errors.New("the prepared transaction is not known to have reached the synchronous standby")
)

func (t *transaction) Run(ctx context.Context, work func(context.Context, pgx.Tx) error) error {
	t.reads.other = true // The function can reach the connection itself.
	t.refused = nil
	err := work(ctx, lend(ctx, t))
	err = cmp.Or(t.failed, t.refused, err)
	if t.ended() {
		t.failed = sqlbranch.Ended(errEnded, err)
		return t.failed
	}
	if err != nil {
		return leaveReadOnly(t.db.work, err)
	}
	conn := t.conn.PgConn()
	switch {
	case t.tx == nil:
	case conn.IsBusy():
		return errBusy
	case conn.TxStatus() == 'E':
		return errIgnored
	}
	return nil
}

// admit takes note of a user's statement before it is sent, and may change its text.
func (t *transaction) admit(ctx context.Context, s *sqltext.Statement) error {
	if t.locals.lost {
		return errLocalsLost
	}
	t.reads.note(s)
	t.residue.Note(s)
	t.watch.note(s)
	if putOffNotifications(s) {
		t.notifies = true
	}
	if s.Touches(sqltext.Lock) {
		if err := t.keepLocks(ctx); err != nil {
			return err
		}
		t.locks = true
	}
	return t.locals.remember(ctx, t, s)
}

func (t *transaction) Exec(ctx context.Context, statement string) error {
	if t.tx == nil {
		return t.begin(ctx, statement)
	}
	_, err := t.tx.Exec(ctx, statement)
	return err
}

// Prepare relies on pgx to read the command tag. Outside a sound transaction
// the server answers with the tag ROLLBACK and no error, and pgx makes that one.
func (t *transaction) Prepare(ctx context.Context) error {
	if err := t.conclude(ctx); err != nil {
		t.Rollback(ctx)
		return leaveReadOnly(t.db.work, err)
	}
	t.conn.cutShort = false
	err := t.tx.Commit(ctx)
	unsure := t.db.unsure(t.conn.facts, t.db.ownsWork)
	t.free()
	if err != nil || !unsure {
		return leaveReadOnly(t.db.work, explainNotify(err))
	}
	names, err := t.db.Confirm(ctx)
	if !slices.Contains(names, t.name) {
		return errors.Join(errUnprepared, err)
	}
	return nil
}

// conclude does what must come between the last statement and PREPARE. For most
// transactions that is nothing.
func (t *transaction) conclude(ctx context.Context) error {
	if t.failed != nil {
		return t.failed
	}
	if t.notifies {
		if err := t.notifications.collect(ctx, t.tx); err != nil {
			return err
		}
	}
	statements := t.tidying()
	if t.watch.guards > 0 {
		statements = append(statements, dropGuards)
	}
	if len(statements) == 0 {
		return nil
	}
	return t.Exec(ctx, strings.Join(statements, "; "))
}

func (t *transaction) Sequel() sqlbranch.Sequel {
	if len(t.notifications.channels) == 0 {
		return nil
	}
	return func(ctx context.Context, committed bool) {
		if committed {
			t.notifications.send(ctx, t.db)
		}
	}
}

func (t *transaction) Rollback(ctx context.Context) {
	defer t.free()
	if t.tx == nil {
		return
	}
	err := t.tx.Rollback(ctx)
	if err == nil && t.locks {
		// The server would release them only some time after the connection is closed.
		_, err = t.conn.Exec(ctx, "SELECT pg_advisory_unlock_all()")
	}
	if err == nil || !t.conn.IsClosed() {
		return
	}
	// pgx is closing the connection, which does as well. If a statement was
	// interrupted, its locks last until pgx has had the server cancel it.
	select {
	case <-t.conn.PgConn().CleanupDone():
	case <-ctx.Done():
	}
}

// free gives the connection back to the pool only if its session is as it was.
func (t *transaction) free() {
	t.freed = true
	if t.residue.Any() {
		t.conn.std.Drop()
	} else {
		t.conn.Release()
	}
}
