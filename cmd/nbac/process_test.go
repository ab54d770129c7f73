package main

import (
	"context"
	"fmt"
	"io"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/nbac/nbac/commit"
	"github.com/nbac/nbac/internal/testkit/proctest"
)

func program(t *testing.T) string { return proctest.Build(t, "cmd/nbac") }

func (s shell) exec(t tool, args []string) int {
	s.t.Helper()
	ctx, cancel := context.WithTimeout(s.t.Context(), time.Minute)
	defer cancel()
	cmd := exec.CommandContext(ctx, s.program, args...)
	cmd.Stdin = t.stdin
	cmd.Stdout = t.stdout
	cmd.Stderr = t.stderr
	cmd.Env = append(os.Environ(), "GORACE=atexit_sleep_ms=0")
	for _, name := range []string{"NBAC_ADMIN", "NBAC_TOKEN", "NBAC_SECRET"} {
		cmd.Env = append(cmd.Env, name+"="+s.env[name])
	}
	if err := cmd.Run(); cmd.ProcessState == nil {
		s.t.Fatal(err)
	}
	return cmd.ProcessState.ExitCode()
}

// service is a node in a process of its own, with a shell that talks to it.
type service struct {
	*proctest.Process
	shell
	dir, http, secretFile string
}

// deploy starts the shards a and b of the example store, and the witness w.
func deploy(t *testing.T) (a, b, w *service) {
	t.Parallel()
	nbac := program(t)
	kv := proctest.Build(t, "examples/kv")
	secret := shell{t: t, program: nbac}.run("keygen").want(0).stdout
	tokenFile := writeFile(t, filepath.Join(t.TempDir(), "token"), testToken)
	listen := []string{proctest.Addr(t), proctest.Addr(t), proctest.Addr(t)}
	web := []string{proctest.Addr(t), proctest.Addr(t), proctest.Addr(t)}
	start := func(i int, name string, command ...string) *service {
		s := &service{
			shell: shell{t: t, program: nbac, env: map[string]string{"NBAC_ADMIN": web[i], "NBAC_TOKEN": testToken}},
			dir:   filepath.Join(t.TempDir(), name), http: "http://" + web[i],
			// Each saves the secret in its own way.
			secretFile: writeFile(t, filepath.Join(t.TempDir(), "secret"), []string{secret, strings.TrimSpace(secret), "\uFEFF" + strings.TrimSpace(secret) + "\r\n"}[i]),
		}
		s.Process = proctest.Start(t, name, append(command, "--name", name, "--dir", s.dir, "--listen", listen[i], "--http", web[i],
			"--peers", strings.Join(listen, ","), "--secret-file", s.secretFile, "--token-file", tokenFile)...)
		return s
	}
	shards := "a=" + web[0] + ",b=" + web[1]
	a = start(0, "a", kv, "serve", "--shards", shards)
	b = start(1, "b", kv, "serve", "--shards", shards)
	w = start(2, "w", nbac, "witness")
	for _, s := range []*service{a, b, w} {
		s.await("status", 0, "Ready: yes Failures tolerated: 1")
	}
	return a, b, w
}

func (s *service) request(ctx context.Context, method, path, body string) (text string, err error) {
	r, err := http.NewRequestWithContext(ctx, method, s.http+path, strings.NewReader(body))
	if err != nil {
		return "", err
	}
	r.Close = true // the process may be another by the next request
	response, err := http.DefaultClient.Do(r)
	if err != nil {
		return "", err
	}
	defer func() { _ = response.Body.Close() }()
	b, err := io.ReadAll(response.Body)
	return fmt.Sprintf("%d %s %s", response.StatusCode, response.Header.Get("Kv-Shard"), b), err
}

