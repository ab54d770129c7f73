package postgres_test

import (
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"sync/atomic"
	"testing"

	"github.com/hashicorp/go-hclog"
	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgxpool"

	"github.com/nbac/nbac/commit"
	"github.com/nbac/nbac/commit/postgres"
	"github.com/nbac/nbac/internal/testkit/load"
	"github.com/nbac/nbac/internal/testkit/proctest"
	"github.com/nbac/nbac/internal/testkit/sqltest"
)

const maxClients = 32

// BenchmarkTransfer sets the adapter beside plain two-phase commit, on the same
// two servers, with every sync on. A transfer takes 1 from a client's own row in
// the first database and adds it in the second, and ends once both have committed.
//
// The adapter runs as one service with both databases. Witnesses in the same
// process make up three deciders: two beside a durable service, or else three.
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
			open func(*testing.B, [2]*pgxpool.Pool) load.Request
		}{
			{"durable", byPayload(commit.Config{})},
			{"stateless", byPayload(commit.Config{Stateless: true})},
			{"one-write", byPayload(commit.Config{OneWrite: true})},
			{"durable-run", byContext(commit.Config{})},
			{"stateless-run", byContext(commit.Config{Stateless: true})},
		} {
			b.Run(fmt.Sprintf("%s/clients=%d", way.name, clients), func(b *testing.B) {
				var pools [2]*pgxpool.Pool
				for i, db := range dbs {
					sqltest.Exec(b, db.DB, "UPDATE accounts SET balance = 0", "VACUUM FULL accounts")
					pool, err := pgxpool.New(b.Context(), fmt.Sprint(db.DSN, "&pool_max_conns=", maxClients))
					sqltest.Must(b, err)
					b.Cleanup(pool.Close)
					pools[i] = pool
				}
				moved := load.Compare(b, clients, way.open(b, pools), plainTwoPhase(b, pools))
				for i, db := range dbs {
					if got, want := sqltest.Int(b, db.DB, "SELECT sum(balance) FROM accounts"), (2*i-1)*moved; got != want {
						b.Fatalf("database %d holds %d, want %d", i, got, want)
					}
				}
			})
		}
	}
}

const update = "UPDATE accounts SET balance = balance + $1 WHERE id = $2"

var resourceNames = [2]string{"from", "to"}

func byPayload(cfg commit.Config) func(*testing.B, [2]*pgxpool.Pool) load.Request {
	return func(b *testing.B, pools [2]*pgxpool.Pool) load.Request {
		node, _ := startService(b, cfg, pools)
		return func(ctx context.Context, client int) error {
			tx := node.Begin(ctx)
			for _, name := range resourceNames {
				tx.Add(node.Name(), name, []byte{byte(client)})
			}
			return tx.Commit(ctx)
		}
	}
}

// byContext uses database/sql, and updates both at once as the others do.
func byContext(cfg commit.Config) func(*testing.B, [2]*pgxpool.Pool) load.Request {
	return func(b *testing.B, pools [2]*pgxpool.Pool) load.Request {
		node, resources := startService(b, cfg, pools)
		return func(ctx context.Context, client int) error {
			return node.Run(ctx, func(ctx context.Context, _ *commit.Tx) error {
				return inBoth(func(i int) error {
					_, err := resources[i].SQL().ExecContext(ctx, update, 2*i-1, client)
					return err
				})
			})
		}
	}
}

func startService(b *testing.B, cfg commit.Config, pools [2]*pgxpool.Pool) (node *commit.Node, resources [2]*postgres.Resource) {
	cfg.Resources = make(map[string]commit.Resource)
	for i, pool := range pools {
		r, err := postgres.New(b.Context(), pool, postgres.Options{Apply: func(ctx context.Context, tx pgx.Tx, b commit.Branch) error {
			_, err := tx.Exec(ctx, update, 2*i-1, int(b.Payload[0]))
			return err
		}})
		sqltest.Must(b, err)
		b.Cleanup(func() { _ = r.Close() })
		resources[i], cfg.Resources[resourceNames[i]] = r, r
	}
	witness := commit.Config{OneWrite: cfg.OneWrite}
	members := []commit.Config{witness, witness, cfg}
	if cfg.Stateless {
		members = []commit.Config{witness, witness, witness, cfg}
	}
	var peers []string
	secret := []byte(b.TempDir()) // it keeps other clusters out
	for i, cfg := range members {
		cfg.Name, cfg.Listen, cfg.Peers, cfg.Secret, cfg.Logger = fmt.Sprint("n", i), "127.0.0.1:0", peers, secret, hclog.NewNullLogger()
		if !cfg.Stateless {
			cfg.Dir = b.TempDir()
		}
		n, err := commit.Open(cfg)
		sqltest.Must(b, err)
		b.Cleanup(func() { _ = n.Close() })
		node, peers = n, append(peers, n.Addr())
	}
	proctest.Eventually(b, node.Ready)
	return node, resources
}

// plainTwoPhase prepares in both databases at once, forces a decision to a file,
// and commits in both at once. It has no recovery, and blocks if it crashes.
func plainTwoPhase(b *testing.B, pools [2]*pgxpool.Pool) load.Request {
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
