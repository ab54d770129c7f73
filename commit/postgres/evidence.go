package postgres

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgconn"

	"github.com/nbac/nbac/commit/internal/ambient"
	"github.com/nbac/nbac/commit/internal/sqlbranch"
)

// Identify needs a connection with the settings of work, which one from a
// FinishDSN need not have.
func (db *database) Identify(ctx context.Context) (identity sqlbranch.Identity, err error) {
	pool := db.finishing
	if db.apart {
		pool = db.work
	}
	c, err := take(ctx, pool)
	if err != nil {
		return identity, err
	}
	defer c.Release()

	// A server that began as a copy has its source's system identifier, but not its time of start.
	var name, schemas, started, role string
	// The search path is taken as it is written, since its schemas may be created later.
	err = c.QueryRow(ctx, `SELECT current_database(),
		current_setting('search_path') || CASE WHEN current_user = ANY (current_schemas(false)) THEN ' as ' || current_user ELSE '' END,
		extract(epoch FROM pg_postmaster_start_time())::text, current_user`, unnamed).Scan(&name, &schemas, &started, &role)
	if err != nil {
		return identity, err
	}
	identity.Released, err = c.identify(ctx)
	if sqlState(err) != "" && !db.Temporary(err) {
		// This login may not ask for more than the database's name.
		identity.Released = name
		err = nil
	}
	identity.Data = identity.Released + " " + schemas
	identity.Server = name + " " + started
	identity.Login = role + " " + settingsOf(c.Config())
	return identity, err
}

// settingsOf returns the settings that a connection starts with, by which row-level
// security may pick a tenant. Its application's name often differs among replicas.
func settingsOf(cfg *pgx.ConnConfig) string {
	var text []byte
	for _, name := range slices.Sorted(maps.Keys(cfg.RuntimeParams)) {
		if name != "application_name" {
			text = fmt.Appendf(text, "%q %q ", name, cfg.RuntimeParams[name])
		}
	}
	return string(text)
}

// Mark can be asked before BEGIN has been sent.
func (t *transaction) Mark() sqlbranch.Mark {
	mark := sqlbranch.Mark{Member: t.name.Member()}
	if t.conn.facts == nil || !t.conn.pooled {
		mark.Number = uint64(t.conn.PgConn().PID())
	}
	return mark
}

// Shows goes by the mark of opening, which every role can see.
func (db *database) Shows(ctx context.Context, session sqlbranch.Mark) (shown bool, err error) {
	err = db.finishing.QueryRow(ctx, "SELECT EXISTS (SELECT FROM pg_stat_activity WHERE datname = current_database() AND application_name LIKE $1)",
		unnamed, "%"+session.Member).Scan(&shown)
	return shown, err
}

func (db *database) Blockers(ctx context.Context, session sqlbranch.Mark) ([]uint64, error) {
	rows, _ := db.finishing.Query(ctx, "SELECT unnest(pg_blocking_pids(pid)) FROM pg_stat_activity WHERE pid = $1::bigint AND application_name LIKE $2",
		unnamed, int64(session.Number), "%"+session.Member) // CollectRows reports the error.
	return pgx.CollectRows(rows, pgx.RowTo[uint64])
}

func init() { ambient.RegisterDialect(kindOf) }

// kindOf names an error of the server's that may pass.
func kindOf(err error) ambient.Kind {
	var server *pgconn.PgError
	if !errors.As(err, &server) || !new(database).Temporary(err) {
		return ""
	}
	switch server.Code {
	case "40P01":
		return ambient.KindDeadlock
	case "40001":
		return ambient.KindSerialization
	case "55P03":
		return ambient.KindLockTimeout
	}
	return ambient.KindDatabase
}
