package main

import (
	"context"
	"encoding/json"
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/nbac/nbac/commit"
	"github.com/nbac/nbac/commit/admin"
	"github.com/nbac/nbac/integration"
	"github.com/nbac/nbac/internal/testkit/proctest"
	"github.com/nbac/nbac/internal/testkit/puppet"
)

func TestMain(m *testing.M) { proctest.Main(m) }

const (
	testToken = "the-token-of-these-tests"
	someID    = "0000000000000001-1"
)

// shell runs the tool as an operator would.
type shell struct {
	t       *testing.T
	env     map[string]string
	typed   string
	program string // if set, each run is a process of its own
}

// at returns a shell that has the token, and talks to a node of this process.
func at(t *testing.T, node *commit.Node) shell {
	server := httptest.NewServer(http.StripPrefix("/admin", admin.Handler(node, admin.Options{Token: testToken})))
	t.Cleanup(server.Close)
	return shell{t: t, env: map[string]string{"NBAC_ADMIN": server.Listener.Addr().String(), "NBAC_TOKEN": testToken}}
}

func (s shell) typing(text string) shell {
	s.typed = text
	return s
}

// ran is a run of the tool.
type ran struct {
	t              *testing.T
	args           []string
	code           int
	stdout, stderr string
}

func (s shell) run(args ...string) ran {
	s.t.Helper()
	var stdout, stderr strings.Builder
	t := tool{stdin: strings.NewReader(s.typed), stdout: &stdout, stderr: &stderr, getenv: func(name string) string { return s.env[name] }}
	r := ran{t: s.t, args: args}
	if s.program == "" {
		r.code = t.run(context.Background(), args)
	} else {
		r.code = s.exec(t, args)
	}
	r.stdout, r.stderr = stdout.String(), stderr.String()
	if strings.Contains(r.stdout+r.stderr, puppet.Payload) || strings.Contains(r.stdout+r.stderr, testToken) {
		s.t.Errorf("nbac %q gives away a payload or the token: %s%s", args, r.stdout, r.stderr)
	}
	return r
}

// check wants an exit status, and the parts in order in what was printed, whatever the space in it.
func (r ran) check(code int, parts ...string) error {
	rest := strings.Join(strings.Fields(r.stdout+r.stderr), " ")
	found := true
	for i := 0; found && i < len(parts); i++ {
		_, rest, found = strings.Cut(rest, parts[i])
	}
	if !found || r.code != code {
		return fmt.Errorf("nbac %q: want exit %d and %q, got %d and:\n%s%s", r.args, code, parts, r.code, r.stdout, r.stderr)
	}
	return nil
}

func (r ran) want(code int, parts ...string) ran {
	r.t.Helper()
	if err := r.check(code, parts...); err != nil {
		r.t.Fatal(err)
	}
	return r
}

// await repeats a command until it passes check.
func (s shell) await(command string, code int, parts ...string) {
	s.t.Helper()
	proctest.Eventually(s.t, func() error { return s.run(strings.Fields(command)...).check(code, parts...) })
}

// decoded returns the output of a run that succeeded and printed one JSON value.
func decoded[T any](r ran) (v T) {
	r.t.Helper()
	if err := json.Unmarshal([]byte(r.want(0).stdout), &v); err != nil {
		r.t.Fatalf("nbac %q: %v in %s", r.args, err, r.stdout)
	}
	return v
}

func writeFile(t *testing.T, path, text string) string {
	t.Helper()
	if err := os.WriteFile(path, []byte(text), 0o600); err != nil {
		t.Fatal(err)
	}
	return path
}

func TestEveryCommandHasHelp(t *testing.T) {
	s := shell{t: t}
	for _, c := range commands {
		words := strings.Fields(c.name)
		s.run("--help").want(0, c.synopsis(), c.summary)
		s.run(append(words, "--help")...).want(0, "Usage: nbac "+c.synopsis(), "Flags: --")
		s.run(append([]string{"help"}, words...)...).want(0, "Usage: nbac "+c.synopsis())
	}
}

func TestMistakesOnTheCommandLineAreNamed(t *testing.T) {
	for line, text := range map[string]string{
		"":                            "Usage",
		"statsu":                      `no command "statsu"`,
		"log":                         "dump, verify or compact",
		"--json status":               "the command comes first",
		"status":                      "--admin or NBAC_ADMIN",
		"status now":                  `"now" is one too many`,
		"status --token x":            "not defined: -token",
		"status --admin ftp://":       "host:port, or an http or https URL",
		"outcome":                     "ID is missing",
		"log verify":                  "DIR is missing",
		"log verify -- a --json":      `"--json" is one too many`,
		"witness --name w":            "--listen are required",
		"witness --secret x --name w": "not defined: -secret",
	} {
		r := (shell{t: t}).run(strings.Fields(line)...).want(exitMisuse, text)
		if r.stdout != "" {
			t.Errorf("nbac %s printed %q", line, r.stdout)
		}
	}
}