// answers waits for an answer that holds a text, as in "200 shard body".
func (s *service) answers(method, path, body, want string) {
	s.t.Helper()
	proctest.Eventually(s.t, func() error {
		got, err := s.request(s.t.Context(), method, path, body)
		if err == nil && !strings.Contains(got, want) {
			err = fmt.Errorf("%s %s: got %s, want %s", method, path, got, want)
		}
		return err
	})
}

// keyAt returns a key that a shard holds.
func (s *service) keyAt(shard string) string {
	s.t.Helper()
	for i := range 100 {
		key := fmt.Sprint("k", i)
		got, _ := s.request(s.t.Context(), http.MethodGet, "/keys/"+key, "")
		if strings.HasPrefix(got, "404 "+shard+" ") {
			return key
		}
	}
	s.t.Fatalf("no key is at shard %s", shard)
	return ""
}

func put(value string, keys ...string) string {
	return fmt.Sprintf(`{"put": {%q: %q, %q: %[2]q}}`, keys[0], value, keys[1])
}

// strand has a shard vote for a transaction while the victims hang, and then kills them.
func (s *service) strand(txn string, victims ...*proctest.Process) (id string) {
	s.t.Helper()
	proctest.Eventually(s.t, func() error {
		s.await("status", 0, "Failures tolerated: 1 Open transactions: 0")
		for _, v := range victims {
			v.Pause()
		}
		ctx, cancel := context.WithCancel(s.t.Context())
		defer cancel()
		go func() {
			defer cancel()
			_, _ = s.request(ctx, http.MethodPost, "/txn", txn)
		}()
		for over := false; !over; {
			over = ctx.Err() != nil
			open := decoded[[]commit.TxStatus](s.run("txns", "--json"))
			if len(open) == 1 && open[0].Members[0].VotedYes && open[0].Members[1].Name == "b" {
				id = open[0].ID.String()
				return nil
			}
		}
		for _, v := range victims {
			v.Resume()
		}
		return fmt.Errorf("the victims were suspected before the transaction was sent")
	})
	proctest.KillAll(victims...)
	return id
}

func TestALostNodeIsFoundEvictedAndReplaced(t *testing.T) {
	a, b, w := deploy(t)
	keys := []string{a.keyAt("a"), a.keyAt("b")}
	a.answers(http.MethodPost, "/txn", put("before", keys...), "committed")
	lost := decoded[status](b.run("status", "--json")).Self.Log
	a.run("evict", "b", "--yes").want(1, "that is down")
	id := a.strand(put("stranded", keys...), b.Process)

	a.await("txns", 0, id, "finishing aborted", "b (down)")
	a.await("status", 0, "Failures tolerated: 0", "b suspected", lost+" 1")
	a.run("probe").want(1, "red", "suspected, at b")

	w.typing("no\n").run("evict", "b").want(1, "nothing was done")
	w.typing("evict\n").run("evict", "b").want(0, "b evicted "+lost)
	a.await("status", 0, "Open transactions: 0", "Kept outcomes: 1", "b evicted - "+lost)
	w.await("status", 0, "Open transactions: 0")
	w.run("outcome", id).want(0, "aborted")

	b.Restart()
	code := b.Wait()
	if code == 0 || !strings.Contains(b.Output(), "evicted") {
		t.Fatalf("the evicted log came back, and exited with %d", code)
	}
	if err := os.RemoveAll(b.dir); err != nil {
		t.Fatal(err)
	}
	b.Restart()
	for _, s := range []*service{a, b, w} {
		s.await("status", 0, "Ready: yes Failures tolerated: 1", "b up", "b evicted")
	}
	b.await("probe --count 2 --interval 0", 0, "green", "committed at b, a, w")
	a.answers(http.MethodGet, "/keys/"+keys[0], "", "200 a before")
	a.answers(http.MethodPost, "/txn", put("after", keys...), "committed")
	b.answers(http.MethodGet, "/keys/"+keys[1], "", "200 b after")
	b.run("release", "b", "--yes").want(0, "b released "+lost)
	a.await("status", 0, "Kept outcomes: 0", "b up", "b released")
}

