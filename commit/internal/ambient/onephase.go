package ambient

import (
	"context"
	"errors"
	"sync"

	"github.com/nbac/nbac/internal/protocol"
)

// SoleCommitter is a SQL resource, as the only one of a transaction.
type SoleCommitter interface {
	// Is reports whether a value is the resource itself. One that wraps it may count
	// on the calls of two-phase commit, and so has to get them.
	Is(resource any) bool

	// CommitAlone takes the place of Prepare and Commit, for a branch that is made of
	// receipts. After an error that does not match ErrAnswerLost, nothing has been
	// or will be committed.
	CommitAlone(ctx context.Context, tx protocol.ID, receipts []byte) error
}

// ErrAnswerLost is matched by an error that leaves open whether a COMMIT took effect.
var ErrAnswerLost = errors.New("the database has not said what became of its COMMIT")

// SoleCommitters holds those of a node, by their names.
type SoleCommitters struct{ byName sync.Map }

// Add replaces any of that name. It returns how to remove c again.
func (s *SoleCommitters) Add(name string, c SoleCommitter) (remove func()) {
	s.byName.Store(name, c)
	return func() { s.byName.CompareAndDelete(name, c) }
}

// Find returns nil if there is none of that name.
func (s *SoleCommitters) Find(name string) SoleCommitter {
	found, _ := s.byName.Load(name)
	c, _ := found.(SoleCommitter)
	return c
}

// Settle ends the hooks of a transaction that has ended in one phase. If its
// outcome is unknown, none of them runs.
func (t *HookTable) Settle(tx string, outcome protocol.Outcome) {
	t.end(tx, outcome, func(set *hookSet) bool { return set.voted || outcome == protocol.Aborted })
}
