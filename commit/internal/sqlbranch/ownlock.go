package sqlbranch

import (
	"context"
	"fmt"
	"slices"
	"time"

	"github.com/nbac/nbac/commit/internal/ambient"
)

// ownLockLook is how often a statement that has not returned is looked into.
const ownLockLook = 250 * time.Millisecond

// watchForOwnLock dooms a part whose statement waits for a lock that the same
// transaction holds in another session, as when two services share a database.
// That lock is freed only by the transaction's end, so every try would time out.
// It returns how to stop watching. Most transactions have no such other session,
// and then it costs nothing.
func (r *Resource[T]) watchForOwnLock(part *ambient.Part, s *session[T], own Mark) (stop func()) {
	neighbours := part.Neighbours(s.site.Resource)
	if len(neighbours) == 0 {
		return func() {}
	}
	ctx, stop := context.WithCancel(s.ctx)
	go func() {
		look := time.NewTicker(ownLockLook)
		defer look.Stop()
		for {
			select {
			case <-ctx.Done():
				return
			case <-look.C:
			}
			if s.underWay.Load() == 0 {
				continue
			}
			doom := r.findOwnLock(ctx, part, own, neighbours)
			if doom != nil {
				r.end(s, part.Fail(doom))
				return
			}
		}
	}()
	return stop
}

// findOwnLock returns a doom if the server says that a neighbour blocks a session.
// If it cannot say, the part is told, so that repeated lock timeouts count instead.
func (r *Resource[T]) findOwnLock(ctx context.Context, part *ambient.Part, own Mark, neighbours []ambient.Neighbour) *ambient.Doom {
	ctx, cancel := context.WithTimeout(ctx, identityWait)
	defer cancel()
	blockers, _ := r.db.Blockers(ctx, own) // An error tells as little as an empty list.
	suspect := ""
	for _, neighbour := range neighbours {
		theirs, _ := parseMark(neighbour.Session)
		if len(blockers) == 0 || theirs.Number == 0 {
			suspect = neighbour.Node
		} else if slices.Contains(blockers, theirs.Number) {
			return ambient.Permanent(fmt.Errorf("a statement waits for a lock that this same transaction holds at node %q: %s", neighbour.Node, ambient.OwnLockAdvice))
		}
	}
	part.WaitedBeside(suspect)
	return nil
}
