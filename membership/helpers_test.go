package membership_test

import (
	"bytes"
	"flag"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/hashicorp/go-hclog"
	"go.uber.org/goleak"

	"github.com/nbac/nbac/membership"
)

func TestMain(m *testing.M) {
	_ = flag.Set("test.parallel", "16") // these tests mostly wait
	goleak.VerifyTestMain(m)
}

// member is a Node, with what it reported and logged.
type member struct {
	*membership.Node
	name string

	mu   sync.Mutex
	told map[string]membership.Member
	cuts []string
	log  bytes.Buffer
}

type option = func(*membership.Config)

func secret(t *testing.T) []byte { return []byte("the secret of the cluster of " + t.Name()) }

func peers(addrs ...string) option { return func(c *membership.Config) { c.Peers = addrs } }
func listen(addr string) option    { return func(c *membership.Config) { c.Listen = addr } }
func secrets(s ...[]byte) option   { return func(c *membership.Config) { c.Secrets = s } }

func start(t *testing.T, name string, options ...option) *member {
	t.Helper()
	m := &member{name: name, told: map[string]membership.Member{}}
	cfg := membership.Config{
		Name: name, Listen: "127.0.0.1:0", Secrets: [][]byte{secret(t)},
		Logger: hclog.New(&hclog.LoggerOptions{Output: m}),
		OnChange: func(peer membership.Member) {
			m.mu.Lock()
			defer m.mu.Unlock()
			m.told[peer.Name] = peer
		},
		Cut: func(peer string) bool {
			m.mu.Lock()
			defer m.mu.Unlock()
			return slices.Contains(m.cuts, peer)
		},
	}
	for _, apply := range options {
		apply(&cfg)
	}
	var err error
	m.Node, err = membership.New(cfg)
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { m.stop(t) })
	if err := m.Start(); err != nil {
		t.Fatal(err)
	}
	return m
}

func (m *member) stop(t *testing.T) {
	if err := m.Close(); err != nil {
		t.Error(err)
	}
}

func (m *member) Write(line []byte) (int, error) {
	m.mu.Lock()
	defer m.mu.Unlock()
	return m.log.Write(line)
}

func (m *member) logged() string {
	m.mu.Lock()
	defer m.mu.Unlock()
	return m.log.String()
}

func (m *member) cut(names ...string) {
	m.mu.Lock()
	defer m.mu.Unlock()
	m.cuts = names
}

// heard returns the last OnChange for a name.
func (m *member) heard(name string) membership.Member {
	m.mu.Lock()
	defer m.mu.Unlock()
	return m.told[name]
}

func (m *member) self() membership.Member {
	all := m.Members()
	return all[slices.IndexFunc(all, func(o membership.Member) bool { return o.Name == m.name })]
}

func eventually(t *testing.T, what string, holds func() bool) {
	t.Helper()
	for deadline := time.Now().Add(30 * time.Second); !holds(); time.Sleep(2 * time.Millisecond) {
		if time.Now().After(deadline) {
			t.Fatalf("never happened: %s", what)
		}
	}
}

// awaitAlive waits until each has heard of every other's present boot and address.
func awaitAlive(t *testing.T, members ...*member) {
	t.Helper()
	for _, a := range members {
		for _, b := range members {
			eventually(t, a.name+" sees "+b.name, func() bool { return a == b || a.heard(b.name) == b.self() })
		}
	}
}

func (m *member) awaitDead(t *testing.T, name string) {
	t.Helper()
	eventually(t, m.name+" holds "+name+" dead", func() bool { return !m.heard(name).Alive })
}

func awaitLog(t *testing.T, words string, members ...*member) {
	t.Helper()
	for _, m := range members {
		eventually(t, m.name+" logs "+words, func() bool { return strings.Contains(m.logged(), words) })
	}
}

func requireQuiet(t *testing.T, members ...*member) {
	t.Helper()
	for _, m := range members {
		if log := m.logged(); log != "" {
			t.Errorf("%s logged:\n%s", m.name, log)
		}
	}
}
