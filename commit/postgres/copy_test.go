package postgres_test

import (
	"context"
	"testing"

	"github.com/jackc/pgx/v5"

	"github.com/nbac/nbac/internal/testkit/fleet"
	"github.com/nbac/nbac/internal/testkit/sqltest"
)

// stream returns a function that gives the rows a, b and c, once.
func stream() func() ([]any, error) {
	rest := []any{"a", "b", "c"}
	return func() ([]any, error) {
		if len(rest) == 0 {
			return nil, nil
		}
		row := rest[:1]
		rest = rest[1:]
		return row, nil
	}
}

// copyTwice copies in a transaction whose first try then loses its connection.
func copyTwice(c *fleet.Case, source func() pgx.CopyFromSource) error {
	return c.Run(func(ctx context.Context) error {
		_, _ = c.Origin.Postgres.Pgx().CopyFrom(ctx, pgx.Identifier{c.Table}, []string{"id"}, source())
		if c.Tries == 1 {
			c.Break(ctx, c.Origin)
		}
		return nil
	})
}

func TestACopyIsRepeatedWholeOrNotAtAll(t *testing.T) {
	rows := [][]any{{"a"}, {"b"}, {"c"}}
	refused := func(c *fleet.Case, source func() pgx.CopyFromSource) {
		sqltest.ExpectError(c, copyTwice(c, source), "does not give the rows that it gave before")
		c.Holds(c.Orders, "")
	}
	fleet.Cases{
		"a new source for a slice": func(c *fleet.Case) {
			c.Committed(copyTwice(c, func() pgx.CopyFromSource { return pgx.CopyFromRows(rows) }), 2, "a b c order", "")
		},
		"a new stream": func(c *fleet.Case) {
			c.Committed(copyTwice(c, func() pgx.CopyFromSource { return pgx.CopyFromFunc(stream()) }), 2, "a b c order", "")
		},
		"the same source again": func(c *fleet.Case) {
			source := pgx.CopyFromRows(rows)
			refused(c, func() pgx.CopyFromSource { return source })
		},
		"a new source for the same stream": func(c *fleet.Case) {
			next := stream()
			refused(c, func() pgx.CopyFromSource { return pgx.CopyFromFunc(next) })
		},
		"a row that cannot be encoded is not tried again": func(c *fleet.Case) {
			c.Doomed(copyTwice(c, func() pgx.CopyFromSource { return pgx.CopyFromRows([][]any{{"a"}, {"b", "too many"}}) }), "expected 1 values")
		},
	}.Each(t, fleet.Options{}, sqltest.Postgres)
}
