package integration_test

import (
	"context"
	"errors"
	"fmt"
	"runtime"
	"strings"
	"sync"
	"testing"

	"go.uber.org/goleak"

	"github.com/nbac/nbac/commit"
	"github.com/nbac/nbac/integration"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

// docs/testing.md quotes this test.
func TestStoreSurvivesFaults(t *testing.T) {
	t.Parallel()
	stores := make(map[string]*store)
	c := integration.Start(t, integration.Options{ // nodes a, b and c
		Resources: func(node, dir string) (_ map[string]commit.Resource, err error) {
			stores[node], err = openStore(dir)
			return map[string]commit.Resource{"store": stores[node]}, err
		},
	})

	c.Partition("c")
	tx := c.Node("a").Begin(t.Context())
	tx.Add("a", "store", []byte("x=1"))
	tx.Add("b", "store", []byte("x=1"))
	if err := tx.Decide(t.Context()); err != nil {
		t.Fatal(err)
	}
	c.Crash("a", "b")
	c.Heal()
	c.Restart("a", "b")

	if got := c.Outcome(tx.ID()); got != commit.Committed {
		t.Fatalf("the transaction is %v", got)
	}
	for _, node := range []string{"a", "b"} {
		if x, err := stores[node].get("x"); x != "1" {
			t.Errorf("x at %s is %q, %v", node, x, err)
		}
	}
}

// stores opens a store at every node, and remembers the latest of each.
type stores map[string]*store

func (s stores) open(node, dir string) (_ map[string]commit.Resource, err error) {
	s[node], err = openStore(dir)
	return map[string]commit.Resource{"store": s[node]}, err
}

func write(ctx context.Context, origin *commit.Node, payload string, nodes ...string) (commit.ID, error) {
	tx := origin.Begin(ctx)
	for _, node := range nodes {
		tx.Add(node, "store", []byte(payload))
	}
	return tx.ID(), tx.Commit(ctx)
}

func TestPartitionCutsAndHealMends(t *testing.T) {
	t.Parallel()
	c := integration.Start(t, integration.Options{Resources: stores{}.open})
	c.Partition("b")
	id, err := write(t.Context(), c.Node("a"), "x=1", "a", "b")
	if abort := new(commit.AbortError); !errors.As(err, &abort) || !abort.Temporary() {
		t.Fatalf("across a partition: %v", err)
	}
	if got := c.Outcome(id, "a", "c"); got != commit.Aborted {
		t.Fatalf("the majority says %v", got)
	}
	c.Heal()
	c.Settle()
	if _, err := write(t.Context(), c.Node("a"), "x=2", "a", "b"); err != nil {
		t.Fatalf("after healing: %v", err)
	}
}

func TestRestartKeepsAndWipeLoses(t *testing.T) {
	t.Parallel()
	s := stores{}
	c := integration.Start(t, integration.Options{Resources: s.open})
	if _, err := write(t.Context(), c.Node("a"), "x=1", "b", "c"); err != nil {
		t.Fatal(err)
	}
	b, old := c.Node("b").Status().Self, c.Node("c").Status().Self
	c.Wipe("c")
	c.Restart("b", "c")
	if x, _ := s["b"].get("x"); x != "1" || c.Node("b").Status().Self.Log != b.Log {
		t.Errorf("a restart lost data or the log: x is %q", x)
	}
	if x, _ := s["c"].get("x"); x != "" || c.Node("c").Status().Self.Log == old.Log {
		t.Errorf("a wipe kept data or the log: x is %q", x)
	}
	if _, err := write(t.Context(), c.Node("a"), "x=2", "b", "c"); err != nil {
		t.Fatal(err)
	}
}

// stalled holds up Commit until its node stops.
type stalled struct {
	*store
	reached chan<- struct{}
	open    chan<- []commit.Branch
}

func (s stalled) Commit(ctx context.Context, b commit.Branch) error {
	err := s.store.Commit(ctx, b)
	select {
	case s.reached <- struct{}{}:
		<-ctx.Done()
	default:
	}
	return err
}

func (s stalled) Recover(ctx context.Context, open []commit.Branch) error {
	s.open <- open
	return s.store.Recover(ctx, open)
}

func TestCrashHandsOpenBranchesToRecover(t *testing.T) {
	t.Parallel()
	reached, open := make(chan struct{}, 1), make(chan []commit.Branch, 2)
	c := integration.Start(t, integration.Options{
		Nodes: []string{"solo"},
		Resources: func(_, dir string) (map[string]commit.Resource, error) {
			s, err := openStore(dir)
			return map[string]commit.Resource{"store": stalled{s, reached, open}}, err
		},
	})
	<-open
	tx := c.Node("solo").Begin(t.Context())
	tx.Add("solo", "store", []byte("x=1"))
	if err := tx.Decide(t.Context()); err != nil {
		t.Fatal(err)
	}
	for len(reached) == 0 {
		runtime.Gosched()
	}
	c.Restart("solo")
	if got := <-open; len(got) != 1 || got[0].Tx != tx.ID() || string(got[0].Payload) != "x=1" {
		t.Errorf("Recover got %v", got)
	}
	c.Settle()
}

// recorder catches what would end a test.
type recorder struct {
	testing.TB
	said string
}

func (r *recorder) Fatalf(format string, args ...any) {
	r.said = fmt.Sprintf(format, args...)
	runtime.Goexit()
}

func (r *recorder) Errorf(format string, args ...any) { r.said = fmt.Sprintf(format, args...) }

// faulty stops the node that it observes.
type faulty struct{ commit.Observer }

func TestNodeThatStopsByItselfFailsTheTest(t *testing.T) {
	t.Parallel()
	r := &recorder{}
	t.Run("cluster", func(t *testing.T) {
		r.TB = t
		c := integration.Start(r, integration.Options{
			Nodes:     []string{"a"},
			Configure: func(c *commit.Config) { c.Observer = faulty{} },
		})
		_ = c.Node("a").Begin(t.Context()).Abort()
		<-c.Node("a").Done()
	})
	if !strings.Contains(r.said, `node "a" stopped`) {
		t.Errorf("the harness said %q", r.said)
	}
}

func TestMisuseIsNamed(t *testing.T) {
	t.Parallel()
	one := integration.Options{Nodes: []string{"a"}}
	for want, misuse := range map[string]func(testing.TB){
		`two nodes are named "a"`: func(t testing.TB) { integration.Start(t, integration.Options{Nodes: []string{"a", "a"}}) },
		`no node is named "z"`:    func(t testing.TB) { integration.Start(t, one).Crash("z") },
		"no node is running": func(t testing.TB) {
			c := integration.Start(t, one)
			c.Crash("a")
			c.Settle()
		},
		`resources of node "a": no disk`: func(t testing.TB) {
			integration.Start(t, integration.Options{
				Resources: func(_, _ string) (map[string]commit.Resource, error) { return nil, errors.New("no disk") },
			})
		},
		"bad Config": func(t testing.TB) {
			integration.Start(t, integration.Options{Configure: func(c *commit.Config) { c.Faults = -1 }})
		},
	} {
		r := &recorder{TB: t}
		var wg sync.WaitGroup
		wg.Go(func() { misuse(r) })
		wg.Wait()
		if !strings.Contains(r.said, want) {
			t.Errorf("got %q, want %q in it", r.said, want)
		}
	}
}
