// Package sqltest starts throwaway PostgreSQL, MariaDB and MySQL servers and
// PgBouncer for tests, from the installed binaries, each on a loopback port and
// with a password of its own. It never uses a server that it did not start.
//
// Without the binaries a test skips. It fails if NBAC_SQL is "all", or if that
// is "require" and the server is any but MySQL.
package sqltest

import (
	"bytes"
	"cmp"
	"crypto/rand"
	"database/sql"
	"errors"
	"fmt"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"sync"
	"syscall"
	"testing"
	"time"

	"github.com/nbac/nbac/internal/testkit/proctest"
)

// Server is a running server.
type Server struct {
	Kind  *Kind
	Addr  string
	Admin *sql.DB // a superuser's connections

	bin, dir, password string
	shared             bool
	fill               func(*Server) []string // the command that makes its data, if not its kind's
	owner              *account               // nil to run as the test does
	process            *os.Process
	exited             chan struct{}
}

// patience allows for a loaded machine.
const patience = time.Minute

// Each runs a test for each of the kinds, side by side.
func Each(t *testing.T, kinds []*Kind, test func(*testing.T, *Kind)) {
	t.Parallel()
	for _, k := range kinds {
		t.Run(k.Name, func(t *testing.T) {
			t.Parallel()
			test(t, k)
		})
	}
}

// Start starts a server that is the test's own, to kill and restart. Its syncs
// are on. The arguments are added to its command line.
func Start(t testing.TB, k *Kind, args ...string) *Server {
	t.Helper()
	return launchOwn(t, &Server{Kind: k}, args)
}

func launchOwn(t testing.TB, s *Server, args []string) *Server {
	t.Helper()
	launch(t, s, args)
	t.Cleanup(func() {
		if err := s.remove(); err != nil {
			t.Error(err)
		}
	})
	return s
}

// Shared returns the server that a package's tests have in common, which must
// not be killed. It needs Main.
func Shared(t testing.TB, k *Kind) *Server {
	t.Helper()
	k.shared.Lock()
	defer k.shared.Unlock()
	if k.shared.server == nil {
		k.shared.server = launch(t, &Server{Kind: k, shared: true}, k.noSync)
	}
	return k.shared.server
}

type shared struct {
	sync.Mutex
	server *Server
}

// Main runs the tests and removes the shared servers. Call it from TestMain.
func Main(m *testing.M) {
	m.Run()
	for _, k := range Kinds {
		s := k.shared.server
		if s != nil {
			if err := s.remove(); err != nil {
				fmt.Fprintln(os.Stderr, err)
			}
		}
	}
}

// Need skips the test, or fails it, unless the servers are installed. It also
// skips under -short, which promises to need no server.
func Need(t testing.TB, kinds ...*Kind) {
	t.Helper()
	if testing.Short() {
		t.Skip("the test needs a database server")
	}
	for _, k := range kinds {
		if k.find() != "" {
			continue
		}
		level := os.Getenv("NBAC_SQL")
		if level == "all" || level == "require" && k != MySQL {
			t.Fatalf("NBAC_SQL=%s, but %s is not installed: %s", level, k.Name, k.install)
		}
		t.Skipf("%s is not installed: %s", k.Name, k.install)
	}
}

func launch(t testing.TB, s *Server, args []string) *Server {
	t.Helper()
	k := s.Kind
	Need(t, k)
	s.Addr = proctest.Addr(t)
	s.bin = k.find()
	s.password = cmp.Or(s.password, rand.Text())
	// A killed process cannot tell memory from a disk, but a benchmark can.
	parent := memoryDir()
	if _, benchmark := t.(*testing.B); benchmark {
		parent = ""
	}
	err := s.create(parent)
	if err == nil {
		err = s.start(args)
	}
	if err == nil {
		s.Admin, err = s.open(k.dsn(s.Addr, "admin", s.password, k.home))
	}
	if err != nil {
		t.Fatalf("starting %s: %v", k.Name, errors.Join(err, s.remove()))
	}
	return s
}

