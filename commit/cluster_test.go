package commit_test

import (
	"context"
	"errors"
	"flag"
	"fmt"
	"os"
	"slices"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/hashicorp/go-hclog"
	"go.uber.org/goleak"

	"github.com/nbac/nbac/commit"
	"github.com/nbac/nbac/integration"
	"github.com/nbac/nbac/internal/host/seam"
	"github.com/nbac/nbac/internal/protocol"
)

func TestMain(m *testing.M) {
	// Parallel tests mostly wait, so more of them than there are cores is best.
	// The command line is parsed later, and has the last word.
	if err := flag.Set("test.parallel", "6"); err != nil {
		panic(err)
	}
	goleak.VerifyTestMain(m)
}

// cluster is the public harness, with a ledger at each node and finer faults.
type cluster struct {
	*integration.Cluster
	t     *testing.T
	names []string
	sites map[string]*site
}

// site is what the test keeps for one name, across restarts.
type site struct {
	*ledger
	config commit.Config // of its latest start
	logs   logBuffer
	drop   atomic.Pointer[func(*protocol.Envelope) bool]
	write  atomic.Pointer[func() error]
}

// start starts a node for each letter of names. Each has the resource "ledger",
// but for w, which is a witness.
func start(t *testing.T, names string, configure ...func(*commit.Config)) *cluster {
	t.Helper()
	c := &cluster{t: t, names: strings.Split(names, ""), sites: make(map[string]*site)}
	for _, name := range c.names {
		c.sites[name] = &site{ledger: newLedger(t)}
	}
	c.Cluster = integration.Start(t, integration.Options{
		Nodes: c.names,
		Resources: func(node, _ string) (map[string]commit.Resource, error) {
			if node == "w" {
				return nil, nil
			}
			return map[string]commit.Resource{"ledger": c.sites[node].ledger}, nil
		},
		Configure: func(cfg *commit.Config) {
			c.sites[cfg.Name].attach(cfg)
			for _, f := range configure {
				f(cfg)
			}
			c.sites[cfg.Name].config = *cfg
		},
	})
	t.Cleanup(func() {
		for _, name := range c.names {
			if t.Failed() && c.sites[name].logs.String() != "" {
				t.Logf("node %s logged:\n%s", name, &c.sites[name].logs)
			}
		}
	})
	return c
}

// attach adds the site's faults to the harness's, and takes over the node's logs.
func (s *site) attach(cfg *commit.Config) {
	cfg.Logger = hclog.New(&hclog.LoggerOptions{Output: &s.logs})
	*seam.Of(cfg) = seam.Faults{
		Drop: func(e *protocol.Envelope) bool {
			f := s.drop.Load()
			return f != nil && (*f)(e)
		},
		BeforeWrite: func() error {
			f := s.write.Load()
			if f == nil {
				return nil
			}
			return (*f)()
		},
	}
}

func (s *site) dropIf(f func(*protocol.Envelope) bool) { s.drop.Store(&f) }
func (s *site) beforeWrite(f func() error)             { s.write.Store(&f) }

// mute loses the messages of some kinds that a node sends, or of all kinds.
func (s *site) mute(kinds ...protocol.Kind) {
	s.dropIf(func(e *protocol.Envelope) bool { return len(kinds) == 0 || slices.Contains(kinds, e.Kind) })
}

// mend removes every node's faults.
func (c *cluster) mend() {
	for _, s := range c.sites {
		s.drop.Store(nil)
		s.write.Store(nil)
	}
}

// stallDisk holds up a node's next write until its crash, which loses it.
func (c *cluster) stallDisk(name string) {
	node, s := c.Node(name), c.sites[name]
	s.beforeWrite(func() error {
		<-node.Done()
		s.write.Store(nil)
		return nil
	})
}

func (c *cluster) logOf(name string) uint64 {
	log, err := strconv.ParseUint(c.Node(name).Status().Self.Log, 16, 64)
	must(c.t, err)
	return log
}

// begin returns a transaction with a branch at each letter of participants.
func (c *cluster) begin(origin, participants string, options ...commit.TxOption) *commit.Tx {
	tx := c.Node(origin).Begin(c.t.Context(), options...)
	for _, p := range participants {
		tx.Add(string(p), "ledger", []byte(tx.ID().String()))
	}
	return tx
}

// commit requires a transaction to commit.
func (c *cluster) commit(origin, participants string) commit.ID {
	c.t.Helper()
	tx := c.begin(origin, participants)
	must(c.t, tx.Commit(bounded(c.t)))
	c.expectApplied(tx.ID(), participants, 1)
	return tx.ID()
}

// submit starts tx.Commit, whose result comes on the channel.
func (c *cluster) submit(tx *commit.Tx) <-chan error {
	ctx, result := bounded(c.t), make(chan error, 1)
	go func() { result <- tx.Commit(ctx) }()
	return result
}

func (c *cluster) expectApplied(id commit.ID, participants string, want int) {
	c.t.Helper()
	for _, p := range participants {
		if got := c.sites[string(p)].of(id).applied; got != want {
			c.t.Fatalf("%v was applied %d times at node %c, want %d", id, got, p, want)
		}
	}
}

// awaitUnlocked waits until the nodes have settled and hold no locks.
func (c *cluster) awaitUnlocked(names string) {
	c.t.Helper()
	c.Settle(strings.Split(names, "")...)
	for _, name := range names {
		eventually(c.t, c.sites[string(name)].unlocked)
	}
}

