package main

import (
	"strings"
	"testing"

	"github.com/nbac/nbac/commit"
	"github.com/nbac/nbac/integration"
	"github.com/nbac/nbac/internal/testkit/proctest"
	"github.com/nbac/nbac/internal/testkit/sqltest"
)

func TestMain(m *testing.M) { proctest.Main(m) }

func TestTransfer(t *testing.T) {
	sqltest.Need(t, sqltest.Postgres, sqltest.MariaDB)
	pg, my := sqltest.Start(t, sqltest.Postgres).NewDatabase(t), sqltest.Start(t, sqltest.MariaDB).NewDatabase(t)
	program, dir := proctest.Build(t, "examples/transfer"), t.TempDir()
	env := []string{"NBAC_POSTGRES=", "NBAC_MYSQL=" + my.DSN, "NBAC_SECRET="}
	start := func(args ...string) *proctest.Process {
		p := proctest.New(t, "transfer", append([]string{program, "--dir", dir, "--postgres", pg.DSN}, args...)...)
		p.Env = env
		p.Restart()
		return p
	}
	expect := func(status int, text string, args ...string) {
		t.Helper()
		p := start(args...)
		if got := p.Wait(); got != status || !strings.Contains(p.Output(), text) {
			t.Fatalf("%q: status %d and %q, want %d and %q", args, got, p.Output(), status, text)
		}
	}
	expect(0, "postgres 70, mysql 130", "--amount", "30")
	expect(1, "no_overdraft", "--amount", "71")
	expect(1, "no_overdraft", "--amount", "-131")
	expect(0, "postgres 75, mysql 125", "--amount", "-5")
	expect(2, "give both", "--postgres", "")
	expect(1, "invalid DSN", "--mysql", "nonsense")

	// The next run finishes what a killed one left, whether it was decided or not.
	proxy := sqltest.NewProxy(t, my)
	for _, statement := range []string{"XA COMMIT", "XA PREPARE"} {
		trap := proxy.Trap(statement)
		killed := start("--mysql", proxy.DSN, "--amount", "1")
		trap.Await()
		killed.Kill()
		trap.Close()
		expect(0, "postgres 74, mysql 126", "--amount", "0")
	}

	const secret = "0123456789abcdef0123456789abcdef"
	witnesses := integration.Start(t, integration.Options{Nodes: []string{"w1", "w2"}, Configure: func(cfg *commit.Config) {
		cfg.Secret, _, _ = commit.ParseSecrets([]byte(secret))
	}})
	env = append(env, "NBAC_SECRET="+secret)
	expect(0, "postgres 64, mysql 136", "--peers", witnesses.Node("w1").Addr()+","+witnesses.Node("w2").Addr())
	sqltest.Must(t, pg.Server.Lists(t, 0, "")())
	sqltest.Must(t, my.Server.Lists(t, 0, "")())
}
