package postgres

import (
	"context"
	"errors"
	"sync/atomic"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgxpool"

	"github.com/nbac/nbac/commit/internal/sqlbranch"
)

// database is the dialect: all that sqlbranch needs of a PostgreSQL database.
type database struct {
	work, finishing *pgxpool.Pool
	size            int32 // The size of the pool for work.
	batches         bool  // That pool can send a batch in one round trip.
	ownsWork        bool
	apart           bool // The pools have a DSN each.
	isolation       pgx.TxIsoLevel
	expiry          time.Duration
	log             sqlbranch.Log

	replicated atomic.Bool            // The server had a synchronous standby when last asked.
	identity   atomic.Pointer[string] // It names the finishing pool's database, if the pools are apart.
}

// gid returns a quoted identifier of at most 76 bytes, where 199 are allowed.
func gid(n sqlbranch.Name) string {
	if n.Session == "" {
		return "'" + n.Key + "'"
	}
	return "'" + n.Key + "." + n.Session + "'"
}

// Disown finds sessions by the mark of opening, which is gone once a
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

func (db *database) Wake(ctx context.Context) {
	c, err := take(ctx, db.finishing)
	if err == nil {
		c.Release()
	}
}

func (db *database) Rest() {
	ctx, cancel := context.WithTimeout(context.Background(), tidyTimeout)
	defer cancel()
	for _, c := range db.finishing.AcquireAllIdle(ctx) {
		_ = c.Conn().Close(ctx) // The socket is closed even if the goodbye fails.
		c.Release()
	}
}

// closeIdle has a pool close the connections that it has not used for a while.
func closeIdle(cfg *pgxpool.Config) {
	cfg.MaxConnIdleTime = min(cfg.MaxConnIdleTime, sqlbranch.IdleTime)
	cfg.HealthCheckPeriod = min(cfg.HealthCheckPeriod, sqlbranch.IdleTime/6)
}

func (db *database) PoolSize() int { return int(db.size) }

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
