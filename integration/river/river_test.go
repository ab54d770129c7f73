package river_test

import (
	"context"
	"database/sql"
	"encoding/json"
	"errors"
	"fmt"
	"log"
	"log/slog"
	"os"
	"slices"
	"sync"
	"testing"
	"time"

	"github.com/hashicorp/go-hclog"
	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgxpool"
	"github.com/riverqueue/river"
	"github.com/riverqueue/river/riverdriver/riverdatabasesql"
	"github.com/riverqueue/river/riverdriver/riverpgxv5"
	"github.com/riverqueue/river/rivermigrate"

	"github.com/nbac/nbac/commit"
	"github.com/nbac/nbac/commit/postgres"
	"github.com/nbac/nbac/internal/testkit/proctest"
	"github.com/nbac/nbac/internal/testkit/sqltest"
)

// settingsVariable turns the test binary into a replica that orders until it is killed.
const settingsVariable = "NBAC_TEST_REPLICA"

func TestMain(m *testing.M) {
	if text := os.Getenv(settingsVariable); text != "" {
		log.Fatal(orderForever(text))
	}
	sqltest.Main(m)
}

// ship is the job for an order.
type ship struct{ Order string }

func (ship) Kind() string { return "ship" }

type enqueue func(context.Context, ship) error

// drivers are the ways in which a service enqueues, with River at its defaults.
var drivers = map[string]func(*postgres.Resource) (enqueue, error){
	"pgx": func(jobs *postgres.Resource) (enqueue, error) {
		client, err := river.NewClient(riverpgxv5.New(jobs.Pool()), &river.Config{})
		return func(ctx context.Context, job ship) error {
			return pgx.BeginFunc(ctx, jobs.Pgx(), func(tx pgx.Tx) error {
				_, err := client.InsertTx(ctx, tx, job, nil)
				return err
			})
		}, err
	},
	"sql": func(jobs *postgres.Resource) (enqueue, error) {
		client, err := river.NewClient(riverdatabasesql.New(jobs.SQL()), &river.Config{})
		return func(ctx context.Context, job ship) error {
			_, err := client.Insert(ctx, job, nil)
			return err
		}, err
	},
}

// settings are what a replica is started with.
type settings struct {
	Driver, JobsDSN, OrdersDSN string
	Peers                      []string
	Secret                     []byte
}

// replica keeps orders in one database, and their jobs in another.
type replica struct {
	node         *commit.Node
	jobs, orders *postgres.Resource
	enqueue      enqueue
}

func openReplica(s settings) (r *replica, err error) {
	r = new(replica)
	r.jobs, err = postgres.Open(context.Background(), s.JobsDSN, postgres.Options{Strict: true})
	if err != nil {
		return nil, err
	}
	r.orders, err = postgres.Open(context.Background(), s.OrdersDSN, postgres.Options{Strict: true})
	if err != nil {
		return nil, err
	}
	r.enqueue, err = drivers[s.Driver](r.jobs)
	if err != nil {
		return nil, err
	}
	r.node, err = commit.Open(commit.Config{
		Stateless: true, Listen: "127.0.0.1:0", Peers: s.Peers, Secret: s.Secret, Logger: hclog.NewNullLogger(),
		Resources: map[string]commit.Resource{"jobs": r.jobs, "orders": r.orders},
	})
	return r, err
}

var errChangeOfMind = errors.New("a change of mind")

// order enqueues a job and stores its order. It then commits or aborts, as it is told.
func (r *replica) order(ctx context.Context, keep bool) error {
	return r.node.Run(ctx, func(ctx context.Context, tx *commit.Tx) error {
		id := tx.ID().String()
		if err := r.enqueue(ctx, ship{id}); err != nil {
			return err
		}
		_, err := r.orders.SQL().ExecContext(ctx, "INSERT INTO orders VALUES ($1)", id)
		if err == nil && !keep {
			return errChangeOfMind
		}
		return err
	})
}

func orderForever(text string) error {
	var s settings
	if err := json.Unmarshal([]byte(text), &s); err != nil {
		return err
	}
	r, err := openReplica(s)
	if err != nil {
		return err
	}
	for range 3 {
		go func() {
			for i := 0; ; i++ {
				_ = r.order(context.Background(), i%3 != 0) // The databases show what became of it.
			}
		}()
	}
	select {}
}

// shop is three witnesses, a replica that stays up, and a worker.
type shop struct {
	*replica
	settings
	jobsDB, ordersDB *sqltest.Database

	mu      sync.Mutex
	shipped []string
}

func startShop(t *testing.T, driver string, pollInterval time.Duration) *shop {
	server := sqltest.Shared(t, sqltest.Postgres)
	s := &shop{jobsDB: server.NewDatabase(t), ordersDB: server.NewDatabase(t, "CREATE TABLE orders (id text PRIMARY KEY)")}
	s.settings = settings{Driver: driver, JobsDSN: s.jobsDB.DSN, OrdersDSN: s.ordersDB.DSN, Secret: []byte(t.TempDir())}
	for i := range 3 {
		witness, err := commit.Open(commit.Config{
			Name: fmt.Sprint("w", i), Dir: t.TempDir(), Listen: "127.0.0.1:0", Peers: s.Peers, Secret: s.Secret, Logger: hclog.NewNullLogger(),
		})
		sqltest.Must(t, err)
		t.Cleanup(func() { _ = witness.Close() })
		s.Peers = append(s.Peers, witness.Addr())
	}
	s.startWorker(t, pollInterval)
	var err error
	s.replica, err = openReplica(s.settings)
	sqltest.Must(t, err)
	t.Cleanup(func() { _ = errors.Join(s.node.Close(), s.jobs.Close(), s.orders.Close()) })
	proctest.Eventually(t, s.node.Ready)
	return s
}

