package services_test

import (
	"context"
	"errors"
	"fmt"
	"net/http"
	"net/http/httptest"
	"strconv"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/nbac/nbac/commit"
	"github.com/nbac/nbac/commit/httptx"
	"github.com/nbac/nbac/internal/testkit/fleet"
	"github.com/nbac/nbac/internal/testkit/sqltest"
)

const (
	busyPool   = 8
	mostCrowd  = 2000
	warmUp     = 1500 * time.Millisecond
	timeWindow = 3 * time.Second
)

// busyService is one replica, whose handler adds 1 to the row that it is given.
type busyService struct {
	*fleet.Replica
	url    string
	client *http.Client
}

func startBusy(b *testing.B, f *fleet.Fleet, name string) *busyService {
	db := sqltest.Start(b, sqltest.Postgres).NewDatabase(b, "CREATE TABLE counts (id int PRIMARY KEY, n int)",
		fmt.Sprintf("INSERT INTO counts SELECT generate_series(0, %d), 0", mostCrowd))
	s := &busyService{Replica: f.ServiceOn(b, db, name, fleet.Options{Replicas: 1, PoolSize: busyPool}).Replicas[0]}
	server := httptest.NewServer(httptx.Handler(s.Node, http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		row, _ := strconv.Atoi(r.FormValue("row"))
		if err := s.bump(r.Context(), row); err != nil {
			http.Error(w, err.Error(), http.StatusInternalServerError)
		}
	}), httptx.Optional()))
	b.Cleanup(server.Close)
	s.url = server.URL
	s.client = &http.Client{Transport: httptx.Transport(&http.Transport{MaxIdleConnsPerHost: mostCrowd})}
	return s
}

func (s *busyService) bump(ctx context.Context, row int) error {
	_, err := s.SQL.ExecContext(ctx, "UPDATE counts SET n = n + 1 WHERE id = $1", row)
	return err
}

// work changes a row of the service's own, and then has another service change one.
func (s *busyService) work(ctx context.Context, row int, callee *busyService, calleeRow int) error {
	if err := s.bump(ctx, row); err != nil {
		return err
	}
	req, err := http.NewRequestWithContext(ctx, http.MethodPost, fmt.Sprint(callee.url, "?row=", calleeRow), nil)
	if err != nil {
		return err
	}
	resp, err := s.client.Do(req)
	if err != nil {
		return err
	}
	if resp.StatusCode != http.StatusOK {
		err = errors.New(resp.Status)
	}
	return errors.Join(err, resp.Body.Close())
}

// overload is a way to keep two services busy.
type overload struct {
	name     string
	mutual   bool          // Half the clients begin at each service.
	hotRow   bool          // Every call changes one row.
	deadline time.Duration // It is that of each request.
}

// BenchmarkGoodput counts the requests that succeed in a second, against the number
// of clients. Each service has a PostgreSQL server with every sync on, and a pool of
// 8. The peer is the same two services with no transaction. Run it with -benchtime 1x.
func BenchmarkGoodput(b *testing.B) {
	f := fleet.New(b, sqltest.Postgres, fleet.Options{Replicas: 1})
	services := [2]*busyService{startBusy(b, f, "a"), startBusy(b, f, "b")}
	for _, o := range []overload{
		{name: "each calls the other", mutual: true, deadline: time.Minute},
		{name: "a deadline of 1 s", deadline: time.Second},
		{name: "one hot row", hotRow: true, deadline: time.Minute},
	} {
		for _, clients := range []int{8, 32, 500, mostCrowd} {
			b.Run(fmt.Sprintf("%s/clients=%d", o.name, clients), func(b *testing.B) {
				for b.Loop() {
					o.compare(b, services, clients)
				}
				b.ReportMetric(0, "ns/op")
			})
		}
	}
}

func (o overload) compare(b *testing.B, services [2]*busyService, clients int) {
	plain := func(ctx context.Context, client int) error {
		origin, callee := o.roles(services, client)
		calleeRow := client + 1
		if o.hotRow {
			calleeRow = 0
		}
		return origin.work(ctx, client+1, callee, calleeRow)
	}
	atomically := func(ctx context.Context, client int) error {
		origin, _ := o.roles(services, client)
		return origin.Node.Run(ctx, func(ctx context.Context, _ *commit.Tx) error { return plain(ctx, client) })
	}
	succeeded, failed := o.measure(b, clients, atomically)
	peer, _ := o.measure(b, clients, plain)
	b.ReportMetric(succeeded, "tx/s")
	b.ReportMetric(failed, "failed/s")
	b.ReportMetric(peer, "peer-tx/s")
}

func (o overload) roles(services [2]*busyService, client int) (origin, callee *busyService) {
	if o.mutual && client%2 == 1 {
		return services[1], services[0]
	}
	return services[0], services[1]
}

// measure has each client make one request after another, and returns the rates.
func (o overload) measure(b *testing.B, clients int, request func(context.Context, int) error) (succeeded, failed float64) {
	ctx, stop := context.WithCancel(b.Context())
	var successes, failures atomic.Int64
	var all sync.WaitGroup
	for client := range clients {
		all.Go(func() {
			for ctx.Err() == nil {
				bounded, cancel := context.WithTimeout(ctx, o.deadline)
				if request(bounded, client) == nil {
					successes.Add(1)
				} else {
					failures.Add(1)
				}
				cancel()
			}
		})
	}
	time.Sleep(warmUp)
	successes.Store(0)
	failures.Store(0)
	began := time.Now()
	time.Sleep(timeWindow)
	seconds := time.Since(began).Seconds()
	succeeded = float64(successes.Load()) / seconds
	failed = float64(failures.Load()) / seconds
	stop()
	all.Wait()
	return succeeded, failed
}
