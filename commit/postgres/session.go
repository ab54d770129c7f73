package postgres

import (
	"context"
	"errors"
	"slices"

	"github.com/jackc/pgx/v5"

	"github.com/nbac/nbac/commit/internal/sqltext"
)

// locals ends the settings of a scope with it. To its user the scope is a
// transaction, so SET LOCAL is meant for the scope alone. To the server it is a
// savepoint, whose settings last until the whole branch ends.
type locals struct {
	inScope bool

	// before holds what the scope has changed, as it was, in the order of the changes.
	before []setting

	// unnamed is true if the scope has changed a setting whose name the text does not show.
	unnamed bool

	// lost is true once such a scope has committed. No statement may follow it.
	lost bool
}

// setting is one of the server's settings, with a value to put back.
type setting struct {
	name  string
	value *string // It is nil for a setting of the user's own that did not exist.
}

var errLocalsLost = errors.New("an earlier BeginTx called set_config with a name that its text does not show, " +
	"so the setting could not be ended with it: give the name as a constant or as an argument")

// remember reads the settings that a statement is about to change for the scope.
func (l *locals) remember(ctx context.Context, t *transaction, s *sqltext.Statement) error {
	if !l.inScope {
		return nil
	}
	for _, change := range s.Changes {
		if change.Kind == sqltext.Setting { // This value is meant to outlast the scope.
			l.before = slices.DeleteFunc(l.before, func(old setting) bool { return old.name == change.Name })
		}
	}
	for _, name := range s.Locals {
		if name == sqltext.Unknown {
			l.unnamed = true
			continue
		}
		if slices.ContainsFunc(l.before, func(old setting) bool { return old.name == name }) {
			continue
		}
		old := setting{name: name}
		if err := t.tx.QueryRow(ctx, "SELECT current_setting($1, true)", unnamed, name).Scan(&old.value); err != nil {
			return err
		}
		l.before = append(l.before, old)
	}
	return nil
}

// end puts the settings back, unless a rollback has done so. It goes backwards,
// since a change of role may have been what allowed a later change.
func (l *locals) end(ctx context.Context, t *transaction, kept bool) error {
	ended := *l
	*l = locals{lost: ended.lost || kept && ended.unnamed}
	if !kept {
		return nil
	}
	for _, old := range slices.Backward(ended.before) {
		if _, err := t.tx.Exec(ctx, "SELECT set_config($1, $2, true)", unnamed, old.name, old.value); err != nil {
			return err
		}
	}
	return nil
}

// takeOverLocks gives the transaction each advisory lock that its session holds.
// None of these calls has to wait, or can fail.
const takeOverLocks = `SELECT CASE
	WHEN objsubid = 1 AND mode = 'ShareLock' THEN pg_try_advisory_xact_lock_shared(classid::bigint << 32 | objid::bigint)
	WHEN objsubid = 1 THEN pg_try_advisory_xact_lock(classid::bigint << 32 | objid::bigint)
	WHEN mode = 'ShareLock' THEN pg_try_advisory_xact_lock_shared(classid::int, objid::int)
	ELSE pg_try_advisory_xact_lock(classid::int, objid::int) END
	FROM pg_locks WHERE locktype = 'advisory' AND pid = pg_backend_pid() AND granted`

// keepLocks is called before a statement that may release an advisory lock. Code
// that writes under such a lock counts on the next holder seeing its write, which
// here commits later. So the transaction keeps the lock until its outcome.
func (t *transaction) keepLocks(ctx context.Context) error {
	if !t.locks {
		return nil
	}
	return t.Exec(ctx, takeOverLocks)
}

// tidying returns the statements that undo changes to the session before PREPARE.
func (t *transaction) tidying() []string {
	var statements []string
	if t.locks {
		// The server refuses to prepare a transaction that shares a lock with its session.
		statements = append(statements, takeOverLocks, "SELECT pg_advisory_unlock_all()")
	}
	settings := t.residue.Settings()
	if !t.conn.pooled || len(settings) == 0 {
		return statements
	}
	// Closing the connection is not enough here, since the pooler keeps the server's
	// session. Deferred triggers run first, under the settings that the work made.
	statements = append(statements, "SET CONSTRAINTS ALL IMMEDIATE")
	for _, name := range settings {
		if name == sqltext.Unknown || name == sqltext.All {
			statements = append(statements, "RESET ALL", "RESET ROLE")
		} else {
			statements = append(statements, "RESET "+pgx.Identifier{name}.Sanitize())
		}
	}
	return statements
}

// forbidWrites makes the server refuse a write until allow is called, for Options.Strict.
func forbidWrites(ctx context.Context, conn *pgx.Conn) (allow func() error, err error) {
	begin := "BEGIN READ ONLY"
	end := "COMMIT"
	nested := conn.PgConn().TxStatus() != 'I'
	if nested {
		begin = "SAVEPOINT nbac_strict; SET TRANSACTION READ ONLY"
		end = "RELEASE nbac_strict"
	}
	if _, err := conn.Exec(ctx, begin); err != nil {
		return nil, err
	}
	return func() error {
		if nested && conn.PgConn().TxStatus() == 'E' {
			return nil // The user's transaction has failed, as it does after any error.
		}
		ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), tidyTimeout)
		defer cancel()
		_, err := conn.Exec(ctx, end)
		return err
	}, nil
}
