package commit_test

import (
	"context"
	"errors"
	"log/slog"
	"strings"
	"sync/atomic"
	"testing"

	"github.com/nbac/nbac/commit"
)

type passingError struct{ error }

func (passingError) Temporary() bool { return true }

// adding is a function for Run that adds a branch at each letter of participants.
func adding(participants string, ids *[]commit.ID) func(context.Context, *commit.Tx) error {
	return func(_ context.Context, tx *commit.Tx) error {
		*ids = append(*ids, tx.ID())
		for _, p := range participants {
			tx.Add(string(p), "ledger", []byte(tx.ID().String()))
		}
		return nil
	}
}

func TestRunTriesAgainWithinBounds(t *testing.T) {
	t.Parallel()
	l := newLedger(t)
	node := open(t, lone(t, l))
	var failures atomic.Int32
	l.on("Prepare", func(context.Context, commit.Branch) error {
		if failures.Add(-1) >= 0 {
			return passingError{errors.New("busy")}
		}
		return nil
	})

	var ids []commit.ID
	failures.Store(3)
	must(t, node.Run(bounded(t), adding("a", &ids)))
	for i, id := range ids {
		must(t, unless(len(ids) == 4 && (l.of(id).applied == 1) == (i == 3), "try %d of %d was applied %d times", i, len(ids), l.of(id).applied))
	}

	ids = nil
	failures.Store(1000)
	expectAbort(t, node.Run(bounded(t), adding("a", &ids), commit.WithTries(3)), commit.CauseUnavailable, "busy")
	must(t, unless(len(ids) == 3, "there were %d tries", len(ids)))

	err := node.Run(briefly(t), adding("a", &ids), commit.WithTries(1000))
	must(t, unless(errors.Is(err, context.DeadlineExceeded), "got %v", err))
	expectAbort(t, node.Run(bounded(t), adding("a", &ids), commit.WithTries(0)), commit.CauseInvalid, "WithTries")
}

func TestRunRepeatsNothingElse(t *testing.T) {
	t.Parallel()
	node := open(t, lone(t, newLedger(t)))
	tries := 0
	run := func(f func(*commit.Tx) error) error {
		tries = 0
		return node.Run(bounded(t), func(_ context.Context, tx *commit.Tx) error { tries++; return f(tx) })
	}
	expectAbort(t, run(func(tx *commit.Tx) error { tx.Add("a", "ledger", []byte("no")); return nil }), commit.CauseRefused)
	must(t, unless(tries == 1, "a refusal was tried %d times", tries))

	// It may be a third party's, which did its work.
	expectError(t, run(func(*commit.Tx) error { return passingError{errors.New("timeout")} }), "timeout")
	must(t, unless(tries == 1, "the function's own error was tried %d times", tries))

	expectAbort(t, run(func(tx *commit.Tx) error { return tx.Abort() }), commit.CauseCancelled, "its caller aborted it")
	expectAbort(t, run(func(tx *commit.Tx) error { tx.AddReceipt(commit.Receipt{}); return nil }), commit.CauseCancelled, "another transaction")

	must(t, node.Close())
	expectAbort(t, run(func(*commit.Tx) error { return nil }), commit.CauseUnavailable)
	must(t, unless(tries == 0, "a closed node called the function"))
}

func TestRunWaitsOutDoubt(t *testing.T) {
	t.Parallel()
	c := start(t, "abw", func(cfg *commit.Config) { cfg.Profile = commit.WAN })
	c.commit("a", "ab")
	reached, release := c.sites["b"].hold("Prepare")
	ctx, cancel := context.WithCancel(bounded(t))
	var ids []commit.ID
	result := make(chan error)
	go func() { result <- c.Node("a").Run(ctx, adding("ab", &ids)) }()
	receive(t, reached)
	cancel()
	expectDoubt(t, receive(t, result), context.Canceled)

	var lent *commit.Tx
	go func() {
		result <- c.Node("a").Run(bounded(t), func(ctx context.Context, tx *commit.Tx) error { lent = tx; return adding("ab", &ids)(ctx, tx) })
	}()
	receive(t, reached)
	release()
	must(t, receive(t, result))
	must(t, lent.Wait(bounded(t)))
	must(t, unless(errors.Is(lent.Abort(), commit.ErrCommitted) && len(ids) == 2, "the tries were %v", ids))
	c.awaitUnlocked("ab")
	for _, id := range ids {
		c.expectApplied(id, "ab", 1)
	}
}

// A transport needs only Carry and Join. This one is a function call.
func TestOtherTransportsCanCarry(t *testing.T) {
	t.Parallel()
	c := start(t, "abw")
	var ids []commit.ID
	var serve func(ticket string, depth int) string
	call := func(ctx context.Context, depth int) error {
		call, err := commit.Carry(ctx, "b")
		if err != nil {
			return err
		}
		ack := serve(call.Ticket(), depth)
		return errors.Join(call.Answered(ack, "an answer"), call.Answered(ack, "the same again"))
	}
	serve = func(ticket string, depth int) string {
		ctx, visit, err := c.Node("b").Join(t.Context(), ticket, "call", "")
		must(t, err)
		if depth > 0 {
			return visit.End(call(ctx, depth-1))
		}
		return visit.End(c.Node("b").Run(ctx, adding("b", &ids)))
	}
	must(t, c.Node("a").Run(bounded(t), func(ctx context.Context, _ *commit.Tx) error { return call(ctx, 3) }))
	c.expectApplied(ids[len(ids)-1], "b", 1)

	expectError(t, c.Node("a").Run(bounded(t), func(ctx context.Context, _ *commit.Tx) error { return call(ctx, 1000) }), "64 deep")
	expectError(t, c.Node("a").Run(bounded(t), func(ctx context.Context, _ *commit.Tx) error {
		call, err := commit.Carry(ctx, "b")
		must(t, err)
		return call.Answered(call.Ticket(), "an echo")
	}), "an echo bears no acknowledgement")
}

func TestRunAddsAnywhere(t *testing.T) {
	t.Parallel()
	c := start(t, "abw")
	var id commit.ID
	must(t, c.Node("w").Run(bounded(t), func(_ context.Context, tx *commit.Tx) error {
		id = tx.ID()
		tx.Add(commit.Anywhere, "ledger", []byte(id.String()))
		return nil
	}))
	applied := c.sites["a"].of(id).applied + c.sites["b"].of(id).applied
	must(t, unless(applied == 1, "it was applied %d times", applied))
}

func TestSlog(t *testing.T) {
	t.Parallel()
	var logs logBuffer
	cfg := lone(t, newLedger(t))
	cfg.Logger = commit.Slog(slog.New(slog.NewJSONHandler(&logs, nil)))
	tx := open(t, cfg).Begin(t.Context())
	must(t, tx.Commit(bounded(t)))
	tx.Add("a", "ledger", nil)
	cfg.Logger.Debug("below the handler's level")
	for _, want := range []string{`"level":"WARN","msg":"work that was added after`, `"logger":"nbac"`, `"node":"a"`, `"tx":"` + tx.ID().String()} {
		must(t, unless(strings.Contains(logs.String(), want) && logs.count("below") == 0, "want %s in %s", want, &logs))
	}
}
