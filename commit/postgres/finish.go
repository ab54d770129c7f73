package postgres

import (
	"context"
	"errors"
	"fmt"
	"strings"

	"github.com/nbac/nbac/commit"
	"github.com/nbac/nbac/commit/internal/sqlbranch"
)

var errCutShort = errors.New("the server stopped waiting for its synchronous standby")

func (db *database) Finish(ctx context.Context, name sqlbranch.Name, outcome commit.Outcome) error {
	c, err := take(ctx, db.finishing)
	if err != nil {
		return err
	}
	defer c.Release()
	statement := "ROLLBACK PREPARED " + gid(name)
	if outcome == commit.Committed {
		statement = "COMMIT PREPARED " + gid(name)
	}
	_, err = c.Exec(ctx, statement)
	if sqlState(err) == insufficientPrivilege {
		cause := c.execAsOwner(ctx, name, statement)
		if cause != nil {
			return fmt.Errorf("%w, and as its owner: %w", err, cause)
		}
		err = nil
	}
	switch {
	case sqlState(err) == undefinedObject:
		return fmt.Errorf("%w: %w", sqlbranch.ErrUnsure, err)
	case err == nil && outcome == commit.Committed && db.unsure(c.facts, true):
		return fmt.Errorf("%w: %w", sqlbranch.ErrUnsure, errCutShort)
	}
	return leaveReadOnly(db.finishing, err)
}

// unsure reports whether what a connection has just done may be missing from a
// synchronous standby. Only the resource's own pools are listened to.
func (db *database) unsure(f *facts, own bool) bool {
	deaf := !own || !f.heard
	return f.cutShort || deaf && db.replicated.Load()
}

// execAsOwner finishes a transaction that another role prepared, which only
// that role may do. The statement cannot run inside a transaction, so the role
// has to be the session's, and the session ends with it.
func (c connection) execAsOwner(ctx context.Context, name sqlbranch.Name, statement string) error {
	if c.pooled {
		return errors.New("a pooler would pass that role on to other clients: set Options.FinishDSN to the server's own address")
	}
	defer c.Close(ctx) //nolint:errcheck // The pool drops it either way.
	_, err := c.Exec(ctx, "SELECT set_config('role', owner, false) FROM pg_prepared_xacts WHERE gid = "+gid(name))
	if err == nil {
		_, err = c.Exec(ctx, statement)
	}
	return err
}

const listing = `SELECT pg_is_in_recovery(), current_setting('synchronous_standby_names') <> '',
	ARRAY(SELECT gid FROM pg_prepared_xacts WHERE database = current_database())`

// barrier, in a query, makes it return only once the synchronous standby has
// all that came before. A commit waits for that only if it has written, and a
// large object is what any login can write without a table and without showing
// in logical replication.
const barrier = `CASE WHEN current_setting('synchronous_standby_names') <> '' AND NOT pg_is_in_recovery()
	THEN lo_unlink(lo_create(0))::text || set_config('client_min_messages', 'warning', true) END`

func (db *database) List(ctx context.Context) ([]sqlbranch.Name, error) {
	return db.list(ctx, listing+", NULL")
}

// Confirm lists and waits in one statement, so that both are one server's.
func (db *database) Confirm(ctx context.Context) ([]sqlbranch.Name, error) {
	return db.list(ctx, listing+", "+barrier)
}

func (db *database) list(ctx context.Context, query string) ([]sqlbranch.Name, error) {
	c, err := take(ctx, db.finishing)
	if err != nil {
		return nil, err
	}
	defer c.Release()
	var standby, replicated bool
	var gids []string
	err = c.QueryRow(ctx, query, unnamed).Scan(&standby, &replicated, &gids, nil)
	switch {
	case err != nil:
	case standby:
		err = errStandby
	case c.cutShort:
		err = errCutShort
	}
	if err != nil {
		return nil, leaveReadOnly(db.finishing, err)
	}
	db.replicated.Store(replicated)
	var names []sqlbranch.Name
	for _, text := range gids {
		var n sqlbranch.Name
		n.Key, n.Session, _ = strings.Cut(text, ".")
		if n.Valid() && gid(n) == "'"+text+"'" {
			names = append(names, n)
		}
	}
	return names, nil
}
