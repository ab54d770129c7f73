package mysql

import (
	"context"
	"database/sql/driver"
	"fmt"
	"time"
)

// claim is what a connection is set up with to run branches. Neither server has
// settings that end with a transaction. So a claim stays from one branch to the
// next, which saves a round trip each, and is undone before any other use.
type claim struct {
	member   string        // It holds a named lock that starts so, for Disown.
	limit    time.Duration // Its wait_timeout, which ends it if its client falls silent.
	lockWait time.Duration // Its limit on waiting for a lock, or zero for the usual.
}

// claiming is the key of a context that takes a connection for a branch.
type claiming struct{}

// memberLock is an expression for the name of a claim's lock, of at most 58
// bytes where 64 are allowed.
func (f facts) memberLock(member, id string) string {
	return "CONCAT('" + member + f.scope + "', " + id + ")"
}

func lockWaits(rows, tables string) string {
	return "innodb_lock_wait_timeout = " + rows + ", lock_wait_timeout = " + tables
}

// setClaim changes the connection's claim, to none if it is zero.
func (g *greeted) setClaim(ctx context.Context, c claim) error {
	if c == g.claim {
		return nil
	}
	seconds := g.waitTimeout
	locks := "0"
	if g.claim.member != "" {
		locks += " + COALESCE(RELEASE_LOCK(" + g.memberLock(g.claim.member, g.id) + "), 0)"
	}
	if c.member != "" {
		seconds = min(seconds, int64(c.limit/time.Second))
		locks += " + GET_LOCK(" + g.memberLock(c.member, g.id) + ", 0)"
	}
	if c.member == g.claim.member {
		locks = "0"
	}
	waits := g.lockWaits
	if c.lockWait > 0 {
		whole := fmt.Sprint(int64((c.lockWait + time.Second - 1) / time.Second))
		waits = lockWaits(whole, whole)
	}
	_, err := g.ExecContext(ctx, fmt.Sprintf("SET SESSION wait_timeout = IF(%s, %d, %[2]d), %s", locks, seconds, waits), nil)
	if err == nil {
		g.claim = c
	}
	return err
}

// IsValid is asked when the connection goes back to its pool.
func (g *greeted) IsValid() bool {
	g.freed = time.Now()
	return g.current() && g.driverConn.IsValid()
}

// ResetSession is called when the connection leaves its pool again.
func (g *greeted) ResetSession(ctx context.Context) error {
	const margin = time.Second / 2
	if !g.current() || g.claim.member != "" && time.Since(g.freed) > g.claim.limit-margin {
		return driver.ErrBadConn // It is retired, or the server is about to end it.
	}
	if err := g.driverConn.ResetSession(ctx); err != nil {
		return err
	}
	if ctx.Value(claiming{}) == nil && g.setClaim(ctx, claim{}) != nil {
		return driver.ErrBadConn
	}
	return nil
}

// Disown ends the connections that a member has claimed. A login sees only its
// own in the list, unless it has the PROCESS privilege. Prepared transactions
// belong to no connection.
func (db *database) Disown(ctx context.Context, member string) error {
	c, err := take(ctx, db.finishing)
	if err != nil {
		return err
	}
	defer c.release()
	ids, err := c.column(ctx, "SELECT id FROM information_schema.processlist WHERE IS_USED_LOCK("+c.memberLock(member, "id")+") = id")
	if err != nil {
		return err
	}
	for _, id := range ids {
		err := c.exec(ctx, "KILL "+id)
		if err != nil && number(err) != erNoSuchThread && number(err) != erKillDenied {
			return err
		}
	}
	return nil
}
