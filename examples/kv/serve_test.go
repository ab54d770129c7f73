package main

import (
	"fmt"
	"net/http"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"testing"

	"github.com/nbac/nbac/internal/testkit/proctest"
)

// serveArgs runs a store of one shard.
func serveArgs(t *testing.T, dir string) (args []string, url string) {
	web := proctest.Addr(t)
	return []string{
		proctest.Build(t, "examples/kv"), "serve",
		"--name", "a", "--dir", dir, "--listen", proctest.Addr(t), "--http", web, "--shards", "a=" + web,
	}, "http://" + web
}

func writeFile(t *testing.T, path, text string) string {
	check(t, os.WriteFile(path, []byte(text), 0o600))
	return path
}

func refused(t *testing.T, cause string, args ...string) {
	t.Helper()
	p := proctest.Start(t, "kv", args...)
	status := p.Wait()
	if status != 1 || !strings.Contains(p.Output(), cause) {
		t.Errorf("%q: got status %d and %q, want 1 and %q", args[1:], status, p.Output(), cause)
	}
}

func TestBadCommandLines(t *testing.T) {
	t.Parallel()
	dir := t.TempDir()
	args, _ := serveArgs(t, filepath.Join(dir, "a"))
	refused(t, "no command", args[0])
	refused(t, "unknown command", args[0], "server")
	refused(t, "no arguments", args[0], "demo", "--fast")
	refused(t, "--name is required", args[0], "serve")
	for cause, more := range map[string][]string{
		"not defined":        {"--secret", "x"},
		"unexpected":         {"extra"},
		"name=host:port":     {"--shards", "a"},
		"listed twice":       {"--shards", "a=127.0.0.1:1,a=127.0.0.1:2"},
		"does not list this": {"--name", "b"},
		"--http":             {"--http", "nowhere"},
		"missing.txt":        {"--secret-file", filepath.Join(dir, "missing.txt")},
		"empty.txt":          {"--token-file", writeFile(t, filepath.Join(dir, "empty.txt"), "")},
	} {
		refused(t, cause, slices.Concat(args, more)...)
	}
	help := proctest.Start(t, "kv", args[0], "serve", "--help")
	if help.Wait() != 0 || !strings.Contains(help.Output(), "-one-write") {
		t.Errorf("--help printed %q", help.Output())
	}
}

func TestServe(t *testing.T) {
	t.Parallel()
	const token = "a-token-of-sixteen-bytes"
	dir := t.TempDir()
	args, url := serveArgs(t, filepath.Join(dir, "a"))
	secret := writeFile(t, filepath.Join(dir, "secret"), "a-secret-of-sixteen-bytes\r\n")
	p := proctest.New(t, "a", append(slices.Clone(args), "--secret-file", secret)...)
	p.Env = []string{"NBAC_TOKEN=" + token}
	p.Restart()
	p.AwaitOutput("serving", 1)

	// Nearly the longest payload that a request can make.
	var keys []string
	for i := range maxBody/maxKey - 1 {
		keys = append(keys, fmt.Sprintf(`"%s%3d"`, strings.Repeat("<", maxKey-3), i))
	}
	send("POST", url+"/txn", `{"delete": [`+strings.Join(keys, ",")+`]}`).want(t, 200, "committed")

	send("PUT", url+"/keys/k", "kept").want(t, 200, "committed")
	send("PUT", url+"/keys/k", "forged", "Sec-Fetch-Site", "cross-site").want(t, 403, "")
	send("GET", url+"/metrics", "").want(t, 200, `outcome="committed"} 2`)
	send("GET", url+"/admin/status", "").want(t, 200, `"name":"a"`)
	send("POST", url+"/admin/probe", "{}").want(t, 401, "")
	a := send("POST", url+"/admin/evict", `{"name": ""}`, "Authorization", "Bearer "+token)
	if a.status == http.StatusUnauthorized || a.status == http.StatusForbidden {
		t.Errorf("the token was refused: %s", a.body)
	}
	twin, _ := serveArgs(t, filepath.Join(dir, "a"))
	refused(t, "another process has it open", twin...)

	writeFile(t, secret, "short")
	p.Signal(syscall.SIGHUP)
	p.AwaitOutput("the secrets are unchanged", 1)
	send("GET", url+"/keys/k", "").is(t, "kept")

	p.Signal(syscall.SIGTERM)
	status := p.Wait()
	if status != 0 {
		t.Fatalf("SIGTERM: status %d", status)
	}
	refused(t, "keys cannot be moved", slices.Concat(args, []string{"--shards", "a=127.0.0.1:1,b=127.0.0.1:2"})...)
	p.Args = args
	p.Restart()
	p.AwaitOutput("serving", 2)
	send("GET", url+"/keys/k", "").is(t, "kept")

	p.Kill()
	data := filepath.Join(dir, "a", "kv.db")
	check(t, os.Truncate(data, 0))
	refused(t, "missing or empty", args...)
	check(t, os.Remove(data))
	refused(t, "missing or empty", args...)
}
