package postgres_test

import (
	"context"
	"crypto/rand"
	"database/sql"
	"encoding/binary"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"sync/atomic"
	"testing"

	"github.com/hashicorp/go-hclog"

	"github.com/nbac/nbac/commit"
	"github.com/nbac/nbac/commit/postgres"
	"github.com/nbac/nbac/internal/testkit/load"
	"github.com/nbac/nbac/internal/testkit/proctest"
	"github.com/nbac/nbac/internal/testkit/sqltest"
)

const (
	maxClients = 32

	// poolSize leaves room for what admission keeps back, so that no client waits for a connection.
	poolSize = 2 * maxClients

	update = "UPDATE accounts SET balance = balance + 1 WHERE id = $1"
)

// workload is a case of BenchmarkRun. A request updates one row in each database, in turn.
type workload struct {
	name      string
	databases int
	clients   int
	rows      int // Each client keeps to one of so many.
}

// BenchmarkRun sets Run beside the same statements in hand-written code, both
// through database/sql and with every sync on. Over two servers the peer is plain
// two-phase commit. Over one it is a local transaction, and Run has Config.OnePhase.
// The service is stateless, and its three witnesses are processes.
func BenchmarkRun(b *testing.B) {
	var all []*sqltest.Database
	for range 2 {
		db := sqltest.Start(b, sqltest.Postgres).NewDatabase(b,
			"CREATE TABLE accounts (id int PRIMARY KEY, balance bigint NOT NULL)",
			fmt.Sprintf("INSERT INTO accounts SELECT generate_series(0, %d), 0", maxClients-1))
		db.SetMaxIdleConns(poolSize)
		all = append(all, db)
	}
	cluster := startWitnesses(b)
	for _, w := range []workload{
		{name: "two-databases", databases: 2, clients: 1, rows: 1},
		{name: "two-databases", databases: 2, clients: maxClients, rows: maxClients},
		{name: "one-row", databases: 2, clients: 16, rows: 1},
		{name: "one-phase", databases: 1, clients: 1, rows: 1},
		{name: "one-phase", databases: 1, clients: maxClients, rows: maxClients},
	} {
		b.Run(fmt.Sprintf("%s/clients=%d", w.name, w.clients), func(b *testing.B) {
			dbs := all[:w.databases]
			for _, db := range dbs {
				sqltest.Exec(b, db.DB, "UPDATE accounts SET balance = 0", "VACUUM FULL accounts")
			}
			peer := w.local(dbs[0])
			if len(dbs) > 1 {
				peer = w.plainTwoPhase(b, dbs)
			}
			made := load.Compare(b, w.clients, w.byRun(b, cluster, dbs), peer)
			for i, db := range dbs {
				if got := sqltest.Int(b, db.DB, "SELECT sum(balance) FROM accounts"); got != made {
					b.Fatalf("database %d holds %d, want %d", i, got, made)
				}
			}
		})
	}
}

// startWitnesses returns the configuration with which a service joins them.
func startWitnesses(b *testing.B) commit.Config {
	secret := rand.Text() + rand.Text()
	peers := []string{proctest.Addr(b), proctest.Addr(b), proctest.Addr(b)}
	for i, listen := range peers {
		name := fmt.Sprint("w", i)
		witness := proctest.New(b, name, proctest.Build(b, "cmd/nbac"), "witness",
			"--name", name, "--listen", listen, "--http", proctest.Addr(b), "--peers", strings.Join(peers, ","), "--dir", b.TempDir())
		witness.Env = []string{"NBAC_SECRET=" + secret, "NBAC_TOKEN=" + secret}
		witness.Restart()
	}
	return commit.Config{Stateless: true, Listen: "127.0.0.1:0", Peers: peers, Secret: []byte(secret), Logger: hclog.NewNullLogger()}
}

func (w workload) byRun(b *testing.B, cfg commit.Config, dbs []*sqltest.Database) load.Request {
	cfg.OnePhase = len(dbs) == 1
	cfg.Resources = make(map[string]commit.Resource)
	var handles []*sql.DB
	for i, db := range dbs {
		r, err := postgres.Open(b.Context(), fmt.Sprint(db.DSN, "&pool_max_conns=", poolSize), postgres.Options{Strict: true})
		sqltest.Must(b, err)
		b.Cleanup(func() { _ = r.Close() })
		cfg.Resources[fmt.Sprint("db", i)] = r
		handles = append(handles, r.SQL())
	}
	node, err := commit.Open(cfg)
	sqltest.Must(b, err)
	b.Cleanup(func() { sqltest.Must(b, node.Drain(context.Background())) })
	proctest.Eventually(b, node.Ready)
	return func(ctx context.Context, client int) error {
		return node.Run(ctx, func(ctx context.Context, _ *commit.Tx) error {
			for _, db := range handles {
				if _, err := db.ExecContext(ctx, update, client%w.rows); err != nil {
					return err
				}
			}
			return nil
		})
	}
}

func (w workload) local(db *sqltest.Database) load.Request {
	return func(ctx context.Context, client int) error {
		tx, err := db.BeginTx(ctx, nil)
		if err != nil {
			return err
		}
		if _, err := tx.ExecContext(ctx, update, client%w.rows); err != nil {
			return errors.Join(err, tx.Rollback())
		}
		return tx.Commit()
	}
}

// plainTwoPhase prepares in both databases at once, forces a decision to a file,
// and commits in both at once. It has no recovery, and blocks if it crashes.
func (w workload) plainTwoPhase(b *testing.B, dbs []*sqltest.Database) load.Request {
	const slots = 1 << 16 // They are written beforehand, so that no sync has to grow the file.
	log, err := os.Create(filepath.Join(b.TempDir(), "decisions"))
	sqltest.Must(b, err)
	b.Cleanup(func() { _ = log.Close() })
	_, err = log.Write(make([]byte, 8*slots))
	sqltest.Must(b, errors.Join(err, log.Sync()))
	var last atomic.Int64
	return func(ctx context.Context, client int) error {
		id := last.Add(1)
		var conns [2]*sql.Conn
		for i, db := range dbs {
			conn, err := db.Conn(ctx)
			if err != nil {
				return err
			}
			defer conn.Close() //nolint:errcheck // It cannot fail.
			conns[i] = conn
			if _, err := conn.ExecContext(ctx, "BEGIN"); err != nil {
				return err
			}
			if _, err := conn.ExecContext(ctx, update, client%w.rows); err != nil {
				return err
			}
		}
		if err := inBoth(ctx, conns, fmt.Sprintf("PREPARE TRANSACTION '%d'", id)); err != nil {
			return err
		}
		_, err := log.WriteAt(binary.BigEndian.AppendUint64(nil, uint64(id)), id%slots*8)
		if err := errors.Join(err, log.Sync()); err != nil {
			return err
		}
		return inBoth(ctx, conns, fmt.Sprintf("COMMIT PREPARED '%d'", id))
	}
}

func inBoth(ctx context.Context, conns [2]*sql.Conn, statement string) error {
	second := make(chan error, 1)
	go func() {
		_, err := conns[1].ExecContext(ctx, statement)
		second <- err
	}()
	_, err := conns[0].ExecContext(ctx, statement)
	return errors.Join(err, <-second)
}
