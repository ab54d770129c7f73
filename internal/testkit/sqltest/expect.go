package sqltest

import (
	"errors"
	"fmt"
	"math/rand/v2"
	"strings"
	"sync"
	"testing"

	"github.com/hashicorp/go-hclog"

	"github.com/nbac/nbac/commit"
	"github.com/nbac/nbac/internal/protocol"
)

// Branch returns a branch of a new transaction, for a test that plays the node.
func Branch(payload string) commit.Branch {
	k := protocol.Key{Log: rand.Uint64(), Tx: protocol.ID{Boot: rand.Uint64(), Seq: 1}}
	id, _ := commit.ParseID(k.Tx.String())
	return commit.Branch{Tx: id, Payload: []byte(payload), Key: k.String()}
}

// Member binds a resource as a node would, for a test that plays the node.
type Member struct {
	Prefix string // of its keys

	log   uint64
	mu    sync.Mutex
	lines strings.Builder
}

// Bind gives a resource a member of its own, and recovers it.
func Bind(t testing.TB, r commit.Holder) *Member {
	t.Helper()
	m := &Member{log: rand.Uint64()}
	m.Prefix = fmt.Sprintf("nbac-%x-", m.log)
	r.Bind(commit.Site{Node: "node", Resource: "db", Logger: hclog.New(&hclog.LoggerOptions{Output: &m.lines, Mutex: &m.mu}), Key: func(tx commit.ID) string {
		return m.key(tx, protocol.MaxBranches-1)
	}})
	Must(t, r.Recover(t.Context(), nil))
	return m
}

func (m *Member) key(tx commit.ID, branch int) string {
	id, _ := protocol.ParseID(tx.String())
	return protocol.Key{Log: m.log, Tx: id, Branch: branch}.String()
}

// Branch returns the member's branch of a new transaction.
func (m *Member) Branch(payload string) commit.Branch {
	b := Branch(payload)
	b.Key = m.key(b.Tx, 0)
	return b
}

// Log returns what the resource has logged.
func (m *Member) Log() string {
	m.mu.Lock()
	defer m.mu.Unlock()
	return m.lines.String()
}

// Temporary reports whether a node would take an error for a passing one.
func Temporary(err error) bool {
	var t interface{ Temporary() bool }
	return errors.As(err, &t) && t.Temporary()
}

// ExpectTemporary is ExpectError for an error that has to be Temporary.
func ExpectTemporary(t testing.TB, err error, text string) {
	t.Helper()
	ExpectError(t, err, text)
	if !Temporary(err) {
		t.Fatalf("%v is not temporary", err)
	}
}

// Must ends the test on an error.
func Must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// ExpectError ends the test unless there is an error, which holds a text.
func ExpectError(t testing.TB, err error, text string) {
	t.Helper()
	if err == nil || !strings.Contains(err.Error(), text) {
		t.Fatalf("got %v, want an error with %q", err, text)
	}
}