func TestResolveAfterAMajorityIsLost(t *testing.T) {
	a, b, w := deploy(t)
	keys := []string{a.keyAt("a"), a.keyAt("b")}
	a.answers(http.MethodPost, "/txn", put("before", keys...), "committed")
	id := a.strand(put("stranded", keys...), b.Process, w.Process)

	a.await("txns", 0, id, "recovering pending", "b (down), w (down)")
	a.run("status").want(0, "Ready: no", "no majority", "In doubt: 1")
	a.run("resolve", id, "commit", "--reason", "hope", "--yes").want(1, "1 of 3 answered", "no evidence of a Yes from b")
	a.typing("abort\n").run("resolve", id, "abort", "--reason", "both disks are gone").want(0, "1 of 3 answered", "aborted, by force")
	a.Kill()
	a.run("log", "dump", a.dir).want(0, id+` aborted (forced at "a": "both disks are gone")`)
	a.Restart()
	a.await("outcome "+id, 0, "aborted")
	a.answers(http.MethodGet, "/keys/"+keys[0], "", "200 a before") // a read would wait for a lock that was left

	for _, s := range []*service{b, w} {
		if err := os.RemoveAll(s.dir); err != nil {
			t.Fatal(err)
		}
		s.Restart()
	}
	a.await("status", 0, "Failures tolerated: 1", "b gone")
	a.run("evict", "b", "--yes").want(0, "b evicted")
	a.await("status", 0, "Open transactions: 0")
	a.await("probe --count 1", 0, "committed at a, b, w")
	w.run("outcome", id).want(0, "aborted")
}

func TestWitnessRereadsItsSecretsAndLeavesCleanly(t *testing.T) {
	a, b, w := deploy(t)
	w.answers(http.MethodGet, "/metrics", "", "\nnbac_ready 1\n")
	w.answers(http.MethodGet, "/", "", "<html")
	old := string(readFile(t, a.secretFile))
	fresh := a.run("keygen").stdout
	writeFile(t, w.secretFile, "oops")
	w.Signal(syscall.SIGHUP)
	w.AwaitOutput("the secrets stay as they were", 1)
	a.await("probe --count 1", 0, "committed at a, b, w")

	// Only a witness that has reread its file can meet shards that know just the new secret.
	writeFile(t, w.secretFile, fresh+old)
	w.Signal(syscall.SIGHUP)
	w.AwaitOutput("secrets reread", 1)
	for _, s := range []*service{a, b} {
		writeFile(t, s.secretFile, fresh)
		s.Restart()
	}
	a.await("probe --count 1", 0, "committed at a, b, w")

	// Those restarts were crashes, and a drain does not cover what a peer lost in one.
	for _, s := range []*service{a, b} {
		s.await("status", 0, "Open transactions: 0")
	}
	probe := proctest.New(t, "probe", w.program, "probe", "--admin", a.http, "--interval", "1h")
	probe.Env = []string{"NBAC_TOKEN=" + testToken}
	probe.Restart()
	probe.AwaitOutput("green", 1)
	for _, p := range []*proctest.Process{probe, w.Process} {
		p.Signal(syscall.SIGTERM)
		if p.Wait() != 0 {
			t.Fatalf("SIGTERM was not clean: %s", p.Output())
		}
	}
	w.run("log", "verify", w.dir).want(0, "intact")
	a.await("status", 0, "Ready: yes Failures tolerated: 0 Open transactions: 0", "w left")
	a.run("probe", "--count", "1").want(0, "committed at a, b in")
	w.Restart()
	a.await("status", 0, "Failures tolerated: 1", "w up")
	out := w.Output()
	if strings.Contains(out, strings.TrimSpace(fresh)) || strings.Contains(out, strings.TrimSpace(old)) {
		t.Errorf("it logged a secret: %s", out)
	}
}
