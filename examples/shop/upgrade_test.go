package main

import (
	"context"
	"crypto/rand"
	"encoding/json"
	"fmt"
	"net/http"
	"net/http/httptest"
	"net/http/httputil"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"github.com/nbac/nbac/internal/testkit/proctest"
	"github.com/nbac/nbac/internal/testkit/sqltest"
)

// released is the last commit with version 2 of the wire and the log.
const released = "ab2f3c9"

// oldShop is a shop that starts on the released program, with two replicas of
// each service, and customers who keep ordering.
type oldShop struct {
	shop
	processes map[string]*proctest.Process
	http      map[string]string // The address of each replica.
	placed    atomic.Int64      // The orders that customers were told of.
}

// balancer alternates between addresses, whether or not anything listens there.
func balancer(t *testing.T, addrs ...string) string {
	var turn atomic.Int64
	server := httptest.NewServer(&httputil.ReverseProxy{
		Rewrite: func(p *httputil.ProxyRequest) {
			p.Out.URL.Scheme = "http"
			p.Out.URL.Host = addrs[int(turn.Add(1))%len(addrs)]
		},
		ErrorHandler: func(w http.ResponseWriter, _ *http.Request, _ error) { w.WriteHeader(http.StatusBadGateway) },
	})
	t.Cleanup(server.Close)
	return server.URL
}

func startOldShop(t *testing.T) *oldShop {
	server := sqltest.Shared(t, sqltest.Postgres)
	s := &oldShop{processes: make(map[string]*proctest.Process), http: make(map[string]string)}
	s.TB = t
	s.orders = server.NewDatabase(t, ordersSchema)
	s.stock = server.NewDatabase(t, stockSchema, "INSERT INTO shop_stock SELECT generate_series(0, 9), 1e6")
	s.witnesses = []string{proctest.Addr(t), proctest.Addr(t), proctest.Addr(t)}
	for _, name := range []string{"orders0", "orders1", "stock0", "stock1"} {
		s.http[name] = proctest.Addr(t)
	}
	s.stockURL = balancer(t, s.http["stock0"], s.http["stock1"])
	broker := httptest.NewServer(http.HandlerFunc(func(http.ResponseWriter, *http.Request) {}))
	t.Cleanup(broker.Close)

	add := func(name, dsn string, args ...string) {
		program := proctest.BuildAt(t, released, "examples/shop")
		p := proctest.New(t, name, slices.Concat([]string{program}, args, []string{"--peers", strings.Join(s.witnesses, ",")})...)
		p.Env = []string{"SHOP_DSN=" + dsn, "NBAC_SECRET=" + secret}
		p.Restart()
		s.processes[name] = p
	}
	for i, addr := range s.witnesses {
		name := fmt.Sprint("witness", i)
		add(name, "", "witness", "--name", name, "--dir", t.TempDir(), "--listen", addr)
	}
	for _, i := range []string{"0", "1"} {
		add("stock"+i, s.stock.DSN, "stock", "--http", s.http["stock"+i])
		add("orders"+i, s.orders.DSN, "orders", "--http", s.http["orders"+i], "--stock", s.stockURL, "--events", broker.URL)
	}
	return s
}

// keepOrdering repeats each order until it is placed, and begins no more once it is told to stop.
func (s *oldShop) keepOrdering(ctx context.Context, url string, item int, stop *atomic.Bool) {
	for !stop.Load() && ctx.Err() == nil {
		body, _ := json.Marshal(order{rand.Text(), fmt.Sprint(item), 1})
		for ctx.Err() == nil {
			status, _ := post(ctx, http.DefaultClient, url+"/orders", body)
			if status == http.StatusCreated || status == http.StatusOK {
				s.placed.Add(1)
				break
			}
			time.Sleep(5 * time.Millisecond)
		}
	}
}

func (s *oldShop) awaitMoreOrders() {
	s.Helper()
	goal := s.placed.Load() + 40
	proctest.Eventually(s, func() error {
		if s.placed.Load() < goal {
			return fmt.Errorf("%d orders were placed, want %d", s.placed.Load(), goal)
		}
		return nil
	})
}

// upgrade stops a process by a signal, and starts today's program in its place.
func (s *oldShop) upgrade(name string, signal syscall.Signal) {
	s.Helper()
	p := s.processes[name]
	starts := strings.Count(p.Output(), "listening at")
	p.Signal(signal)
	status := p.Wait()
	if signal == syscall.SIGTERM && status != 0 {
		s.Fatalf("%s has not drained, and exited with status %d", name, status)
	}
	s.awaitMoreOrders()
	p.Args[0] = proctest.Build(s, "examples/shop")
	p.Restart()
	p.AwaitOutput("listening at", starts+1)
	s.awaitMoreOrders()
}

func TestLongUpgradeUnderLoad(t *testing.T) {
	proctest.Long(t)
	t.Parallel()
	for name, plan := range map[string]struct {
		order  string
		signal syscall.Signal
	}{
		"witnesses first, in good order": {"witness0 witness1 witness2 stock0 orders0 stock1 orders1", syscall.SIGTERM},
		"in any order, by crashes":       {"orders0 witness0 stock0 witness1 orders0 stock1 orders1 witness2 orders0", syscall.SIGKILL},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			proctest.Build(t, "examples/shop")
			s := startOldShop(t)
			url := balancer(t, s.http["orders0"], s.http["orders1"])
			ctx, cancel := context.WithTimeout(t.Context(), 3*time.Minute)
			defer cancel()
			var stop atomic.Bool
			var customers sync.WaitGroup
			for item := range 6 {
				customers.Go(func() { s.keepOrdering(ctx, url, item, &stop) })
			}

			s.awaitMoreOrders()
			for process := range strings.FieldsSeq(plan.order) {
				s.upgrade(process, plan.signal)
			}
			stop.Store(true)
			customers.Wait()

			placed := int(s.placed.Load())
			for _, db := range []*sqltest.Database{s.orders, s.stock} {
				s.await(db, "SELECT count(*) FROM pg_prepared_xacts WHERE database = current_database()", 0)
			}
			s.await(s.orders, "SELECT count(*) FROM shop_orders", placed)
			s.await(s.stock, "SELECT count(*) FROM shop_reservations", placed)
			s.await(s.stock, "SELECT count(DISTINCT key) FROM shop_reservations", placed)
			s.await(s.stock, "SELECT sum(1e6 - quantity)::int FROM shop_stock", placed)
		})
	}
}
