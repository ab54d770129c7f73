package postgres

import (
	"context"
	"maps"
	"slices"

	"github.com/jackc/pgx/v5"

	"github.com/nbac/nbac/commit/internal/sqltext"
)

// reads are a transaction's statements, for as long as all may be plain reads.
//
// The server can say that a transaction has written nothing, but not that it
// has no NOTIFY pending, and it lists locks only by pausing all its lockers. So
// the proof is by what ran. A SELECT with no locking clause can write, lock or
// notify only through a function, which it names itself or reaches through a
// view or a policy. Every identifier in it is therefore looked up as such a name.
type reads struct {
	names map[string]struct{}
	other bool // Something else has run, or may have.
}

// maxNames bounds what a transaction remembers. One that reads more is prepared.
const maxNames = 2000

func (r *reads) note(s *sqltext.Statement) {
	if s.Names == nil || len(r.names)+len(s.Names) > maxNames {
		r.other = true
	}
	if r.other {
		return
	}
	if r.names == nil {
		r.names = make(map[string]struct{})
	}
	for _, name := range s.Names {
		r.names[name] = struct{}{}
	}
}

// harmless trusts only the server's own functions, whose numbers are below 16384.
// A serializable transaction holds predicate locks, and PREPARE is its last check.
// The cast from text cuts a long name short, as the server does in a statement.
const harmless = `SELECT txid_current_if_assigned() IS NULL AND NOT pg_is_in_recovery()
	AND current_setting('transaction_isolation') <> 'serializable'
	AND NOT EXISTS (SELECT FROM pg_catalog.pg_proc WHERE proname = ANY($1::text[]::name[]) AND (provolatile = 'v' OR oid >= 16384))
	AND NOT EXISTS (SELECT FROM pg_catalog.pg_class WHERE relname = ANY($1::text[]::name[]) AND (relkind IN ('v', 'f') OR relrowsecurity))`

func (t *transaction) OnlyRead(ctx context.Context) (only bool, err error) {
	if t.tx == nil {
		return true, nil
	}
	if t.reads.other || !t.conn.catalog || t.isolation == pgx.Serializable {
		return false, nil
	}
	names := slices.Collect(maps.Keys(t.reads.names))
	args := []any{names}
	if t.conn.pooled {
		args = []any{unnamed, names}
	}
	err = t.tx.QueryRow(ctx, harmless, args...).Scan(&only)
	return only, err
}
