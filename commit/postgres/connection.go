package postgres

import (
	"context"
	"sync/atomic"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgconn"
	"github.com/jackc/pgx/v5/pgxpool"
)

// facts are what is learned of a connection at its first use.
type facts struct {
	// pooled is true if each transaction may run in another of the server's
	// sessions, which other clients use in between.
	pooled bool

	// heard is true if the server's warnings reach cutShort.
	heard bool

	// cutShort is set when the server says that it gave up waiting for its
	// synchronous standby. It then reports success all the same.
	cutShort bool

	catalog   bool            // Any role may read what OnlyRead does.
	openers   map[string]bool // These statements have begun a transaction on it.
	idleLimit time.Duration   // Its own idle_in_transaction_session_timeout.
	identity  string          // It names its database, once identify has asked.
}

const factsKey = "github.com/nbac/nbac/commit/postgres"

// unnamed keeps a query from leaving a prepared statement in the session.
const unnamed = pgx.QueryExecModeExec

// factsOf returns nil for a connection that has not been greeted.
func factsOf(conn *pgconn.PgConn) *facts {
	f, _ := conn.CustomData()[factsKey].(*facts)
	return f
}

func greet(ctx context.Context, conn *pgx.Conn) (*facts, error) {
	known := factsOf(conn.PgConn())
	if known != nil {
		return known, nil
	}
	var catalog bool
	var pid, idleMillis int64
	var level string
	err := conn.QueryRow(ctx, `SELECT pg_backend_pid(), current_setting('client_min_messages'),
		(extract(epoch FROM current_setting('idle_in_transaction_session_timeout')::interval) * 1000)::bigint,
		has_table_privilege('public', 'pg_catalog.pg_proc', 'SELECT') AND has_table_privilege('public', 'pg_catalog.pg_class', 'SELECT')`,
		unnamed).Scan(&pid, &level, &idleMillis, &catalog)
	if err != nil {
		return nil, err
	}
	// A pooler makes up the process ID that it gives at login.
	f := &facts{
		pooled: pid != int64(conn.PgConn().PID()), heard: level != "error", catalog: catalog,
		openers: make(map[string]bool), idleLimit: time.Duration(idleMillis) * time.Millisecond,
	}
	conn.PgConn().CustomData()[factsKey] = f
	return f, nil
}

// connection is one that has been taken from a pool.
type connection struct {
	acquired
	*facts
}

func take(ctx context.Context, pool *pgxpool.Pool) (connection, error) {
	conn, err := acquire(ctx, pool)
	if err != nil {
		return connection{}, err
	}
	f, err := greet(ctx, conn.Conn)
	if err != nil {
		conn.Release()
		return connection{}, err
	}
	f.cutShort = false
	return connection{conn, f}, nil
}

// applicationName returns what the server last reported it to be.
func (c connection) applicationName() string { return c.PgConn().ParameterStatus("application_name") }

// identify names the database, alike on a primary and its standbys.
func (c connection) identify(ctx context.Context) (string, error) {
	err := c.QueryRow(ctx, "SELECT current_database() || ' of cluster ' || system_identifier FROM pg_control_system()", unnamed).Scan(&c.identity)
	return c.identity, err
}

// listen has a pool's connections set cutShort.
func listen(cfg *pgxpool.Config) {
	theirs := cfg.ConnConfig.OnNotice
	cfg.ConnConfig.OnNotice = func(conn *pgconn.PgConn, notice *pgconn.Notice) {
		// The routine's name, unlike the text, is the same in every language.
		f := factsOf(conn)
		if f != nil && notice.Routine == "SyncRepWaitForLSN" {
			f.cutShort = true
		}
		if theirs != nil {
			theirs(conn, notice)
		}
	}
}

// avoidNamedStatements makes a pool that turns out to lead to a pooler do
// without pgx's named statements, which would collide with other clients'.
func avoidNamedStatements(cfg *pgxpool.Config) {
	var pooled atomic.Bool
	cfg.BeforeConnect = func(_ context.Context, c *pgx.ConnConfig) error {
		if pooled.Load() {
			c.DefaultQueryExecMode = pgx.QueryExecModeCacheDescribe
		}
		return nil
	}
	cfg.PrepareConn = func(ctx context.Context, conn *pgx.Conn) (keep bool, err error) {
		if factsOf(conn.PgConn()) != nil {
			return true, nil
		}
		f, err := greet(ctx, conn)
		if err != nil {
			return false, err
		}
		if f.pooled {
			pooled.Store(true)
		}
		return !f.pooled || conn.Config().DefaultQueryExecMode != pgx.QueryExecModeCacheStatement, nil
	}
}
