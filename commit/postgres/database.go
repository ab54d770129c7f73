package postgres

import (
	"context"
	"errors"
	"strconv"
	"sync/atomic"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgxpool"

	"github.com/nbac/nbac/commit/internal/sqlbranch"
)

type database struct {
	work, finishing *pgxpool.Pool
	ownsWork        bool
	apart           bool // the pools have a DSN each
	isolation       pgx.TxIsoLevel
	expiry          time.Duration
	log             sqlbranch.Log

	replicated atomic.Bool            // the server had a synchronous standby when last asked
	identity   atomic.Pointer[string] // of the finishing pool's database, if apart
}

// gid returns a quoted identifier of at most 76 bytes, where 199 are allowed.
func gid(n sqlbranch.Name) string {
	if n.Session == "" {
		return "'" + n.Key + "'"
	}
	return "'" + n.Key + "." + n.Session + "'"
}

func (db *database) Begin(ctx context.Context, name sqlbranch.Name, lockWait time.Duration) (sqlbranch.Transaction[pgx.Tx], error) {
	// After a restart of the server every idle connection is dead, and BEGIN
	// is the first to find out. Nothing has been done yet, so take the next.
	for spare := db.work.Stat().MaxConns(); ; spare-- {
		conn, err := acquire(ctx, db.work)
		if err != nil {
			return nil, err
		}
		t, err := db.beginOn(ctx, conn, name, lockWait)
		if err == nil {
			return t, nil
		}
		dead := conn.IsClosed()
		conn.Release()
		if !dead || spare == 0 || !db.Temporary(err) {
			return nil, err
		}
	}
}

func (db *database) beginOn(ctx context.Context, conn acquired, name sqlbranch.Name, lockWait time.Duration) (*transaction, error) {
	f, err := greet(ctx, conn.Conn)
	if err != nil {
		return nil, err
	}
	c := connection{conn, f}
	if err := db.checkSame(ctx, c); err != nil {
		return nil, err
	}
	prepare := "PREPARE TRANSACTION " + gid(name)
	if c.pooled {
		// Only the role that prepares can finish, and through a pooler there is
		// no safe way to take on another. Deferred triggers run first, as the work's.
		prepare = "SET CONSTRAINTS ALL IMMEDIATE; SET LOCAL role TO DEFAULT; " + prepare
	}
	tx, err := c.BeginTx(ctx, pgx.TxOptions{BeginQuery: db.beginQuery(c, name, lockWait), CommitQuery: prepare})
	return &transaction{db, name, c, tx}, err
}

// beginQuery has the server end the transaction if its client falls silent, and
// marks it for Disown. The settings end with it, and none takes a snapshot.
func (db *database) beginQuery(c connection, name sqlbranch.Name, lockWait time.Duration) string {
	query := "BEGIN"
	if db.isolation != "" {
		query += " ISOLATION LEVEL " + string(db.isolation)
	}
	if limit := name.IdleLimit(db.expiry); c.idleLimit == 0 || limit < c.idleLimit {
		// The second is for a server that is left sending rows, and so is not idle.
		millis := strconv.FormatInt(limit.Milliseconds(), 10)
		query += "; SET LOCAL idle_in_transaction_session_timeout = " + millis + "; SET LOCAL tcp_user_timeout = " + millis
	}
	if lockWait > 0 {
		query += "; SET LOCAL lock_timeout = " + strconv.FormatInt(lockWait.Milliseconds(), 10)
	}
	const maxName = 63
	mark := name.Member()
	if own := c.PgConn().ParameterStatus("application_name"); own != "" {
		mark = own[:min(len(own), maxName-len(mark)-1)] + " " + mark
	}
	return query + "; SET LOCAL application_name = " + pgx.Identifier{mark}.Sanitize()
}

// Disown finds sessions by the mark of beginQuery, which is gone once a
// transaction is prepared or rolled back.
func (db *database) Disown(ctx context.Context, member string) error {
	_, err := db.finishing.Exec(ctx, `SET LOCAL ROLE NONE; SELECT pg_terminate_backend(pid) FROM pg_stat_activity
		WHERE datname = current_database() AND application_name LIKE '%`+member+`'`)
	if sqlState(err) == insufficientPrivilege {
		return nil
	}
	return err
}

// leaveReadOnly drops a pool's connections if they lead to a server that no
// longer takes writes. New ones look the address up again.
func leaveReadOnly(pool *pgxpool.Pool, err error) error {
	if sqlState(err) == readOnlyTransaction || errors.Is(err, errStandby) {
		pool.Reset()
	}
	return err
}

func (db *database) Log() *sqlbranch.Log { return &db.log }

func (db *database) Close() error {
	if db.finishing != nil {
		db.finishing.Close()
	}
	if db.ownsWork {
		db.work.Close()
	}
	return nil
}
