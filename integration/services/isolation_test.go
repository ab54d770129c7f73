package services_test

import (
	"context"
	"crypto/rand"
	"database/sql"
	"errors"
	"testing"

	"github.com/nbac/nbac/commit"
	"github.com/nbac/nbac/internal/testkit/fleet"
	"github.com/nbac/nbac/internal/testkit/sqltest"
)

// seesLaterCommits reports whether a branch sees a row that is committed after its first read.
func seesLaterCommits(ctx context.Context, c *fleet.Case, s *fleet.Service, r *fleet.Replica) (bool, error) {
	var before, after int
	count := c.SQL("SELECT count(*) FROM items")
	errBefore := r.SQL.QueryRowContext(ctx, count).Scan(&before)
	_, errInsert := s.DB.ExecContext(c.Ctx, c.Insert(), rand.Text())
	errAfter := r.SQL.QueryRowContext(ctx, count).Scan(&after)
	return after > before, errors.Join(errBefore, errInsert, errAfter)
}

func TestIsolationOfOneTransaction(t *testing.T) {
	fleet.Cases{
		"it holds at every service, and for no later transaction": func(c *fleet.Case) {
			byDefault := c.Kind == sqltest.Postgres
			for _, step := range []struct {
				level sql.IsolationLevel
				sees  bool
			}{{sql.LevelRepeatableRead, false}, {sql.LevelDefault, byDefault}, {sql.LevelReadCommitted, true}, {sql.LevelDefault, byDefault}} {
				check := func(ctx context.Context, s *fleet.Service, r *fleet.Replica) error {
					sees, err := seesLaterCommits(ctx, c, s, r)
					if err == nil && sees != step.sees {
						c.Errorf("at the level %v, seeing later commits is %v", step.level, sees)
					}
					return err
				}
				route := c.Do(c.Stock, func(ctx context.Context, r *fleet.Replica, _ string) error { return check(ctx, c.Stock, r) })
				c.Must(c.Origin.Node.Run(c.Ctx, func(ctx context.Context, _ *commit.Tx) error {
					return errors.Join(check(ctx, c.Orders, c.Origin), route.Call(ctx, ""))
				}, commit.WithIsolation(step.level)))
			}
		},
		"a level that cannot be given is refused": func(c *fleet.Case) {
			nothing := func(context.Context, *commit.Tx) error { return nil }
			sqltest.ExpectError(c, c.Origin.Node.Run(c.Ctx, nothing, commit.WithIsolation(sql.LevelLinearizable)), "do not have")
			c.Doomed(c.Run(func(ctx context.Context) error {
				_ = c.Origin.Node.Run(ctx, nothing, commit.WithIsolation(sql.LevelSerializable))
				return nil
			}), "a nested Run asked for the isolation level")
		},
	}.Each(t, fleet.Options{})
}