func (s *shop) startWorker(t *testing.T, pollInterval time.Duration) {
	pool, err := pgxpool.New(t.Context(), s.jobsDB.DSN)
	sqltest.Must(t, err)
	t.Cleanup(pool.Close)
	quiet := slog.New(slog.DiscardHandler)
	migrator, err := rivermigrate.New(riverpgxv5.New(pool), &rivermigrate.Config{Logger: quiet})
	sqltest.Must(t, err)
	_, err = migrator.Migrate(t.Context(), rivermigrate.DirectionUp, nil)
	sqltest.Must(t, err)

	workers := river.NewWorkers()
	river.AddWorker(workers, river.WorkFunc(func(_ context.Context, job *river.Job[ship]) error {
		s.mu.Lock()
		defer s.mu.Unlock()
		s.shipped = append(s.shipped, job.Args.Order)
		return nil
	}))
	client, err := river.NewClient(riverpgxv5.New(pool), &river.Config{
		Workers: workers, Queues: map[string]river.QueueConfig{river.QueueDefault: {MaxWorkers: 50}},
		FetchPollInterval: pollInterval, Logger: quiet,
	})
	sqltest.Must(t, err)
	sqltest.Must(t, client.Start(context.Background()))
	t.Cleanup(func() { _ = client.StopAndCancel(context.Background()) })
}

func column(t *testing.T, db *sql.DB, query string) (values []string) {
	rows, err := db.Query(query)
	sqltest.Must(t, err)
	for rows.Next() {
		var value string
		sqltest.Must(t, rows.Scan(&value))
		values = append(values, value)
	}
	sqltest.Must(t, rows.Err())
	slices.Sort(values)
	return values
}

const prepared = "SELECT gid FROM pg_prepared_xacts WHERE database = current_database()"

// awaitShipped waits until each order, and nothing else, has a job that has been
// worked once. It returns how many there are.
func (s *shop) awaitShipped(t *testing.T) (count int) {
	t.Helper()
	proctest.Eventually(t, func() error {
		open := slices.Concat(column(t, s.jobsDB.DB, prepared), column(t, s.ordersDB.DB, prepared))
		orders := column(t, s.ordersDB.DB, "SELECT id FROM orders")
		jobs := column(t, s.jobsDB.DB, "SELECT args->>'Order' FROM river_job")
		s.mu.Lock()
		defer s.mu.Unlock()
		slices.Sort(s.shipped)
		count = len(orders)
		if len(open) > 0 || !slices.Equal(jobs, orders) || !slices.Equal(s.shipped, orders) {
			return fmt.Errorf("%d orders have %d jobs, of which %d were worked, and %d branches are open", count, len(jobs), len(s.shipped), len(open))
		}
		return nil
	})
	return count
}

func eachDriver(t *testing.T, test func(t *testing.T, driver string)) {
	t.Parallel()
	for driver := range drivers {
		t.Run(driver, func(t *testing.T) {
			t.Parallel()
			test(t, driver)
		})
	}
}

func TestAJobExistsIfAndOnlyIfItsTransactionCommitted(t *testing.T) {
	eachDriver(t, func(t *testing.T, driver string) {
		s := startShop(t, driver, river.FetchPollIntervalDefault)
		var clients sync.WaitGroup
		for range 4 {
			clients.Go(func() {
				for i := range 30 {
					keep := i%3 != 0
					err := s.order(t.Context(), keep)
					want := errChangeOfMind
					if keep {
						want = nil
					}
					if !errors.Is(err, want) {
						t.Errorf("an order gave %v", err)
					}
				}
			})
		}
		clients.Wait()
		if count := s.awaitShipped(t); count != 80 {
			t.Errorf("%d orders were shipped, want 80", count)
		}
	})
}

// The worker does not poll, so only a notification can tell it of a job.
func TestAWorkerIsToldOfAJob(t *testing.T) {
	eachDriver(t, func(t *testing.T, driver string) {
		s := startShop(t, driver, time.Hour)
		for range 3 {
			var err error
			s.enqueue, err = drivers[driver](s.jobs) // A client that has just notified would not do so again.
			sqltest.Must(t, err)
			sqltest.Must(t, s.order(t.Context(), true))
			s.awaitShipped(t)
		}
	})
}

func TestReplicasAreKilled(t *testing.T) {
	eachDriver(t, func(t *testing.T, driver string) {
		s := startShop(t, driver, river.FetchPollIntervalDefault)
		text, err := json.Marshal(s.settings)
		sqltest.Must(t, err)
		self, err := os.Executable()
		sqltest.Must(t, err)
		doomed := proctest.New(t, "replica", self)
		doomed.Env = []string{settingsVariable + "=" + string(text)}

		// It goes on until three kills have each left a job in a prepared branch.
		for stranded := 0; stranded < 3; {
			before := len(column(t, s.ordersDB.DB, "SELECT id FROM orders"))
			earlier := column(t, s.jobsDB.DB, prepared)
			hasOwnBranch := func() bool {
				return slices.ContainsFunc(column(t, s.jobsDB.DB, prepared), func(gid string) bool { return !slices.Contains(earlier, gid) })
			}
			doomed.Restart()
			proctest.Eventually(t, func() error {
				if len(column(t, s.ordersDB.DB, "SELECT id FROM orders")) < before+10 || !hasOwnBranch() {
					return errors.New("the replica is not busy yet")
				}
				return nil
			})
			doomed.Kill()
			if hasOwnBranch() {
				stranded++
			}
		}
		s.awaitShipped(t)
	})
}
