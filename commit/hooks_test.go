package commit_test

import (
	"context"
	"fmt"
	"slices"
	"sync"
	"testing"
	"time"

	"github.com/nbac/nbac/commit"
)

// spy is an Observer and a Tracer. It panics at the event that fault names.
type spy struct {
	fault   string
	carrier []byte

	mu     sync.Mutex
	events []string
	synced int
}

type carried struct{}

func (s *spy) note(event string, details ...any) {
	if event == s.fault {
		panic("a faulty hook")
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	s.events = append(s.events, fmt.Sprint(event, details))
}

func (s *spy) Decided(o commit.Outcome, c commit.Cause, _ time.Duration) { s.note("Decided", o, c) }

func (s *spy) Synced(records int, _ time.Duration) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.synced += records
}

func (s *spy) Submit(context.Context, commit.ID) ([]byte, func(error)) {
	s.note("Submit")
	return s.carrier, func(err error) { s.note("Submitted", err) }
}

func (s *spy) Call(ctx context.Context, carrier []byte, method, resource string, _ commit.Branch) (context.Context, func(error)) {
	return context.WithValue(ctx, carried{}, string(carrier)), func(err error) { s.note(method, resource, string(carrier), err) }
}

func (s *spy) attach(cfg *commit.Config) { cfg.Observer, cfg.Tracer = s, s }

func TestHooksSeeEachEventOnce(t *testing.T) {
	t.Parallel()
	s := &spy{carrier: []byte("trace")}
	c := start(t, "abw", s.attach)
	c.sites["b"].on("Prepare", func(ctx context.Context, _ commit.Branch) error {
		return unless(ctx.Value(carried{}) == "trace", "the Tracer's context was not used")
	})
	c.commit("a", "b")
	must(t, c.begin("a", "").Abort())
	c.awaitForgotten("abw")
	c.Crash(c.names...)
	want := []string{
		"Commit[ledger trace <nil>]", "Decided[aborted cancelled]", "Decided[committed none]",
		"Prepare[ledger trace <nil>]", "Submit[]", "Submitted[<nil>]",
	}
	slices.Sort(s.events)
	if !slices.Equal(s.events, want) || s.synced == 0 {
		t.Errorf("got %q and %d records synced", s.events, s.synced)
	}
}

func TestOversizedCarrierIsLeftBehind(t *testing.T) {
	t.Parallel()
	s := &spy{carrier: make([]byte, 4<<10+1)}
	c := start(t, "abw", s.attach)
	c.commit("a", "b")
	c.Crash(c.names...)
	if !slices.Contains(s.events, "Prepare[ledger  <nil>]") {
		t.Errorf("got %.200q", s.events)
	}
}

func TestPanicInObserverStopsTheNodeNotTheHost(t *testing.T) {
	t.Parallel()
	c := start(t, "a", (&spy{fault: "Decided"}).attach)
	node := c.Node("a")
	err := c.begin("a", "a").Commit(bounded(t))
	expectError(t, node.Err(), "a faulty hook")
	expectDoubt(t, err, node.Err())
	c.Crash("a")
}

// The panic is on the caller's goroutine, where a server may well recover from it.
func TestPanicInSubmitLeavesNothingOpen(t *testing.T) {
	t.Parallel()
	c := start(t, "a", (&spy{fault: "Submit"}).attach)
	tx := c.begin("a", "a")
	func() {
		defer func() { _ = recover() }()
		_ = tx.Commit(bounded(t))
	}()
	must(t, tx.Abort())
	c.awaitForgotten("a")
	if c.Node("a").Tracked() > 0 {
		t.Error("the Tx has leaked")
	}
}
