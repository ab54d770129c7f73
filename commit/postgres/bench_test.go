package postgres_test

import (
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgxpool"

	"github.com/nbac/nbac/commit"
	"github.com/nbac/nbac/commit/postgres"
	"github.com/nbac/nbac/integration"
	"github.com/nbac/nbac/internal/testkit/sqltest"
)

const maxClients = 32

// move takes 1 from a client's own row in the first database and adds it in the
// second. It returns once both have committed.
type move func(ctx context.Context, client int) error

// BenchmarkTransfer sets the adapter beside plain two-phase commit, on the same
// two servers, with every sync on. The adapter runs as one service with both
// databases, and two witnesses in the same process.
func BenchmarkTransfer(b *testing.B) {
	var dbs [2]*sqltest.Database
	for i := range dbs {
		dbs[i] = sqltest.Start(b, sqltest.Postgres).NewDatabase(b,
			"CREATE TABLE accounts (id int PRIMARY KEY, balance bigint NOT NULL)",
			fmt.Sprintf("INSERT INTO accounts SELECT generate_series(0, %d), 0", maxClients-1))
	}
	for _, clients := range []int{1, maxClients} {
		for _, way := range []struct {
			name string
			open func(*testing.B, [2]*pgxpool.Pool) move
		}{{"plain-2pc", plainTwoPhase}, {"nbac", adapter(false)}, {"nbac-one-write", adapter(true)}} {
			b.Run(fmt.Sprintf("%s/clients=%d", way.name, clients), func(b *testing.B) {
				var pools [2]*pgxpool.Pool
				for i, db := range dbs {
					sqltest.Exec(b, db.DB, "UPDATE accounts SET balance = 0", "VACUUM FULL accounts")
					pool, err := pgxpool.New(b.Context(), fmt.Sprint(db.DSN, "&pool_max_conns=", maxClients))
					sqltest.Must(b, err)
					b.Cleanup(pool.Close)
					pools[i] = pool
				}
				m, warmUp := way.open(b, pools), 10*clients
				drive(b, m, clients, warmUp)
				b.ResetTimer()
				took := drive(b, m, clients, b.N)
				b.StopTimer()
				slices.Sort(took)
				b.ReportMetric(float64(b.N)/b.Elapsed().Seconds(), "tx/s")
				b.ReportMetric(float64(took[b.N/2].Microseconds()), "p50-µs")
				b.ReportMetric(float64(took[b.N*99/100].Microseconds()), "p99-µs")
				for i, db := range dbs {
					if got, want := sqltest.Int(b, db.DB, "SELECT sum(balance) FROM accounts"), (2*i-1)*(warmUp+b.N); got != want {
						b.Fatalf("database %d holds %d, want %d", i, got, want)
					}
				}
			})
		}
	}
}

// drive shares n moves among the clients, and returns how long each took.
func drive(b *testing.B, m move, clients, n int) []time.Duration {
	took := make([]time.Duration, n)
	var next atomic.Int64
	var wg sync.WaitGroup
	for client := range clients {
		wg.Go(func() {
			for i := next.Add(1) - 1; i < int64(n); i = next.Add(1) - 1 {
				began := time.Now()
				if err := m(b.Context(), client); err != nil {
					b.Error(err)
					return
				}
				took[i] = time.Since(began)
			}
		})
	}
	if wg.Wait(); b.Failed() {
		b.FailNow()
	}
	return took
}

const update = "UPDATE accounts SET balance = balance + $1 WHERE id = $2"

func adapter(oneWrite bool) func(*testing.B, [2]*pgxpool.Pool) move {
	return func(b *testing.B, pools [2]*pgxpool.Pool) move {
		names := [2]string{"from", "to"}
		node := integration.Start(b, integration.Options{
			Configure: func(cfg *commit.Config) { cfg.OneWrite = oneWrite },
			Resources: func(node, _ string) (map[string]commit.Resource, error) {
				resources := make(map[string]commit.Resource)
				for i := 0; node == "a" && i < len(pools); i++ {
					r, err := postgres.New(b.Context(), pools[i], postgres.Options{Apply: func(ctx context.Context, tx pgx.Tx, b commit.Branch) error {
						_, err := tx.Exec(ctx, update, 2*i-1, int(b.Payload[0]))
						return err
					}})
					if err != nil {
						return nil, err
					}
					resources[names[i]] = r
				}
				return resources, nil
			},
		}).Node("a")
		return func(ctx context.Context, client int) error {
			tx := node.Begin(ctx)
			for _, name := range names {
				tx.Add("a", name, []byte{byte(client)})
			}
			return tx.Commit(ctx)
		}
	}
}

// plainTwoPhase prepares in both databases at once, forces a decision to a file,
// and commits in both at once. It has no recovery, and blocks if it crashes.
func plainTwoPhase(b *testing.B, pools [2]*pgxpool.Pool) move {
	const slots = 1 << 16 // written beforehand, so that no sync has to grow the file
	log, err := os.Create(filepath.Join(b.TempDir(), "decisions"))
	sqltest.Must(b, err)
	b.Cleanup(func() { _ = log.Close() })
	_, err = log.Write(make([]byte, 8*slots))
	sqltest.Must(b, errors.Join(err, log.Sync()))
	var last atomic.Int64
	return func(ctx context.Context, client int) error {
		id := last.Add(1)
		err := inBoth(func(i int) error {
			options := pgx.TxOptions{CommitQuery: fmt.Sprintf("PREPARE TRANSACTION '%d'", id)}
			return pgx.BeginTxFunc(ctx, pools[i], options, func(tx pgx.Tx) error {
				_, err := tx.Exec(ctx, update, 2*i-1, client)
				return err
			})
		})
		if err != nil {
			return err
		}
		_, err = log.WriteAt(binary.BigEndian.AppendUint64(nil, uint64(id)), id%slots*8)
		if err = errors.Join(err, log.Sync()); err != nil {
			return err
		}
		return inBoth(func(i int) error {
			_, err := pools[i].Exec(ctx, fmt.Sprintf("COMMIT PREPARED '%d'", id))
			return err
		})
	}
}

func inBoth(do func(i int) error) error {
	second := make(chan error, 1)
	go func() { second <- do(1) }()
	return errors.Join(do(0), <-second)
}
