package fleet

import (
	"context"
	"errors"
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/nbac/nbac/commit"
	"github.com/nbac/nbac/internal/testkit/sqltest"
)

// Cases are tests that can share a fleet, by name.
type Cases map[string]func(*Case)

// Each runs the cases side by side, on one fleet for each kind of server.
func (cases Cases) Each(t *testing.T, o Options, kinds ...*sqltest.Kind) {
	if len(kinds) == 0 {
		kinds = sqltest.Kinds
	}
	sqltest.Each(t, kinds, func(t *testing.T, k *sqltest.Kind) {
		f := New(t, k, o)
		for name, test := range cases {
			t.Run(name, func(t *testing.T) {
				t.Parallel()
				test(f.Case(t))
			})
		}
	})
}

// Case is a test with a table of its own in each service's database.
type Case struct {
	*testing.T
	*Fleet
	Ctx    context.Context
	Origin *Replica // of the orders service
	Table  string   // has the columns id, which is its key, and n
	Tries  int      // how often the last Run called its function
}

// Case starts a case.
func (f *Fleet) Case(t *testing.T) *Case {
	ctx, cancel := context.WithTimeout(t.Context(), time.Minute)
	t.Cleanup(cancel)
	c := &Case{T: t, Fleet: f, Ctx: ctx, Origin: f.Orders.Replicas[0], Table: fmt.Sprint("items", f.serial.Add(1))}
	c.CreateIn(f.Orders)
	c.CreateIn(f.Stock)
	return c
}

// CreateIn makes the case's table in a service's database.
func (c *Case) CreateIn(s *Service) {
	sqltest.Exec(c, s.DB.DB, c.SQL("CREATE TABLE items (id varchar(64) PRIMARY KEY, n int NOT NULL DEFAULT 0)"))
}

// SQL puts the case's table for "items", and the server's placeholders for "?".
func (c *Case) SQL(query string) string {
	for i := 1; c.Kind == sqltest.Postgres && strings.Contains(query, "?"); i++ {
		query = strings.Replace(query, "?", fmt.Sprint("$", i), 1)
	}
	return strings.ReplaceAll(query, "items", c.Table)
}

// Insert returns a statement that inserts a row, given its id.
func (c *Case) Insert() string { return c.SQL("INSERT INTO items (id) VALUES (?)") }

// Put inserts a row.
func (c *Case) Put(ctx context.Context, r *Replica, id string) error {
	_, err := r.SQL.ExecContext(ctx, c.Insert(), id)
	return err
}

// Bump adds 1 to a row that has to be there.
func (c *Case) Bump(ctx context.Context, r *Replica, id string) error {
	result, err := r.SQL.ExecContext(ctx, c.SQL("UPDATE items SET n = n + 1 WHERE id = ?"), id)
	if err != nil {
		return err
	}
	if count, _ := result.RowsAffected(); count != 1 {
		return fmt.Errorf("the row %q is not to be seen", id)
	}
	return nil
}

// Break has the server end the connection that a context's transaction uses at a replica.
func (c *Case) Break(ctx context.Context, r *Replica) {
	kill := "SELECT pg_terminate_backend(pg_backend_pid())"
	if c.Kind != sqltest.Postgres {
		var id string // CONNECTION_ID() can be 0 on MariaDB
		_ = r.SQL.QueryRowContext(ctx, c.SQL("SELECT id FROM information_schema.processlist WHERE info LIKE '%items breaks%'")).Scan(&id)
		kill = "KILL " + id
	}
	_, _ = r.SQL.ExecContext(ctx, kill)
}

// Run runs a transaction at the origin, which inserts the row "order" and then calls f.
func (c *Case) Run(f func(context.Context) error, options ...commit.TxOption) error {
	c.Tries = 0
	return c.Origin.Node.Run(c.Ctx, func(ctx context.Context, _ *commit.Tx) error {
		c.Tries++
		if err := c.Put(ctx, c.Origin, "order"); err != nil {
			return err
		}
		return f(ctx)
	}, options...)
}

// Must ends the case on an error.
func (c *Case) Must(err error) {
	c.Helper()
	sqltest.Must(c, err)
}

// Committed requires that Run succeeded at a given try, and left these rows.
func (c *Case) Committed(err error, tries int, orders, stock string) {
	c.Helper()
	if err != nil || c.Tries != tries {
		c.Fatalf("got %v after %d tries, want a commit at try %d", err, c.Tries, tries)
	}
	c.Holds(c.Orders, orders)
	c.Holds(c.Stock, stock)
}

// Doomed requires that Run aborted at its first try, said why, and left nothing.
func (c *Case) Doomed(err error, why string) {
	c.Helper()
	if !errors.Is(err, commit.ErrAborted) || c.Tries != 1 {
		c.Fatalf("got %v after %d tries, want an abort at the first", err, c.Tries)
	}
	sqltest.ExpectError(c, err, why)
	c.Holds(c.Orders, "")
	c.Holds(c.Stock, "")
}

// Holds waits until the table has no locks, and requires its rows to be these.
// A row is written as "id", or as "id=n" if n is not 0.
func (c *Case) Holds(s *Service, want string) {
	c.Helper()
	tx, err := s.DB.BeginTx(c.Ctx, nil)
	c.Must(err)
	defer func() { _ = tx.Rollback() }()
	if c.Kind == sqltest.Postgres {
		_, err = tx.ExecContext(c.Ctx, c.SQL("LOCK TABLE items"))
		c.Must(err)
	}
	rows, err := tx.QueryContext(c.Ctx, c.SQL("SELECT id, n FROM items ORDER BY id FOR UPDATE"))
	c.Must(err)
	var got []string
	for rows.Next() {
		var id, n string
		c.Must(rows.Scan(&id, &n))
		got = append(got, strings.TrimSuffix(id+"="+n, "=0"))
	}
	c.Must(rows.Err())
	if strings.Join(got, " ") != want {
		c.Fatalf("the table holds %q, want %q", got, want)
	}
}
