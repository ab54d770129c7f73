package e2e

import (
	"cmp"
	"context"
	"crypto/sha256"
	"encoding/binary"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/nbac/nbac/commit"
	"github.com/nbac/nbac/internal/testkit/proctest"
)

func TestMain(m *testing.M) { proctest.Main(m) }

// names are those of the nodes, and so of the shards. A string of such letters
// stands for a set of them.
const names = "abc"

// modes says which nodes begin their transactions in one-write mode.
var modes = []struct{ name, oneWrite string }{{"default", ""}, {"one-write", names}}

// host is where a node runs.
type host struct {
	listen, http string
	prefix       []string // of its command line
	dial         func(ctx context.Context, network, addr string) (net.Conn, error)
}

type node struct {
	*proctest.Process
	host
	name       string
	secretFile string
	client     *http.Client
}

type cluster struct {
	t     testing.TB
	nodes []*node
}

type setup struct {
	program  string // today's kv if empty
	hosts    []host // loopback if nil
	oneWrite string
	secret   string
}

// start returns once the nodes have met.
func start(t testing.TB, s setup) (c *cluster, a, b, third *node) {
	t.Helper()
	kv := cmp.Or(s.program, proctest.Build(t, "examples/kv"))
	dir := t.TempDir()
	var peers, shards []string
	for i := range names {
		if len(s.hosts) == i {
			s.hosts = append(s.hosts, host{listen: proctest.Addr(t), http: proctest.Addr(t)})
		}
		peers = append(peers, s.hosts[i].listen)
		shards = append(shards, names[i:i+1]+"="+s.hosts[i].http)
	}
	c = &cluster{t: t}
	for i, h := range s.hosts {
		n := &node{host: h, name: names[i : i+1]}
		n.client = &http.Client{Transport: &http.Transport{DialContext: h.dial, MaxIdleConnsPerHost: 64}}
		t.Cleanup(n.client.CloseIdleConnections)
		args := slices.Concat(h.prefix, []string{
			kv, "serve", "--name", n.name, "--dir", filepath.Join(dir, n.name), "--listen", h.listen, "--http", h.http,
			"--peers", strings.Join(peers, ","), "--shards", strings.Join(shards, ","),
			fmt.Sprint("--one-write=", strings.Contains(s.oneWrite, n.name)),
		})
		if s.secret != "" {
			n.secretFile = filepath.Join(dir, n.name+".secret")
			n.setSecrets(t, s.secret)
			args = append(args, "--secret-file", n.secretFile)
		}
		n.Process = proctest.Start(t, n.name, args...)
		c.nodes = append(c.nodes, n)
	}
	c.awaitWhole()
	return c, c.nodes[0], c.nodes[1], c.nodes[2]
}

func (n *node) dir() string { return n.Args[slices.Index(n.Args, "--dir")+1] }

func (n *node) setSecrets(t testing.TB, secrets ...string) {
	if err := os.WriteFile(n.secretFile, []byte(strings.Join(secrets, "\n")), 0o600); err != nil {
		t.Fatal(err)
	}
}

// shardOf is the placement that docs/kv.md gives. Every read checks it.
func shardOf(key string) int {
	sum := sha256.Sum256([]byte(key))
	return int(binary.BigEndian.Uint64(sum[:]) % uint64(len(names)))
}

// keyOn returns a key with a prefix, on a shard.
func keyOn(shard int, prefix string) string {
	for i := 0; ; i++ {
		key := fmt.Sprint(prefix, "/", i)
		if shardOf(key) == shard {
			return key
		}
	}
}

// await waits until the status of each node in turn is as wanted.
func (c *cluster) await(what string, wanted func(commit.Status) bool, nodes ...*node) {
	c.t.Helper()
	for _, n := range nodes {
		proctest.Eventually(c.t, func() error {
			if !n.Running() {
				c.t.Fatalf("node %s has exited", n.name)
			}
			s, err := n.status()
			if err == nil && !wanted(s) {
				s.Transactions = s.Transactions[:min(len(s.Transactions), 5)]
				err = fmt.Errorf("node %s is not %s: %+v", n.name, what, s)
			}
			return err
		})
	}
}

