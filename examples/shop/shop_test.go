package main

import (
	"context"
	"encoding/json"
	"fmt"
	"net/http"
	"net/http/httptest"
	"os"
	"regexp"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"

	"github.com/nbac/nbac/internal/testkit/proctest"
	"github.com/nbac/nbac/internal/testkit/sqltest"
)

func TestMain(m *testing.M) {
	defer proctest.Workshop()()
	sqltest.Main(m)
}

const secret = "the secret of a shop in a test"

// shop is the real processes.
type shop struct {
	testing.TB
	orders, stock *sqltest.Database
	witnesses     []string
	stockURL      string
	replicas      [2]*proctest.Process // of the orders service
	urls          [2]string
	brokerDown    atomic.Bool

	mu     sync.Mutex
	events []string
}

// gate holds up the stock database's PREPARE while the table has a row.
const gate = `CREATE TABLE gate (shut bool);
	CREATE FUNCTION wait() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN
		WHILE EXISTS (SELECT FROM gate) LOOP PERFORM pg_sleep(0.01); END LOOP;
		IF NEW.key = 'refused at the vote' THEN RAISE 'no'; END IF;
		RETURN NULL;
	END $$;
	CREATE CONSTRAINT TRIGGER wait AFTER INSERT ON shop_reservations INITIALLY DEFERRED FOR EACH ROW EXECUTE FUNCTION wait()`

func startGated(t *testing.T, server *sqltest.Server) *shop {
	s := startShop(t, server.NewDatabase(t), server.NewDatabase(t))
	sqltest.Exec(t, s.stock.DB, gate, "INSERT INTO shop_stock VALUES ('teapot', 100)")
	return s
}

func startShop(t testing.TB, ordersDB, stockDB *sqltest.Database) *shop {
	s := &shop{TB: t, orders: ordersDB, stock: stockDB}
	broker := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		var o order
		s.mu.Lock()
		defer s.mu.Unlock()
		if s.brokerDown.Load() || json.NewDecoder(r.Body).Decode(&o) != nil {
			w.WriteHeader(http.StatusServiceUnavailable)
			o.Key = "(refused)"
		}
		s.events = append(s.events, o.Key)
	}))
	t.Cleanup(broker.Close)
	s.witnesses = []string{proctest.Addr(t), proctest.Addr(t), proctest.Addr(t)}
	start := func(dsn string, args ...string) *proctest.Process {
		p := proctest.New(t, args[0], slices.Concat([]string{proctest.Build(t, "examples/shop")}, args, []string{"--peers", strings.Join(s.witnesses, ",")})...)
		p.Env = []string{"SHOP_DSN=" + dsn, "NBAC_SECRET=" + secret}
		p.Restart()
		p.AwaitOutput("listening at", 1)
		return p
	}
	for i, addr := range s.witnesses {
		start("", "witness", "--name", fmt.Sprint("w", i), "--dir", t.TempDir(), "--listen", addr)
	}
	stock := proctest.Addr(t)
	start(s.stock.DSN, "stock", "--http", stock)
	s.stockURL = "http://" + stock
	for i := range s.replicas {
		addr := proctest.Addr(t)
		s.urls[i], s.replicas[i] = "http://"+addr+"/orders", start(s.orders.DSN, "orders", "--http", addr, "--stock", s.stockURL, "--events", broker.URL)
	}
	return s
}

func (s *shop) order(ctx context.Context, replica int, key string, quantity int32) int {
	body, _ := json.Marshal(order{key, "teapot", quantity})
	status, _ := post(ctx, http.DefaultClient, s.urls[replica], body)
	return status
}

func (s *shop) expect(want, replica int, key string, quantity int32) {
	s.Helper()
	if got := s.order(s.Context(), replica, key, quantity); got != want {
		s.Fatalf("the order %q got %d, want %d", key, got, want)
	}
}

func (s *shop) await(db *sqltest.Database, query string, want int) {
	s.Helper()
	proctest.Eventually(s, func() error {
		if got := sqltest.Int(s, db.DB, query); got != want {
			return fmt.Errorf("%s gives %d, want %d", query, got, want)
		}
		return nil
	})
}

// inDoubt sends an order to the first replica, and returns once it is prepared
// in the orders database, with the stock service's vote held up.
func (s *shop) inDoubt(ctx context.Context, key string) (openGate func()) {
	sqltest.Exec(s, s.stock.DB, "INSERT INTO gate VALUES (true)")
	go s.order(ctx, 0, key, 1)
	s.await(s.orders, "SELECT count(*) FROM pg_prepared_xacts WHERE database = current_database()", 1)
	return func() { sqltest.Exec(s, s.stock.DB, "DELETE FROM gate") }
}