// awaitStatus waits until each of the nodes has a status that satisfies ok.
func (c *cluster) awaitStatus(names, what string, ok func(commit.Status) bool) {
	c.t.Helper()
	for _, name := range names {
		eventually(c.t, func() error {
			s := c.Node(string(name)).Status()
			return unless(ok(s), "waiting for %s at node %c, whose status is %+v", what, name, s)
		})
	}
}

func (c *cluster) awaitForgotten(names string) {
	c.t.Helper()
	c.awaitStatus(names, "every record to go", func(s commit.Status) bool { return s.Open == 0 })
}

func (c *cluster) awaitSuspected(names, suspect string) {
	c.t.Helper()
	c.awaitStatus(names, "suspicion of "+suspect, func(s commit.Status) bool {
		return !slices.ContainsFunc(s.Members, func(m commit.Member) bool { return m.Name == suspect && !m.Suspected })
	})
}

// awaitYes waits until a node's own Yes, in its only open transaction, is on disk.
func (c *cluster) awaitYes(names string) {
	c.t.Helper()
	c.awaitStatus(names, "a vote", func(s commit.Status) bool { return s.Open == 1 })
	for _, name := range names {
		c.awaitStatus(string(name), "a Yes", func(s commit.Status) bool {
			return slices.ContainsFunc(s.Transactions[0].Members, func(m commit.TxMember) bool { return m.Name == s.Self.Name && m.VotedYes })
		})
		c.flush(string(name))
	}
}

// flush carries all that a node has logged to the disk, since the log is written in order.
func (c *cluster) flush(name string) {
	c.t.Helper()
	tx := c.Node(name).Begin(c.t.Context())
	tx.Add(name, commit.NoOp, nil)
	must(c.t, tx.Commit(bounded(c.t)))
}

// patience bounds every wait. It allows for a loaded machine.
const patience = 30 * time.Second

func bounded(t *testing.T) context.Context { return within(t, patience) }

func within(t *testing.T, d time.Duration) context.Context {
	ctx, cancel := context.WithTimeout(t.Context(), d)
	t.Cleanup(cancel)
	return ctx
}

// briefly is for a wait that has to fail, however long it is.
func briefly(t *testing.T) context.Context { return within(t, 100*time.Millisecond) }

func eventually(t *testing.T, done func() error) {
	t.Helper()
	for deadline := time.Now().Add(patience); ; time.Sleep(2 * time.Millisecond) {
		err := done()
		if err == nil {
			return
		}
		if time.Now().After(deadline) {
			t.Fatal(err)
		}
	}
}

func receive[T any](t *testing.T, c <-chan T) (v T) {
	t.Helper()
	select {
	case v = <-c:
	case <-time.After(patience):
		t.Fatal("waited in vain")
	}
	return v
}

func unless(ok bool, format string, args ...any) error {
	if ok {
		return nil
	}
	return fmt.Errorf(format, args...)
}

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func expectError(t *testing.T, err error, words ...string) {
	t.Helper()
	for _, w := range words {
		if err == nil || !strings.Contains(err.Error(), w) {
			t.Fatalf("got %v, want an error that says %q", err, w)
		}
	}
}

func expectAbort(t *testing.T, err error, cause commit.Cause, words ...string) commit.AbortError {
	t.Helper()
	var abort *commit.AbortError
	if !errors.As(err, &abort) || abort.Cause != cause || !errors.Is(err, commit.ErrAborted) || errors.Is(err, commit.ErrInDoubt) {
		t.Fatalf("got %v, want an abort with the cause %v", err, cause)
	}
	expectError(t, err, words...)
	return *abort
}

func expectDoubt(t *testing.T, err, why error) {
	t.Helper()
	if !errors.Is(err, commit.ErrInDoubt) || !errors.Is(err, why) || errors.Is(err, commit.ErrAborted) {
		t.Fatalf("got %v, want doubt because of %q", err, why)
	}
}

func expectOutcome(t *testing.T, node *commit.Node, id commit.ID, want commit.Outcome) {
	t.Helper()
	if got, err := node.Outcome(bounded(t), id); got != want || err != nil {
		t.Fatalf("node %s says that %v is %v (%v), want %v", node.Name(), id, got, err, want)
	}
}

// eachMode runs a test with and without OneWrite.
func eachMode(t *testing.T, test func(t *testing.T, mode func(*commit.Config))) {
	for name, on := range map[string]bool{"default": false, "one-write": true} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			test(t, func(cfg *commit.Config) { cfg.OneWrite = on })
		})
	}
}

// lone returns the Config of a node with no peers and no logs.
func lone(t *testing.T, r commit.Resource) commit.Config {
	return commit.Config{
		Name: "a", Dir: t.TempDir(), Listen: "127.0.0.1:0", Secret: []byte(fmt.Sprint("a secret of ", t.Name(), os.Getpid())),
		Resources: map[string]commit.Resource{"ledger": r}, Logger: hclog.NewNullLogger(),
	}
}

func open(t *testing.T, cfg commit.Config) *commit.Node {
	t.Helper()
	node, err := commit.Open(cfg)
	must(t, err)
	t.Cleanup(func() { _ = node.Close() })
	return node
}

type logBuffer struct {
	mu   sync.Mutex
	text strings.Builder
}

func (l *logBuffer) Write(p []byte) (int, error) {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.text.Write(p)
}

func (l *logBuffer) String() string {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.text.String()
}

func (l *logBuffer) count(words string) int { return strings.Count(l.String(), words) }

// slow skips a test that takes seconds, under -short.
func slow(t *testing.T) {
	t.Helper()
	if testing.Short() {
		t.Skip("it takes seconds")
	}
}
