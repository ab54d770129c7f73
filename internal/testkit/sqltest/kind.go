package sqltest

import (
	"cmp"
	"fmt"
	"net/url"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"syscall"

	"github.com/go-sql-driver/mysql"
	_ "github.com/jackc/pgx/v5/stdlib" // registers the driver "pgx"
)

// Kind is a make of server.
type Kind struct {
	Name string

	install, driver string
	home            string         // a database that always exists
	ready           string         // what it logs once it listens
	noSync          []string       // options that spare the disk
	stop            syscall.Signal // ends it at once, and leaves nothing behind
	shutDown        syscall.Signal // ends it in good order, if not SIGTERM

	find       func() string // returns the server's binary, or ""
	secret     func(password string) string
	initialize func(*Server) []string
	serve      func(*Server) []string
	dsn        func(addr, user, password, database string) string
	create     func(user, password, database string) []string
	listing    string // a query whose last column names a prepared transaction

	shared shared
}

// Kinds are all the kinds.
var Kinds = []*Kind{Postgres, MariaDB, MySQL}

// Postgres is PostgreSQL.
var Postgres = &Kind{
	Name: "PostgreSQL", install: "install Debian's postgresql, or the like", driver: "pgx", home: "postgres",
	ready: "is ready to accept", stop: syscall.SIGQUIT, shutDown: syscall.SIGINT, noSync: []string{"--fsync=off"},
	find: func() string {
		installed, _ := filepath.Glob("/usr/lib/postgresql/*/bin/postgres")
		slices.Reverse(installed)
		return lookPath(append([]string{"postgres"}, installed...)...)
	},
	secret: func(password string) string { return password },
	initialize: func(s *Server) []string {
		return []string{
			s.tool("initdb"), "-D", s.DataDir(), "--no-sync", "--no-locale", "-E", "UTF8",
			"-U", "admin", "--auth=md5", "--pwfile", s.path("secret"),
		}
	},
	serve: func(s *Server) []string {
		return []string{
			s.bin, "-D", s.DataDir(), "-h", "127.0.0.1", "-p", s.port(), "-k", "", "--shared_buffers=32MB",
			"--max_connections=300", "--max_prepared_transactions=300", "--dynamic_shared_memory_type=mmap",
		}
	},
	dsn: func(addr, user, password, database string) string {
		u := url.URL{Scheme: "postgres", User: url.UserPassword(user, password), Host: addr, Path: "/" + database, RawQuery: "sslmode=disable"}
		return u.String()
	},
	create: func(user, password, database string) []string {
		return []string{
			fmt.Sprintf("CREATE USER %s PASSWORD '%s'", user, password),
			fmt.Sprintf("CREATE DATABASE %s OWNER %s", quote(database, `"`), user),
		}
	},
	listing: "SELECT gid FROM pg_prepared_xacts",
}

// MariaDB is MariaDB.
var MariaDB = &Kind{
	Name: "MariaDB", install: "install Debian's mariadb-server, or the like", driver: "mysql",
	ready: "ready for connections", stop: syscall.SIGKILL, noSync: []string{"--debug-no-sync", "--innodb-flush-log-at-trx-commit=2"},
	find: func() string {
		if lookPath("mariadb-install-db") == "" {
			return ""
		}
		return lookPath("mariadbd", "/usr/sbin/mariadbd", "/usr/libexec/mariadbd")
	},
	secret: func(password string) string {
		return fmt.Sprintf("GRANT ALL ON *.* TO admin@'127.0.0.1' IDENTIFIED BY '%s' WITH GRANT OPTION;\n", password)
	},
	initialize: func(s *Server) []string {
		return append([]string{"mariadb-install-db"}, mariaOptions(s, "--skip-test-db", "--debug-no-sync", "--innodb-flush-method=nosync")...)
	},
	serve: func(s *Server) []string {
		return append([]string{s.bin}, mariaOptions(s, "--bind-address=127.0.0.1", "--port="+s.port(), "--socket="+s.path("socket"),
			"--init-file="+s.path("secret"), "--max-connections=300", "--character-set-server=utf8mb4")...)
	},
	dsn: mysqlDSN,
	create: func(user, password, database string) []string {
		return []string{
			"CREATE DATABASE " + quote(database, "`"),
			fmt.Sprintf("GRANT ALL ON %s.* TO %s@'127.0.0.1' IDENTIFIED BY '%s'", quote(database, "`"), user, password),
		}
	},
	listing: "XA RECOVER",
}