func TestKeygenMakesFreshSecretsThatParse(t *testing.T) {
	s := shell{t: t}
	first := s.run("keygen").want(0).stdout
	second := decoded[map[string]string](s.run("keygen", "--json"))["secret"]
	secret, accept, err := commit.ParseSecrets([]byte(first + second))
	if err != nil || len(secret) != 64 || len(accept) != 1 || string(accept[0]) == string(secret) {
		t.Errorf("got %q, %q, %v", secret, accept, err)
	}
}

func TestTheTokenComesFromAFileOrTheEnvironment(t *testing.T) {
	t.Parallel()
	s := at(t, integration.Start(t, integration.Options{}).Node("a"))
	file := filepath.Join(t.TempDir(), "token")
	probe := []string{"probe", "--count", "1", "--token-file", file}
	s.env["NBAC_TOKEN"] = "another-token-altogether"
	s.run(probe[:3]...).want(1, "missing or wrong")
	s.run(probe...).want(1, file)
	for _, text := range []string{testToken, testToken + "\n", "\uFEFF" + testToken + "\r\n"} {
		writeFile(t, file, text)
		s.run(probe...).want(0, "green")
	}
	writeFile(t, file, "short")
	s.run(probe...).want(1, file, "line 1 has 5 bytes")
	writeFile(t, file, strings.Repeat("x", maxSecretFile+1))
	s.run(probe...).want(1, "too long")
	delete(s.env, "NBAC_TOKEN")
	s.run("evict", "b").want(1, "--token-file or NBAC_TOKEN")
	s.run("status").want(0, "Node: a")
}

func TestAnAddressThatIsNoNodeFails(t *testing.T) {
	t.Parallel()
	server := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		switch r.URL.Path {
		case "/moved/status":
			http.Redirect(w, r, "/admin/status", http.StatusFound)
		case "/silent/status":
			<-r.Context().Done()
		case "/cut/status":
			w.Header().Set("Nbac-Admin", "1")
			_, _ = io.WriteString(w, `{"ready":`)
		default:
			_, _ = io.WriteString(w, "{}")
		}
	}))
	defer server.Close()
	s := shell{t: t}
	s.run("status", "--admin", server.URL).want(1, "/admin/", "200 OK", "not as a node's admin handler")
	s.run("status", "--admin", server.URL+"/moved").want(1, "302 Found")
	s.run("status", "--admin", server.URL+"/cut").want(1, "unexpected EOF")
	s.run("status", "--admin", server.URL+"/silent", "--timeout", "1ms").want(1, "no answer from", "deadline exceeded")
}

func TestStatusTxnsAndOutcome(t *testing.T) {
	t.Parallel()
	c := integration.Start(t, integration.Options{Resources: puppet.Cast{
		"a": {"orders": puppet.Resource{}, "outbox": puppet.Resource{OnCommit: puppet.Fail("down\x1b[2J\n\tfor\u202Egood")}},
		"b": {"stock": puppet.Resource{}, "slow": puppet.Resource{OnPrepare: puppet.Until(nil)}, "empty": puppet.Resource{OnPrepare: puppet.Fail("none")}},
	}.Open})
	a := c.Node("a")
	s := at(t, c.Node("a"))
	s.await("status", 0, "Node: a Ready: yes Failures tolerated: 1 Open transactions: 0", "a up", "b up", "c up", "orders working")
	s.run("txns", "--json").want(0, "[]")

	stuck := puppet.Launch(t, a, []string{"a", "b"}, "a/outbox", "b/stock").String()
	voting := puppet.Launch(t, a, []string{"a"}, "a/orders", "b/slow").String()
	s.await("txns", 0, stuck, "finishing committed a, b a, b, c a - "+voting, "voting pending a a, b, c b")
	s.await("status", 0, "Open transactions: 2 In doubt: 1, the oldest for", `outbox failing 1 24 B Commit: down\x1b[2J\n\tfor\u202egood`)
	list := decoded[[]commit.TxStatus](s.run("txns", "--json"))
	if len(list) != 2 || list[1].ID.String() != voting {
		t.Errorf("got %+v", list)
	}

	refused := puppet.Begin(t.Context(), a, "a/orders", "b/empty")
	_ = refused.Commit(t.Context())
	witness := at(t, c.Node("c"))
	witness.run("outcome", stuck).want(0, "committed")
	witness.run("outcome", refused.ID().String(), "--json").want(0, `"outcome":"aborted"`)
	witness.run("outcome", voting).want(1, "pending", "not decided yet")
	witness.run("outcome", someID).want(1, "unknown", "may have committed")
	witness.run("outcome", "42").want(exitMisuse, "not a transaction ID")
}
