package postgres

import (
	"context"
	"errors"
	"strings"

	"github.com/jackc/pgx/v5/pgconn"

	"github.com/nbac/nbac/commit/internal/sqlbranch"
)

func (t *transaction) Commit(ctx context.Context) error {
	if t.tx == nil {
		t.free()
		return nil
	}
	err := t.conclude(ctx)
	if err == nil && len(t.notifications.channels) > 0 {
		// Nothing is prepared, so they can be part of the transaction after all.
		_, err = t.tx.Exec(ctx, notifyAll, unnamed, t.notifications.channels, t.notifications.payloads)
	}
	if err != nil {
		t.Rollback(ctx)
		return leaveReadOnly(t.db.work, err)
	}

	defer t.free()
	t.conn.cutShort = false
	tag, err := t.conn.Exec(ctx, "COMMIT")
	switch {
	case err != nil && provesRollback(err):
		return leaveReadOnly(t.db.work, err)
	case err != nil:
		return sqlbranch.AnswerLost(err)
	case tag.String() != "COMMIT":
		return errIgnored
	case !t.db.unsure(t.conn.facts, t.db.ownsWork):
		return nil
	}
	if err := t.awaitStandby(ctx); err != nil {
		return sqlbranch.AnswerLost(err)
	}
	return nil
}

// provesRollback reports whether COMMIT's error shows that it did not take effect.
// Once a server has written the commit, it reports a failure only by ending the
// session. So its plain errors are proof, and nothing that a pooler says is.
func provesRollback(err error) bool {
	var server *pgconn.PgError
	if !errors.As(err, &server) {
		return false // Even pgconn.SafeToRetry can be true of a statement that was sent.
	}
	const statementCompletionUnknown = "40003"
	fromServer := server.Routine != "" && server.SeverityUnlocalized == "ERROR"
	unknown := strings.HasPrefix(server.Code, "08") || server.Code == statementCompletionUnknown
	return fromServer && !unknown
}

const serverStart = "SELECT extract(epoch FROM pg_postmaster_start_time())::text"

var errOtherServer = errors.New("the database has moved to another server")

// awaitStandby returns nil once the synchronous standby has a commit that the
// server has reported. The wait counts only on the server that made the commit.
func (t *transaction) awaitStandby(ctx context.Context) error {
	var committedOn, waitedOn string
	if err := t.conn.QueryRow(ctx, serverStart, unnamed).Scan(&committedOn); err != nil {
		return err
	}
	c, err := take(ctx, t.db.finishing)
	if err != nil {
		return err
	}
	defer c.Release()
	err = c.QueryRow(ctx, serverStart+", "+barrier, unnamed).Scan(&waitedOn, nil)
	switch {
	case err != nil:
		return err
	case c.cutShort:
		return errCutShort
	case waitedOn != committedOn:
		return errOtherServer
	}
	return nil
}