// MySQL is Oracle's MySQL. Debian's stable suite has none, so it is looked for
// where .ci/run unpacks it, or else under NBAC_MYSQL_BASEDIR.
var MySQL = &Kind{
	Name: "MySQL", install: "run .ci/unpack " + mysqlCache + " mysql-server-core, or set NBAC_MYSQL_BASEDIR", driver: "mysql",
	ready: "ready for connections", stop: syscall.SIGKILL, noSync: []string{"--sync-binlog=0", "--innodb-flush-log-at-trx-commit=2"},
	find: func() string {
		base := cmp.Or(os.Getenv("NBAC_MYSQL_BASEDIR"), mysqlCache+"/usr")
		return lookPath(base+"/sbin/mysqld", base+"/bin/mysqld")
	},
	secret: func(password string) string {
		return fmt.Sprintf("SET sql_log_bin = 0;\nCREATE USER IF NOT EXISTS admin@'127.0.0.1' IDENTIFIED BY '%s';\n"+
			"GRANT ALL ON *.* TO admin@'127.0.0.1' WITH GRANT OPTION;\n", password)
	},
	initialize: func(s *Server) []string { return mysqlCommand(s, "--initialize-insecure") },
	serve: func(s *Server) []string {
		return mysqlCommand(s, "--bind-address=127.0.0.1", "--port="+s.port(), "--socket="+s.path("socket"), "--mysqlx=OFF",
			"--init-file="+s.path("secret"), "--max-connections=300", "--tls-version=", "--auto-generate-certs=OFF")
	},
	dsn: mysqlDSN,
	create: func(user, password, database string) []string {
		return []string{
			"CREATE DATABASE " + quote(database, "`"),
			fmt.Sprintf("CREATE USER %s@'127.0.0.1' IDENTIFIED BY '%s'", user, password),
			fmt.Sprintf("GRANT ALL ON %s.* TO %s@'127.0.0.1'", quote(database, "`"), user),
			fmt.Sprintf("GRANT XA_RECOVER_ADMIN ON *.* TO %s@'127.0.0.1'", user),
		}
	},
	listing: "XA RECOVER",
}

const mysqlCache = "/var/cache/nbac/mysql"

func mysqlCommand(s *Server, more ...string) []string {
	return append([]string{
		s.bin, "--no-defaults", "--basedir=" + s.baseDir(), "--datadir=" + s.DataDir(), "--secure-file-priv=",
		"--skip-name-resolve", "--innodb-redo-log-capacity=8M", "--innodb-buffer-pool-size=32M", "--innodb-use-native-aio=OFF",
		"--performance-schema=OFF",
	}, more...)
}

func mysqlDSN(addr, user, password, database string) string {
	cfg := mysql.NewConfig()
	cfg.Net = "tcp"
	cfg.Addr = addr
	cfg.User = user
	cfg.Passwd = password
	cfg.DBName = database
	return cfg.FormatDSN()
}

func mariaOptions(s *Server, more ...string) []string {
	return append([]string{
		"--no-defaults", "--basedir=" + s.baseDir(), "--datadir=" + s.DataDir(), "--skip-name-resolve",
		"--innodb-log-file-size=8M", "--innodb-buffer-pool-size=32M",
	}, more...)
}

func init() {
	// The driver logs each broken connection, of which the tests make many.
	_ = mysql.SetLogger(&mysql.NopLogger{})
}

func quote(name, mark string) string { return mark + strings.ReplaceAll(name, mark, mark+mark) + mark }

func lookPath(names ...string) string {
	for _, name := range names {
		path, err := exec.LookPath(name)
		if err == nil {
			path, _ = filepath.EvalSymlinks(path) // its tools and files are beside the real one
			return path
		}
	}
	return ""
}