func (c *cluster) awaitWhole() {
	c.t.Helper()
	c.await("in touch with all", func(s commit.Status) bool { return s.Tolerates > 0 && s.Resources[0].Recovered }, c.nodes...)
}

// awaitDecided waits until nodes have decided all that they held at the call.
func (c *cluster) awaitDecided(nodes ...*node) {
	c.t.Helper()
	since := time.Now()
	c.await("free of old doubts", func(s commit.Status) bool { return s.InDoubt == 0 || s.OldestInDoubt < time.Since(since)/2 }, nodes...)
}

// awaitQuiet waits until every transaction has been applied everywhere and forgotten.
func (c *cluster) awaitQuiet() {
	c.t.Helper()
	c.awaitWhole()
	c.await("rid of its transactions", func(s commit.Status) bool {
		if len(s.Contradictions) > 0 {
			c.t.Fatalf("node %s reports %q", s.Self.Name, s.Contradictions)
		}
		return s.Open == 0
	}, c.nodes...)
}

func (c *cluster) others(n *node) []*node {
	return slices.DeleteFunc(slices.Clone(c.nodes), func(m *node) bool { return m == n })
}

func suspects(s commit.Status, n *node) bool {
	return slices.ContainsFunc(s.Members, func(m commit.Member) bool { return m.Name == n.name && m.Suspected })
}

// patience is longer than a node's own, so that a node which runs always answers.
const patience = 20 * time.Second

type reply struct {
	status      int
	body, shard string
}

func (n *node) call(timeout time.Duration, method, path, body string) (reply, error) {
	ctx, cancel := context.WithTimeout(context.Background(), timeout)
	defer cancel()
	req, err := http.NewRequestWithContext(ctx, method, "http://"+n.http+path, strings.NewReader(body))
	if err != nil {
		return reply{}, err
	}
	resp, err := n.client.Do(req)
	if err != nil {
		return reply{}, err
	}
	b, err := io.ReadAll(resp.Body)
	return reply{resp.StatusCode, string(b), resp.Header.Get("Kv-Shard")}, errors.Join(err, resp.Body.Close())
}

func (n *node) status() (s commit.Status, err error) {
	r, err := n.call(patience, http.MethodGet, "/admin/status", "")
	if err != nil {
		return s, err
	}
	if r.status != http.StatusOK {
		return s, fmt.Errorf("node %s: %d %s", n.name, r.status, r.body)
	}
	err = json.Unmarshal([]byte(r.body), &s)
	return s, err
}

// get returns "" for an absent key. No test stores an empty value.
func (n *node) get(timeout time.Duration, key string) (string, error) {
	r, err := n.call(timeout, http.MethodGet, "/keys/"+key, "")
	switch {
	case err != nil:
		return "", err
	case r.shard != string(names[shardOf(key)]):
		return "", fmt.Errorf("key %q is on shard %q, and not where the docs put it", key, r.shard)
	case r.status == http.StatusNotFound:
		return "", nil
	case r.status != http.StatusOK:
		return "", fmt.Errorf("node %s: %d %s", n.name, r.status, r.body)
	}
	return r.body, nil
}

// txnBody is the body of POST /txn, from maps in which "" is absent.
func txnBody(conditions, writes map[string]string) string {
	var t struct {
		If     map[string]*string `json:"if"`
		Put    map[string]string  `json:"put"`
		Delete []string           `json:"delete,omitempty"`
	}
	t.If = make(map[string]*string)
	t.Put = make(map[string]string)
	for key, v := range conditions {
		t.If[key] = nil
		if v != "" {
			t.If[key] = &v
		}
	}
	for key, v := range writes {
		if v == "" {
			t.Delete = append(t.Delete, key)
		} else {
			t.Put[key] = v
		}
	}
	body, _ := json.Marshal(t)
	return string(body)
}
