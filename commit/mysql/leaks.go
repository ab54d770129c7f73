package mysql

import (
	"context"
	"sync"

	"github.com/nbac/nbac/commit/internal/sqlbranch"
)

// leaks knows of writes to non-transactional tables, which outlive an abort.
// A server tells of them only by a warning on a rollback, and not once the
// transaction is prepared. Asking before that takes three round trips, so it is
// done only in a database that is known to have such tables.
type leaks struct {
	mu       sync.Mutex
	possible bool
	prepared map[sqlbranch.Name]bool // It holds the branches that made such a write, until they are finished.
}

func (l *leaks) suspect() {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.possible = true
}

func (l *leaks) suspected() bool {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.possible
}

func (l *leaks) note(name sqlbranch.Name) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.prepared == nil {
		l.prepared = make(map[sqlbranch.Name]bool)
	}
	l.prepared[name] = true
}

// recall reports whether a branch was noted, once.
func (l *leaks) recall(name sqlbranch.Name) bool {
	l.mu.Lock()
	defer l.mu.Unlock()
	noted := l.prepared[name]
	delete(l.prepared, name)
	return noted
}

func (db *database) reportLeak(name sqlbranch.Name) {
	db.leaks.suspect()
	db.log.Warn("a rollback could not undo writes to a non-transactional table, such as MyISAM's: they stay, so use InnoDB", "key", name.Key)
}

// wouldLeak asks the server by rolling back nothing.
func (c connection) wouldLeak(ctx context.Context) bool {
	return c.exec(ctx, "SAVEPOINT nbac_probe") == nil && c.exec(ctx, "ROLLBACK TO SAVEPOINT nbac_probe") == nil && c.leaked(ctx)
}

// leaked reports whether the rollback that has just run left writes behind.
func (c connection) leaked(ctx context.Context) bool {
	rows, err := c.QueryContext(ctx, "SHOW WARNINGS")
	if err != nil {
		return false
	}
	defer rows.Close() //nolint:errcheck // A broken connection fails its next statement.
	var level, message string
	var code int
	for code != erNotCompleteRollback && rows.Next() {
		if rows.Scan(&level, &code, &message) != nil {
			return false
		}
	}
	return rows.Err() == nil && code == erNotCompleteRollback
}
