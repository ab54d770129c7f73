package mysql

import (
	"context"
	"database/sql"
	"database/sql/driver"
	"fmt"
	"strings"

	gomysql "github.com/go-sql-driver/mysql"

	"github.com/nbac/nbac/commit/internal/sqlbranch"
	"github.com/nbac/nbac/commit/internal/sqltext"
)

// branched is the connection of a transaction, for statements that come by context.
type branched struct {
	stdConn
	t *transaction
}

func (t *transaction) Conn() sqlbranch.Branched { return branched{stdConn{t.conn.driver, t.conn}, t} }

func (c branched) Residue() *sqlbranch.Residue { return &c.t.residue }

// Ended is never so: under XA, a server refuses whatever would commit.
func (branched) Ended() bool { return false }

// Admit stands in for the server in a read-only scope, since a transaction cannot
// become read-only once it has begun.
func (c branched) Admit(_ context.Context, s *sqltext.Statement) error {
	if c.t.readOnlyScope && s.Effect == sqltext.Writes {
		return &gomysql.MySQLError{
			Number:   erReadOnlyTransaction,
			SQLState: [5]byte([]byte("25006")),
			Message:  "Cannot execute statement in a READ ONLY transaction",
		}
	}
	c.t.residue.Note(s)

	// Code that writes under a named lock counts on the next holder seeing its
	// write. So the lock is kept until the outcome, and the statement only gets
	// the answer that releasing it would have given.
	if s.ReplaceRelease("(IS_USED_LOCK(", ") = "+c.id+")") {
		c.t.keepsLocks = true
	}
	return nil
}

func (c branched) BeginScope(ctx context.Context, o driver.TxOptions) error {
	want := sql.IsolationLevel(o.Isolation)
	if want != sql.LevelDefault {
		have, err := c.level(ctx)
		if err != nil {
			return err
		}
		if have != want {
			return sqlbranch.WrongLevel(want, have)
		}
	}
	c.t.readOnlyScope = o.ReadOnly
	return c.t.Exec(ctx, sqlbranch.ScopeSavepoint)
}

// level returns the transaction's isolation level.
func (c branched) level(ctx context.Context) (sql.IsolationLevel, error) {
	if c.t.isolation != sql.LevelDefault {
		return c.t.isolation, nil
	}
	// The variable's name depends on the version.
	row, err := c.row(ctx, "SHOW SESSION VARIABLES WHERE Variable_name IN ('tx_isolation', 'transaction_isolation')")
	if err != nil {
		return 0, err
	}
	for _, level := range levels {
		if strings.EqualFold(level.String(), strings.ReplaceAll(row[1], "-", " ")) {
			return level, nil
		}
	}
	return 0, fmt.Errorf("the session has the unknown isolation level %q", row[1])
}

func (c branched) EndScope(ctx context.Context, keep bool) error {
	c.t.readOnlyScope = false
	if !keep {
		if err := c.t.Exec(ctx, "ROLLBACK TO "+sqlbranch.ScopeSavepoint); err != nil {
			return err
		}
	}
	return c.t.Exec(ctx, "RELEASE "+sqlbranch.ScopeSavepoint)
}
