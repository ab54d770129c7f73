package replicas

import (
	"slices"
	"testing"

	"github.com/nbac/nbac/commit"
	"github.com/nbac/nbac/internal/testkit/proctest"
)

// Released witnesses answer today's replicas, tell them of deaths, and are then upgraded one by one.
func TestWitnessesOfWireVersion2(t *testing.T) {
	t.Parallel()
	c := startWith(t, proctest.BuildAt(t, "ab2f3c9", "cmd/nbac"), sharedServers(t)...)
	siblings := c.staff(c.books...)
	for i, w := range c.witnesses {
		c.await("aware of each witness's version", func(s status) bool {
			released := slices.DeleteFunc(s.Members, func(m commit.Member) bool { return m.WireVersion != 2 })
			return len(released) == len(c.witnesses)-i
		}, siblings...)
		victims := c.staff(c.books...)
		doom(c.strand(heldAt(prepared, working), victims, victims...), victims)
		kill(victims...)
		c.awaitFree(c.books...)
		c.commitOne(siblings[0], order{}, siblings...)

		c.drain(w)
		w.Args[0] = proctest.Build(t, "cmd/nbac")
		w.Restart()
		c.awaitWhole()
	}
	c.commitOne(siblings[0], order{}, siblings...)
	c.audit()
}
