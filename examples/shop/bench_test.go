package main

import (
	"context"
	"crypto/rand"
	"encoding/json"
	"fmt"
	"net/http"
	"net/http/httptest"
	"slices"
	"sync"
	"testing"
	"time"

	"github.com/hashicorp/go-hclog"

	"github.com/nbac/nbac/commit"
	"github.com/nbac/nbac/commit/httptx"
	"github.com/nbac/nbac/commit/postgres"
	"github.com/nbac/nbac/internal/testkit/load"
	"github.com/nbac/nbac/internal/testkit/proctest"
	"github.com/nbac/nbac/internal/testkit/sqltest"
)

const maxClients = 32

// BenchmarkOrder times a customer's whole request, through the shop's real
// processes and two servers with every sync on. Each client has an item of its
// own. The peer is the same code with no transaction: each statement commits.
func BenchmarkOrder(b *testing.B) {
	var dbs [2]*sqltest.Database
	for i := range dbs {
		dbs[i] = sqltest.Start(b, sqltest.Postgres).NewDatabase(b)
		dbs[i].DSN += fmt.Sprint("&pool_max_conns=", maxClients)
	}
	s := startShop(b, dbs[0], dbs[1])
	sqltest.Exec(b, s.stock.DB, fmt.Sprintf("INSERT INTO shop_stock SELECT generate_series(1, %d), 1e9", maxClients))
	unprotected := s.unprotected()
	for _, clients := range []int{1, maxClients} {
		b.Run(fmt.Sprint("clients=", clients), func(b *testing.B) {
			load.Compare(b, clients, ordering(s.urls[0]), ordering(unprotected))
			s.published() // or the next run pays for this one's events
		})
	}
	b.Run("stages", s.stages)
}

func newOrder(client int) order { return order{rand.Text(), fmt.Sprint(client + 1), 1} }

func ordering(url string) load.Request {
	customers := &http.Client{Transport: &http.Transport{MaxIdleConnsPerHost: maxClients}}
	return func(ctx context.Context, client int) error {
		body, _ := json.Marshal(newOrder(client))
		status, err := post(ctx, customers, url, body)
		if err == nil && status != http.StatusCreated {
			err = fmt.Errorf("an order got %d", status)
		}
		return err
	}
}

func connect(t testing.TB, db *sqltest.Database) *postgres.Resource {
	r, err := postgres.Open(t.Context(), db.DSN, postgres.Options{Strict: true})
	sqltest.Must(t, err)
	t.Cleanup(func() { _ = r.Close() })
	return r
}

// unprotected serves both services from this process, and returns where to order.
func (s *shop) unprotected() string {
	reserve := stock{connect(s, s.stock).SQL()}.reserve
	back := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		reserve(w, r.WithContext(commit.Detach(r.Context())))
	}))
	s.Cleanup(back.Close)
	service := orders{connect(s, s.orders).SQL(), &http.Client{Transport: keepAlive()}, back.URL}
	front := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if o, ok := readOrder(w, r); ok && service.place(commit.Detach(r.Context()), o) == nil {
			w.WriteHeader(http.StatusCreated)
		}
	}))
	s.Cleanup(front.Close)
	return front.URL
}

// stages places orders at a replica in this process, and reports the median of
// each stage of Run as that sees it.
func (s *shop) stages(b *testing.B) {
	watch := &stopwatch{stages: make(map[string][]time.Duration)}
	resource := connect(b, s.orders)
	node, err := commit.Open(commit.Config{
		Stateless: true, Listen: "127.0.0.1:0", Peers: s.witnesses, Secret: []byte(secret), Logger: hclog.NewNullLogger(),
		Resources: map[string]commit.Resource{"orders": resource}, Tracer: watch,
	})
	sqltest.Must(b, err)
	b.Cleanup(func() { _ = node.Close() })
	proctest.Eventually(b, node.Ready)
	watch.RoundTripper = httptx.Transport(keepAlive())
	service := orders{resource.SQL(), &http.Client{Transport: watch}, s.stockURL}
	for b.Loop() {
		watch.lap("")
		sqltest.Must(b, node.Run(b.Context(), func(ctx context.Context, _ *commit.Tx) error { return service.place(ctx, newOrder(0)) }))
		watch.lap("7-others")
	}
	watch.mu.Lock()
	defer watch.mu.Unlock()
	for stage, took := range watch.stages {
		slices.Sort(took)
		b.ReportMetric(float64(took[len(took)/2].Microseconds()), stage+"-µs")
	}
}

// stopwatch times the stages of one order at a time.
type stopwatch struct {
	http.RoundTripper

	mu     sync.Mutex
	last   time.Time
	stages map[string][]time.Duration
}

// lap ends a stage, if it has a name, and starts the next.
func (w *stopwatch) lap(stage string) {
	w.mu.Lock()
	defer w.mu.Unlock()
	if stage != "" {
		w.stages[stage] = append(w.stages[stage], time.Since(w.last))
	}
	w.last = time.Now()
}

func (w *stopwatch) RoundTrip(req *http.Request) (*http.Response, error) {
	w.lap("1-sql")
	defer w.lap("2-call")
	return w.RoundTripper.RoundTrip(req)
}

func (w *stopwatch) Submit(context.Context, commit.ID) ([]byte, func(error)) {
	return nil, func(error) {}
}

func (w *stopwatch) Call(ctx context.Context, _ []byte, method, _ string, _ commit.Branch) (context.Context, func(error)) {
	before, during := "3-submit", "4-prepare"
	if method != "Prepare" {
		before, during = "5-decide", "6-commit"
	}
	w.lap(before)
	return ctx, func(error) { w.lap(during) }
}
