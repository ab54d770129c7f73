package demo

import (
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strconv"
)

// findPostgres returns the folder of the server's programs.
func findPostgres() (string, error) {
	places, _ := filepath.Glob("/usr/lib/postgresql/*/bin/initdb") // Debian keeps them off the path
	slices.Reverse(places)
	for _, place := range append([]string{"initdb"}, places...) {
		path, err := exec.LookPath(place)
		if err == nil {
			return filepath.Dir(path), nil
		}
	}
	return "", errors.New("PostgreSQL's initdb was not found. Install the server (apt install postgresql, or brew install postgresql), " +
		"or name two databases with --orders-dsn and --stock-dsn")
}

// startPostgres starts a throwaway server, whose stop function removes it.
func startPostgres(ctx context.Context, bin string) (dsn string, stop func(), err error) {
	dir, err := os.MkdirTemp("", "shop-postgres-")
	if err != nil {
		return "", nil, err
	}
	data := filepath.Join(dir, "data")
	passwordFile := filepath.Join(dir, "password")
	password := rand.Text()
	run := func(ctx context.Context, program string, args ...string) error {
		cmd := exec.CommandContext(ctx, filepath.Join(bin, program), append([]string{"-D", data}, args...)...)
		cmd.Dir = dir
		cmd.Env = append(os.Environ(), "LC_ALL=C")
		if err := dropRoot(cmd, dir, passwordFile); err != nil {
			return err
		}
		if out, err := cmd.CombinedOutput(); err != nil {
			log, _ := os.ReadFile(filepath.Join(dir, "log"))
			return fmt.Errorf("%s: %w\n%s%s", program, err, out, log)
		}
		return nil
	}
	stop = func() {
		_ = run(context.Background(), "pg_ctl", "stop", "-m", "immediate") // it may not have started
		_ = os.RemoveAll(dir)
	}

	port, err := freePort()
	if err == nil {
		err = os.WriteFile(passwordFile, []byte(password), 0o600)
	}
	if err == nil {
		err = run(ctx, "initdb", "--no-sync", "--no-locale", "-E", "UTF8", "-U", "shop", "--auth=scram-sha-256", "--pwfile", passwordFile)
	}
	if err == nil {
		options := "-h 127.0.0.1 -p " + strconv.Itoa(port) + " -c unix_socket_directories= -c max_prepared_transactions=100"
		err = run(ctx, "pg_ctl", "start", "-w", "-l", "log", "-o", options)
	}
	if err != nil {
		stop()
		return "", nil, err
	}
	return fmt.Sprintf("postgres://shop:%s@127.0.0.1:%d/postgres?sslmode=disable", password, port), stop, nil
}

func freePort() (int, error) {
	l, err := net.ListenTCP("tcp", &net.TCPAddr{IP: net.IPv4(127, 0, 0, 1)})
	if err != nil {
		return 0, err
	}
	return l.Addr().(*net.TCPAddr).Port, l.Close()
}
