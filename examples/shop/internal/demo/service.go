package demo

import (
	"context"
	"database/sql"
	"net/http"
	"net/http/httptest"
	"net/http/httputil"
	"sync"

	_ "github.com/jackc/pgx/v5/stdlib" // the driver "pgx"
)

// service is a database, and a load balancer in front of replicas.
type service struct {
	*httptest.Server
	dsn  string
	args []string // of a replica
	db   *sql.DB  // the demo's own way in

	mu       sync.Mutex
	replicas []*process
	turn     int
}

func newService(dsn string, args ...string) (*service, error) {
	db, err := sql.Open("pgx", dsn)
	if err != nil {
		return nil, err
	}
	s := &service{dsn: dsn, args: args, db: db}
	s.Server = httptest.NewServer(&httputil.ReverseProxy{
		Rewrite: func(r *httputil.ProxyRequest) {
			s.mu.Lock()
			defer s.mu.Unlock()
			s.turn++
			r.Out.URL.Scheme = "http"
			r.Out.URL.Host = s.replicas[s.turn%len(s.replicas)].addr
		},
		ErrorHandler: func(w http.ResponseWriter, _ *http.Request, _ error) { w.WriteHeader(http.StatusBadGateway) },
	})
	return s, nil
}

// route has the balancer alternate among these replicas.
func (s *service) route(replicas ...*process) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.replicas = replicas
}

func (s *service) close() {
	s.Close()
	_ = s.db.Close()
}

// column returns the one column of a query.
func (s *service) column(ctx context.Context, query string, args ...any) (values []string, err error) {
	rows, err := s.db.QueryContext(ctx, query, args...)
	if err != nil {
		return nil, err
	}
	defer func() { _ = rows.Close() }()
	for rows.Next() {
		values = append(values, "")
		if err := rows.Scan(&values[len(values)-1]); err != nil {
			return nil, err
		}
	}
	return values, rows.Err()
}

// prepared lists the prepared transactions of services. Each holds row locks.
func prepared(ctx context.Context, services ...*service) (all []string, err error) {
	for _, s := range services {
		names, err := s.column(ctx, `SELECT gid FROM pg_prepared_xacts WHERE database = current_database() AND gid LIKE 'nbac-%'`)
		if err != nil {
			return nil, err
		}
		all = append(all, names...)
	}
	return all, nil
}
