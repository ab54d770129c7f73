// Package puppet brings transactions into the states that an operator has to
// see, with a resource that holds nothing and does as a test says.
package puppet

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/nbac/nbac/commit"
	"github.com/nbac/nbac/internal/testkit/proctest"
)

// Step is what a Resource does in a call. A nil Step succeeds.
type Step func(context.Context) error

// Resource is a commit.Resource.
type Resource struct{ OnPrepare, OnCommit Step }

// Fail always fails with a text.
func Fail(text string) Step { return func(context.Context) error { return errors.New(text) } }

// Until succeeds once gate is closed, which a nil gate never is.
func Until(gate <-chan struct{}) Step {
	return func(ctx context.Context) error {
		select {
		case <-gate:
			return nil
		case <-ctx.Done():
			return ctx.Err()
		}
	}
}

// Cast gives the resources of each node. One that it leaves out is a witness.
type Cast map[string]map[string]commit.Resource

// Open fits integration.Options.Resources.
func (c Cast) Open(node, _ string) (map[string]commit.Resource, error) { return c[node], nil }

func (s Step) run(ctx context.Context) error {
	if s == nil {
		return nil
	}
	return s(ctx)
}

// Prepare runs OnPrepare.
func (r Resource) Prepare(ctx context.Context, _ commit.Branch) error { return r.OnPrepare.run(ctx) }

// Commit runs OnCommit.
func (r Resource) Commit(ctx context.Context, _ commit.Branch) error { return r.OnCommit.run(ctx) }

// Abort succeeds.
func (Resource) Abort(context.Context, commit.Branch) error { return nil }

// Recover succeeds.
func (Resource) Recover(context.Context, []commit.Branch) error { return nil }

// Payload is in every branch that Begin adds, for tests to look for where it must not be.
const Payload = "card 4111-1111-1111-1111"

// Begin starts a transaction with a branch at each "node/resource". Its vote
// deadline is beyond any test.
func Begin(ctx context.Context, origin *commit.Node, branches ...string) *commit.Tx {
	tx := origin.Begin(ctx, commit.WithVoteTimeout(time.Hour))
	for _, b := range branches {
		node, resource, _ := strings.Cut(b, "/")
		tx.Add(node, resource, []byte(Payload))
	}
	return tx
}

// Launch begins and submits a transaction, and returns once it has the Yes of
// each of voters at its origin. It leaves the transaction to its fate.
func Launch(t testing.TB, origin *commit.Node, voters []string, branches ...string) commit.ID {
	t.Helper()
	tx := Begin(t.Context(), origin, branches...)
	go func() { _ = tx.Decide(t.Context()) }()
	AwaitYes(t, origin, tx.ID(), voters...)
	return tx.ID()
}

// AwaitYes waits until a node holds a transaction open, with the Yes of each of voters.
func AwaitYes(t testing.TB, n *commit.Node, id commit.ID, voters ...string) {
	t.Helper()
	proctest.Eventually(t, func() error {
		open := n.Status().Transactions
		i := slices.IndexFunc(open, func(tx commit.TxStatus) bool { return tx.ID == id })
		if i < 0 {
			return fmt.Errorf("node %q does not hold %v", n.Name(), id)
		}
		for _, m := range open[i].Members {
			if slices.Contains(voters, m.Name) && !m.VotedYes {
				return fmt.Errorf("node %q lacks the Yes of %q", n.Name(), m.Name)
			}
		}
		return nil
	})
}
