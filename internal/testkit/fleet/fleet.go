// Package fleet runs services for tests, as they are deployed: replicas with no
// disk behind a reverse proxy that alternates among them, a real database for
// each service, and three witnesses. All the nodes are in the test's process.
package fleet

import (
	"cmp"
	"database/sql"
	"flag"
	"fmt"
	"io"
	"log"
	"net/http"
	"net/http/httptest"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/hashicorp/go-hclog"

	"github.com/nbac/nbac/commit"
	"github.com/nbac/nbac/commit/mysql"
	"github.com/nbac/nbac/commit/postgres"
	"github.com/nbac/nbac/internal/testkit/proctest"
	"github.com/nbac/nbac/internal/testkit/sqltest"
)

// Secret is every fleet's.
var Secret = []byte("the secret of a fleet in a test")

// Main is for TestMain. Cases mostly wait, so more run at once than there are cores.
func Main(m *testing.M) {
	if err := flag.Set("test.parallel", "12"); err != nil {
		panic(err)
	}
	defer proctest.Workshop()()
	sqltest.Main(m)
}

// Fleet is a cluster with two services of two replicas each.
type Fleet struct {
	Kind          *sqltest.Kind
	Witnesses     []*commit.Node
	Orders, Stock *Service

	serial atomic.Int64 // It numbers tables and routes.

	mu     sync.Mutex // It guards the rest.
	nodes  []*commit.Node
	opened map[testing.TB][]*commit.Node
}

// Options are those of a service.
type Options struct {
	LockTimeout  time.Duration
	Serializable bool
	Pooled       bool // behind PgBouncer
	TLS          bool // between the proxy and the replicas
	Replicas     int  // The default is 2.
	PoolSize     int  // The default is 16.

	// Configure, if set, adjusts the node of each replica, which are counted from 0.
	Configure func(replica int, cfg *commit.Config)
}

// Service is replicas that share a database.
type Service struct {
	DB       *sqltest.Database
	Replicas []*Replica

	proxy  *httptest.Server
	routes *http.ServeMux
}

// Replica is one process of a service, in all but fact.
type Replica struct {
	Node     *commit.Node
	SQL      *sql.DB
	Postgres *postgres.Resource // one of these two is nil
	MySQL    *mysql.Resource
	Server   *httptest.Server

	mux *http.ServeMux
}

// New starts a fleet on the shared server of a kind.
func New(t testing.TB, k *sqltest.Kind, o Options) *Fleet {
	sqltest.Need(t, k)
	f := &Fleet{Kind: k, opened: make(map[testing.TB][]*commit.Node)}
	for i := range 3 {
		f.Witnesses = append(f.Witnesses, f.open(t, commit.Config{Name: fmt.Sprint("w", i), Dir: t.TempDir()}))
	}
	f.Orders = f.Service(t, "orders", o)
	f.Stock = f.Service(t, "stock", o)
	return f
}

func (f *Fleet) open(t testing.TB, cfg commit.Config) *commit.Node {
	// The slow profile keeps a loaded machine from adding tries to those that a test counts.
	cfg.Profile = commit.WAN
	cfg.Listen = "127.0.0.1:0"
	cfg.Secret = Secret
	cfg.Logger = hclog.NewNullLogger()
	f.mu.Lock()
	defer f.mu.Unlock()
	for _, n := range f.nodes {
		cfg.Peers = append(cfg.Peers, n.Addr())
	}
	node, err := commit.Open(cfg)
	sqltest.Must(t, err)
	f.nodes = append(f.nodes, node)
	f.opened[t] = append(f.opened[t], node)
	// All at once: one by one, each would wait out its probe of the one before.
	own := f.opened[t]
	t.Cleanup(func() {
		var closing sync.WaitGroup
		for _, n := range own {
			closing.Go(func() { _ = n.Close() })
		}
		closing.Wait()
	})
	return node
}

// Service adds a service with a new database, under a resource's name.
func (f *Fleet) Service(t testing.TB, name string, o Options) *Service {
	return f.ServiceOn(t, sqltest.Shared(t, f.Kind).NewDatabase(t), name, o)
}

// ServiceOn is Service with a given database.
func (f *Fleet) ServiceOn(t testing.TB, db *sqltest.Database, name string, o Options) *Service {
	s := &Service{DB: db, routes: http.NewServeMux()}
	s.proxy = serve(t, s.routes, false)
	dsn := s.DB.DSN
	if o.Pooled {
		dsn = sqltest.NewPooler(t, s.DB, 20).DSN
	}
	for i := range cmp.Or(o.Replicas, 2) {
		r := &Replica{mux: http.NewServeMux()}
		resource := r.connect(t, f.Kind, dsn, o)
		cfg := commit.Config{Stateless: true, Resources: map[string]commit.Resource{name: resource}}
		if o.Configure != nil {
			o.Configure(i, &cfg)
		}
		r.Node = f.open(t, cfg)
		r.Server = serve(t, r.mux, o.TLS)
		s.Replicas = append(s.Replicas, r)
	}
	for _, r := range s.Replicas {
		proctest.Eventually(t, r.Node.Ready)
	}
	return s
}

func (r *Replica) connect(t testing.TB, k *sqltest.Kind, dsn string, o Options) commit.Resource {
	var err error
	if k == sqltest.Postgres {
		options := postgres.Options{LockTimeout: o.LockTimeout}
		if o.Serializable {
			options.Isolation = "serializable"
		}
		r.Postgres, err = postgres.Open(t.Context(), fmt.Sprint(dsn, "&pool_max_conns=", cmp.Or(o.PoolSize, 16)), options)
		sqltest.Must(t, err)
		t.Cleanup(func() { _ = r.Postgres.Close() })
		r.SQL = r.Postgres.SQL()
		return r.Postgres
	}
	options := mysql.Options{LockTimeout: o.LockTimeout}
	if o.Serializable {
		options.Isolation = sql.LevelSerializable
	}
	r.MySQL, err = mysql.Open(t.Context(), dsn, options)
	sqltest.Must(t, err)
	t.Cleanup(func() { _ = r.MySQL.Close() })
	r.MySQL.DB().SetMaxOpenConns(cmp.Or(o.PoolSize, 16))
	r.SQL = r.MySQL.SQL()
	return r.MySQL
}

var quiet = log.New(io.Discard, "", 0)

func serve(t testing.TB, h http.Handler, tls bool) *httptest.Server {
	s := httptest.NewUnstartedServer(h)
	s.Config.ErrorLog = quiet // handlers panic on purpose
	if tls {
		s.StartTLS()
	} else {
		s.Start()
	}
	t.Cleanup(s.Close)
	return s
}