// published returns the events so far, once the outbox is empty.
func (s *shop) published() []string {
	s.await(s.orders, "SELECT count(*) FROM shop_outbox", 0)
	return s.heard()
}

func (s *shop) heard() []string {
	s.mu.Lock()
	defer s.mu.Unlock()
	return slices.Compact(slices.Sorted(slices.Values(s.events)))
}

func (s *shop) holds(orders int) {
	s.Helper()
	s.await(s.orders, "SELECT count(*) FROM shop_orders", orders)
	s.await(s.stock, "SELECT count(*) FROM shop_reservations", orders)
	s.await(s.stock, "SELECT quantity FROM shop_stock", 100-orders)
}

func TestShop(t *testing.T) {
	t.Parallel()
	server := sqltest.Shared(t, sqltest.Postgres)

	t.Run("a repeated request gets one order", func(t *testing.T) {
		s := startGated(t, server)
		ctx, timeOut := context.WithCancel(t.Context())
		openGate := s.inDoubt(ctx, "a")
		timeOut()
		repeat := make(chan int)
		go func() { repeat <- s.order(t.Context(), 1, "a", 1) }()
		s.await(s.orders, "SELECT count(*) FROM pg_stat_activity WHERE datname = current_database() AND wait_event_type = 'Lock'", 1)
		openGate()
		// On a very slow machine the first misses its vote deadline, and the repeat places it.
		if status := <-repeat; status != http.StatusOK && status != http.StatusCreated {
			t.Fatalf("the repeat got %d", status)
		}
		s.holds(1)
		s.expect(http.StatusOK, 0, "a", 1)
		s.expect(http.StatusConflict, 0, "a", 2)
		s.expect(http.StatusBadRequest, 0, "b", -1)

		// So it does if the first one's replica dies meanwhile.
		openGate = s.inDoubt(t.Context(), "b")
		s.replicas[0].Kill()
		openGate()
		if status := s.order(t.Context(), 1, "b", 1); status != http.StatusOK && status != http.StatusCreated {
			t.Fatalf("the repeat got %d", status)
		}
		s.holds(2)
		if got := s.published(); !slices.Equal(got, []string{"a", "b"}) {
			t.Errorf("the events are %q", got)
		}
	})

	t.Run("an event is published if and only if its order commits", func(t *testing.T) {
		s := startGated(t, server)
		s.expect(http.StatusConflict, 0, "sold out", 101)
		s.expect(http.StatusServiceUnavailable, 1, "refused at the vote", 1)
		openGate := s.inDoubt(t.Context(), "slow")
		sqltest.Exec(t, s.orders.DB, `INSERT INTO shop_outbox (event) VALUES ('{"key": "a later row"}')`)
		if got := s.published(); !slices.Equal(got, []string{"a later row"}) {
			t.Errorf("before the outcome, the events are %q", got)
		}

		// The event outlasts a broker that is down, and the replica that placed it.
		s.brokerDown.Store(true)
		openGate()
		proctest.Eventually(t, func() error {
			if got := s.heard(); !slices.Contains(got, "(refused)") {
				return fmt.Errorf("the events are %q", got)
			}
			return nil
		})
		s.replicas[0].Kill()
		s.brokerDown.Store(false)
		if got := s.published(); !slices.Equal(got, []string{"(refused)", "a later row", "slow"}) {
			t.Errorf("the events are %q", got)
		}
		s.holds(1)
	})

	t.Run("the demo takes a database, and starts the other", func(t *testing.T) {
		demo := proctest.Start(t, "demo", proctest.Build(t, "examples/shop"), "demo", "--stock-dsn", server.NewDatabase(t).DSN)
		if status := demo.Wait(); status != 0 || !regexp.MustCompile(`(?s)throwaway.*locks went \d.*The audit passed`).MatchString(demo.Output()) {
			t.Errorf("status %d:\n%s", status, demo.Output())
		}
	})
}

func TestMistakesAreNamed(t *testing.T) {
	t.Setenv("SHOP_DSN", "")
	for args, want := range map[string]string{
		"sell": "unknown command", "stock": "SHOP_DSN", "orders": "--stock is required", "witness --name w": "--dir is required", "demo now": "only flags",
	} {
		sqltest.ExpectError(t, run(t.Context(), strings.Fields(args)), want)
	}
}

func TestServicesHardlyMentionTheLibrary(t *testing.T) {
	for _, file := range []string{"orders.go", "stock.go"} {
		text, err := os.ReadFile(file)
		sqltest.Must(t, err)
		if lines := regexp.MustCompile(`(?m)^.*\b(commit|httptx|postgres|node|resource)\.[A-Z].*$`).FindAll(text, -1); len(lines) >= 10 {
			t.Errorf("%s has %d such lines", file, len(lines))
		}
	}
}
