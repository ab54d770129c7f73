package commit

import (
	"context"
	"fmt"
	"slices"

	"github.com/nbac/nbac/internal/protocol"
)

// Outcome is what the cluster knows of a transaction.
type Outcome uint8

// The outcomes.
const (
	// Unknown means that no member knows the ID: it was never sent, or its
	// retention has passed. It does not mean Aborted, or that a retry is safe.
	Unknown   Outcome = Outcome(protocol.Unknown)
	Pending   Outcome = Outcome(protocol.Pending) // not decided yet
	Committed Outcome = Outcome(protocol.Committed)
	Aborted   Outcome = Outcome(protocol.Aborted)
)

// String returns the outcome's name in lower case.
func (o Outcome) String() string {
	switch o {
	case Pending:
		return "pending"
	case Committed:
		return "committed"
	case Aborted:
		return "aborted"
	}
	return "unknown"
}

// MarshalText returns what String does.
func (o Outcome) MarshalText() ([]byte, error) { return []byte(o.String()), nil }

// UnmarshalText reads what MarshalText returns.
func (o *Outcome) UnmarshalText(text []byte) error {
	for known := Unknown; known <= Aborted; known++ {
		if known.String() == string(text) {
			*o = known
			return nil
		}
	}
	return fmt.Errorf("commit: %.64q is not an outcome", text)
}

// Outcome says what became of a transaction, asking the other members if this
// one does not know. It returns an error, with Unknown, if none that answered
// knows and some could not be reached.
func (n *Node) Outcome(ctx context.Context, id ID) (Outcome, error) {
	var known protocol.Outcome
	n.loop.step(func() { known = n.loop.core.Status().Known(id.id) })
	if known.Final() {
		return Outcome(known), nil
	}
	r, err := n.loop.query(ctx, id, protocol.ForOutcome)
	switch {
	case err != nil || r.Verdict.Outcome != protocol.Unknown:
	case len(r.Unreachable) > 0:
		err = fmt.Errorf("commit: the outcome of %v is not known here, and members that might know it cannot be reached: %q", id, r.Unreachable)
	case len(r.Evidence) == 1 && (n.hasPeers() || n.cfg.Stateless):
		err = fmt.Errorf("commit: the outcome of %v is not known here, and this node has met none of its Peers", id)
	}
	return Outcome(r.Verdict.Outcome), err
}

// hasPeers reports whether Config.Peers seems to name another node.
func (n *Node) hasPeers() bool {
	return slices.ContainsFunc(n.loop.mesh.Seeds(), func(addr string) bool {
		return addr != n.cfg.Listen && addr != n.cfg.Advertise && addr != n.Addr()
	})
}

// maxQueries bounds the queries under way. Callers past it wait.
const maxQueries = 1024

func (l *loop) query(ctx context.Context, id ID, why protocol.Purpose) (protocol.Report, error) {
	return ask(ctx, l, l.reports, func() uint64 { return l.core.Query(id.id, why) })
}

// ask puts a question to the cluster, and waits for its answer to reach a table.
func ask[Answer protocol.Report | protocol.Search](ctx context.Context, l *loop, table map[uint64]chan<- Answer, question func() (token uint64)) (none Answer, _ error) {
	// A node that has just started has not met those who know.
	if err := l.settled(ctx); err != nil {
		return none, err
	}
	if err := l.acquire(ctx, l.queries); err != nil {
		return none, err
	}
	defer func() { <-l.queries }()
	var token uint64
	answer := make(chan Answer, 1)
	l.step(func() {
		token = question()
		table[token] = answer
	})
	select {
	case a := <-answer:
		return a, nil
	case <-l.ctx.Done():
		return none, l.err()
	case <-ctx.Done():
		l.step(func() {
			l.core.Cancel(token)
			delete(table, token)
		})
		return none, ctx.Err()
	}
}

// settled waits until every known address has been tried once.
func (l *loop) settled(ctx context.Context) error {
	if err := l.wait(ctx, l.mesh.Settled()); err != nil {
		return err
	}
	return l.err()
}

func (l *loop) hasSettled() bool {
	select {
	case <-l.mesh.Settled():
		return true
	default:
		return false
	}
}

// wait waits for c, or returns why it gave up.
func (l *loop) wait(ctx context.Context, c <-chan struct{}) error {
	select {
	case <-c:
		return nil
	case <-ctx.Done():
		return ctx.Err()
	case <-l.ctx.Done():
		return l.err()
	}
}

// acquire puts a token into a bounded channel, or returns why it gave up.
func (l *loop) acquire(ctx context.Context, tokens chan<- struct{}) error {
	select {
	case tokens <- struct{}{}:
		return nil
	default:
	}
	select {
	case tokens <- struct{}{}:
		return nil
	case <-ctx.Done():
		return ctx.Err()
	case <-l.ctx.Done():
		return l.err()
	}
}
