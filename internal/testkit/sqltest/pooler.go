package sqltest

import (
	"fmt"
	"strings"
	"syscall"
	"testing"
)

// Pooler is PgBouncer in transaction mode, in front of one PostgreSQL database.
type Pooler struct {
	DSN string // leads to the database through the pooler, with no parameter made for that
}

// NewPooler starts a pooler with so many connections to the server. Settings are
// lines for its configuration.
func NewPooler(t testing.TB, d *Database, size int, settings ...string) *Pooler {
	t.Helper()
	kind := &Kind{
		Name: "PgBouncer", install: "install Debian's pgbouncer, or the like", driver: "pgx", dsn: Postgres.dsn,
		ready: "process up", stop: syscall.SIGKILL,
		find:   func() string { return lookPath("pgbouncer", "/usr/sbin/pgbouncer") },
		secret: func(password string) string { return fmt.Sprintf("%q %q\n", d.User, password) },
		initialize: func(s *Server) []string {
			config := fmt.Sprintf(poolerConfig, d.name, d.Server.port(), s.port(), s.path("secret"), size, strings.Join(settings, "\n"))
			return []string{"sh", "-c", `printf %s "$0" >pgbouncer.ini`, config}
		},
		serve: func(s *Server) []string { return []string{s.bin, "pgbouncer.ini"} },
	}
	return &Pooler{DSN: d.dsnAt(launchOwn(t, &Server{Kind: kind, password: d.Server.password}, nil).Addr)}
}

const poolerConfig = `[databases]
%s = host=127.0.0.1 port=%s
[pgbouncer]
listen_addr = 127.0.0.1
listen_port = %s
unix_socket_dir =
auth_type = md5
auth_file = %s
pool_mode = transaction
default_pool_size = %d
max_client_conn = 300
%s
`
