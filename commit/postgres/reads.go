package postgres

import (
	"context"
	"regexp"
	"slices"
	"strings"

	"github.com/jackc/pgx/v5"
)

// reads are a transaction's statements, for as long as all may be plain reads.
//
// The server can say that a transaction has written nothing, but not that it
// has no NOTIFY pending, and it lists locks only by pausing all its lockers. So
// the proof is by what ran. A SELECT with no locking clause can write, lock or
// notify only through a function, which it names itself or reaches through a
// view or a policy. Every word in it is therefore looked up as such a name.
type reads struct {
	queries []string
	other   bool // something else has run, or may have
}

const (
	maxReads   = 100
	maxReadLen = 16 << 10
)

var (
	// selecting matches how a query starts, after any comments of one line.
	selecting = regexp.MustCompile(`(?i)^\s*(?:--[^\r\n]*[\r\n]\s*)*(?:SELECT|WITH)\b`)

	// legible matches one statement in which each name is a word of ASCII.
	legible = regexp.MustCompile(`^(?:[^";&[:^ascii:]]|"[A-Za-z_]\w*"(?:[^";&[:^ascii:]]|;?\s*$))*;?\s*$`)
	word    = regexp.MustCompile(`[A-Za-z_][\w$]*`)

	writing = []string{"insert", "update", "delete", "merge", "into", "share"}
)

func (r *reads) note(query string, args []any) {
	r.other = r.other || len(r.queries) == maxReads || len(query) > maxReadLen || !selecting.MatchString(query) || slices.ContainsFunc(args, rewrites)
	if !r.other && !slices.Contains(r.queries, query) {
		r.queries = append(r.queries, query)
	}
}

// rewrites reports whether an argument could have pgx send some other statement.
func rewrites(arg any) bool {
	_, named := arg.(pgx.NamedArgs)
	_, rewriter := arg.(pgx.QueryRewriter)
	return rewriter && !named
}

// names returns all that could be a name in the queries, if they are plain reads.
func (r *reads) names() (names []string, plain bool) {
	if r.other {
		return nil, false
	}
	for _, query := range r.queries {
		if !legible.MatchString(query) {
			return nil, false
		}
		for _, w := range word.FindAllString(query, -1) {
			lower := strings.ToLower(w)
			if slices.Contains(writing, lower) {
				return nil, false
			}
			names = append(names, w, lower)
		}
	}
	slices.Sort(names)
	return slices.Compact(names), true
}

// harmless trusts only the server's own functions, whose numbers are below 16384.
// A serializable transaction holds predicate locks, and PREPARE is its last check.
const harmless = `SELECT txid_current_if_assigned() IS NULL AND NOT pg_is_in_recovery()
	AND current_setting('transaction_isolation') <> 'serializable'
	AND NOT EXISTS (SELECT FROM pg_catalog.pg_proc WHERE proname = ANY($1::name[]) AND (provolatile = 'v' OR oid >= 16384))
	AND NOT EXISTS (SELECT FROM pg_catalog.pg_class WHERE relname = ANY($1::name[]) AND (relkind IN ('v', 'f') OR relrowsecurity))`

func (t *transaction) OnlyRead(ctx context.Context) (only bool, err error) {
	if t.tx == nil {
		return true, nil
	}
	names, plain := t.reads.names()
	if !plain || !t.conn.catalog || t.db.isolation == pgx.Serializable {
		return false, nil
	}
	args := []any{names}
	if t.conn.pooled {
		args = []any{unnamed, names}
	}
	err = t.tx.QueryRow(ctx, harmless, args...).Scan(&only)
	return only, err
}
