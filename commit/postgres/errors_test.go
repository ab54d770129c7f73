package postgres_test

import (
	"context"
	"fmt"
	"testing"

	"github.com/jackc/pgx/v5"

	"github.com/nbac/nbac/commit"
	"github.com/nbac/nbac/commit/postgres"
	"github.com/nbac/nbac/internal/testkit/sqltest"
)

func TestWhichErrorsAreTemporary(t *testing.T) {
	t.Parallel()
	db := sqltest.Shared(t, sqltest.Postgres).NewDatabase(t, schema)
	r := openWith(t, db.DSN, postgres.Options{})
	for want, codes := range map[bool][]string{
		true:  {"08006", "25006", "25P03", "25P04", "40000", "40001", "40003", "40P01", "53100", "53300", "55006", "55P03", "57014", "57P01", "57P05", "58030", "72000"},
		false: {"08P01", "0A000", "22012", "23505", "25P02", "28P01", "3D000", "40002", "42501", "42P01", "55000", "57P04", "P0001", "XX001"},
	} {
		for _, code := range codes {
			err := r.Prepare(t.Context(), sqltest.Branch(fmt.Sprintf("DO 'BEGIN RAISE SQLSTATE ''%s''; END'", code)))
			sqltest.ExpectError(t, err, code)
			if sqltest.Temporary(err) != want {
				t.Errorf("%v: temporary is %v", err, !want)
			}
		}
	}

	// Two that come about by themselves.
	r = open(t, db.DSN, func(ctx context.Context, tx pgx.Tx) error {
		_, err := tx.Exec(ctx, "SET LOCAL idle_in_transaction_session_timeout = 1")
		awaitWaiting(t, db, "state = 'idle in transaction'", 0)
		return err
	})
	sqltest.ExpectTemporary(t, r.Prepare(t.Context(), sqltest.Branch("")), "25P03")

	r = openWith(t, db.DSN+"&pool_max_conns=1", postgres.Options{Apply: func(ctx context.Context, tx pgx.Tx, _ commit.Branch) error {
		rows, _ := tx.Query(ctx, "SELECT * FROM kv WHERE k = $1", "k")
		rows.Close()
		return rows.Err()
	}})
	run(t, r, "")
	sqltest.Exec(t, db.DB, "ALTER TABLE kv ADD more int")
	sqltest.ExpectTemporary(t, r.Prepare(t.Context(), sqltest.Branch("")), "cached plan")
	run(t, r, "")
}
