package replicas

import (
	"slices"
	"testing"

	"github.com/nbac/nbac/commit"
	"github.com/nbac/nbac/internal/testkit/proctest"
)

// A frozen member's connections stay open, and the servers would keep its
// unprepared work for a minute: longer than the test waits.
func TestFrozenMembersWake(t *testing.T) {
	t.Parallel()
	c := start(t, sharedServers(t)...)
	front, siblings, sleepers := c.launch(nil), c.staff(c.books...), c.staff(c.books...)
	stranded := c.strand(heldAt(steps...), []*member{front, sleepers[0], sleepers[1]}, sleepers...)
	for _, m := range sleepers {
		m.Pause()
	}
	// One whose Enlist had not left is known to nobody else, and may commit later.
	doom(slices.DeleteFunc(slices.Clone(stranded), func(x *transfer) bool { return x.Hold.At == enlisting }), sleepers)
	c.awaitFree(c.books...)
	c.release(front)
	for _, m := range siblings {
		proctest.Eventually(t, func() error { return c.adopted(m) })
	}
	c.awaitGreen(c.witnesses[0], siblings[0])

	// Later transfers use the same rows, so a repeated Commit or Abort would show.
	for account := range stranded {
		c.commitOne(siblings[0], order{Account: account}, siblings...)
	}
	c.drain(siblings[0])
	c.awaitForgotten(c.witnesses...)

	for _, m := range sleepers {
		m.Resume()
	}
	c.release(sleepers...)
	for _, m := range sleepers {
		c.commitOne(m, order{}, sleepers...)
		c.commitOne(m, order{Interactive: true}, sleepers...)
	}
	committed := c.audit()
	for _, x := range stranded {
		if x.told == commit.Pending {
			t.Errorf("%v was left in doubt by an origin that lives; committed: %v", x, committed[x.number])
		}
	}
}

// The participants are well, and only the origin falls silent.
func TestWorkForAFrozenOriginIsEnded(t *testing.T) {
	t.Parallel()
	c := start(t, sharedServers(t)...)
	members := c.staff(append([]*book{nil}, c.books...)...)
	front, tellers := members[0], members[1:]
	x := c.strand([]order{{Interactive: true, Hold: hold{At: working}}}, members[:1], tellers...)[0]
	x.must = commit.Aborted
	front.Pause()
	c.awaitFree(c.books...)
	front.Resume()
	c.release(front)
	c.commitOne(front, order{Interactive: true}, tellers...)
	c.audit()
}