// create makes the data directory. It is not under the test's own, which the
// account that stands in for root could not enter.
func (s *Server) create(parent string) (err error) {
	s.owner, err = unprivileged()
	if err != nil {
		return err
	}
	s.dir, err = os.MkdirTemp(parent, "nbac-sql-")
	if err != nil {
		return err
	}
	if err := os.WriteFile(s.path("secret"), []byte(s.Kind.secret(s.password)), 0o600); err != nil {
		return err
	}
	if err := errors.Join(s.owner.give(s.dir), s.owner.give(s.path("secret"))); err != nil {
		return err
	}
	if s.fill == nil {
		return s.initialize()
	}
	return s.run(s.fill(s))
}

func (s *Server) run(args []string) error {
	if out, err := s.command(args).CombinedOutput(); err != nil {
		return fmt.Errorf("%w\n%s", err, out)
	}
	return nil
}

func (s *Server) path(name string) string { return filepath.Join(s.dir, name) }

func (s *Server) tool(name string) string { return filepath.Join(filepath.Dir(s.bin), name) }

func (s *Server) baseDir() string { return filepath.Dir(filepath.Dir(s.bin)) }

// DataDir returns the server's data directory.
func (s *Server) DataDir() string { return s.path("data") }

func (s *Server) port() string {
	_, port, _ := net.SplitHostPort(s.Addr)
	return port
}

func (s *Server) command(args []string) *exec.Cmd {
	cmd := exec.Command(args[0], args[1:]...)
	cmd.Dir = s.dir
	cmd.Env = []string{"PATH=" + os.Getenv("PATH"), "LC_ALL=C", "TMPDIR=" + s.dir}
	confine(cmd, s.owner, s.Kind.stop)
	return cmd
}

// start returns once the server's own log says that it listens.
func (s *Server) start(args []string) error {
	for deadline := time.Now().Add(patience); ; {
		// PostgreSQL is tried again while the backends of its killed run are leaving.
		if err := s.spawn(args); err != nil {
			return err
		}
		for running := true; running; {
			select {
			case <-s.exited:
				running = false
			case <-time.After(10 * time.Millisecond):
			}
			log, _ := os.ReadFile(s.path("log"))
			switch {
			case running && bytes.Contains(log, []byte(s.Kind.ready)):
				return nil
			case time.Now().After(deadline):
				return fmt.Errorf("it is not ready after %v:\n%s", patience, log)
			case !running && !bytes.Contains(log, []byte("still in use")):
				return fmt.Errorf("it has exited:\n%s", log)
			}
		}
	}
}

func (s *Server) spawn(args []string) error {
	_ = os.Remove(s.path("log")) // the last run's processes may still write to theirs
	log, err := os.Create(s.path("log"))
	if err != nil {
		return err
	}
	defer log.Close() //nolint:errcheck // only the server writes to it
	cmd := s.command(append(s.Kind.serve(s), args...))
	cmd.Stdout = log
	cmd.Stderr = log
	if err := cmd.Start(); err != nil {
		return err
	}
	exited := make(chan struct{})
	s.process = cmd.Process
	s.exited = exited
	go func() {
		_ = cmd.Wait() // it is only ever killed
		close(exited)
	}()
	return nil
}

// Kill sends SIGKILL, and waits for the server to go.
func (s *Server) Kill() { s.signal(os.Kill) }

// Stop shuts the server down in good order, without waiting for its clients to leave.
func (s *Server) Stop() { s.signal(cmp.Or(s.Kind.shutDown, syscall.SIGTERM)) }

func (s *Server) signal(sig os.Signal) {
	if s.process == nil {
		return
	}
	if s.process.Signal(sig) != nil {
		_ = s.process.Kill() // it has gone, or the system has no such signal
	}
	<-s.exited
	s.process = nil
}

// Restart kills the server if it runs, and starts it on the same data and port.
func (s *Server) Restart(t testing.TB, args ...string) {
	t.Helper()
	s.Kill()
	if err := s.start(args); err != nil {
		t.Fatalf("restarting %s: %v", s.Kind.Name, err)
	}
}

func (s *Server) remove() (err error) {
	if s.Admin != nil {
		err = s.Admin.Close()
	}
	s.signal(s.Kind.stop)
	return errors.Join(err, os.RemoveAll(s.dir))
}

// open keeps idle connections only where no restart can leave them dead.
func (s *Server) open(dsn string) (*sql.DB, error) {
	db, err := sql.Open(s.Kind.driver, dsn)
	if err == nil && !s.shared {
		db.SetMaxIdleConns(0)
	}
	return db, err
}
