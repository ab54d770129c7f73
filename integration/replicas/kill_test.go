package replicas

import (
	"flag"
	"slices"
	"testing"

	"github.com/nbac/nbac/internal/testkit/proctest"
	"github.com/nbac/nbac/internal/testkit/sqltest"
)

var wide = flag.Bool("wide", false, "kill every set of members, and not only a few")

// Each round holds a transfer at every step, of either kind and from every
// origin, and then kills one set of their members.
func TestKillAnySetAtAnyStep(t *testing.T) {
	t.Parallel()
	c := start(t, sharedServers(t)...)
	c.staff(c.books...) // the siblings
	members := c.staff(append([]*book{nil}, c.books...)...)

	// The first bit is the member with no book, and the last is a witness.
	witness := 1 << len(members)
	sets := []int{0b1, 0b10, witness - 1, 2*witness - 1}
	if *wide {
		sets = nil
		for set := 1; set < 2*witness; set++ {
			sets = append(sets, set)
		}
	}
	for round, set := range sets {
		var victims []*member
		for i, m := range append(slices.Clip(members), c.witnesses[round%len(c.witnesses)]) {
			if set>>i&1 == 1 {
				victims = append(victims, m)
			}
		}
		stranded := c.strand(heldAt(steps...), members, members[1:]...)
		kill(victims...)
		doom(stranded, victims)
		c.release(members...)
		c.awaitFree(c.books...)
		c.awaitForgotten(c.living()...)
		for _, m := range victims {
			if i := slices.Index(members, m); i >= 0 {
				members[i] = c.launch(m.book)
			} else {
				m.Restart()
			}
		}
		c.awaitWhole()
	}
	c.audit()
}

// What waits for a replica holds up nothing else.
func TestNoReplicaLeft(t *testing.T) {
	t.Parallel()
	c := start(t, sharedServers(t)...)
	members := c.staff(append([]*book{nil}, c.books...)...)
	front, tellers := members[0], members[1:]
	stranded := c.strand(heldAt(steps...), members[:2], tellers...)
	kill(tellers...)
	doom(stranded, tellers)
	c.release(front)

	c.drain(front, c.witnesses[0])
	c.wipe(c.witnesses[0])
	c.witnesses[0].Restart()
	c.awaitGreen(c.witnesses...)

	for _, b := range c.books {
		c.expectPrepared(b)
		c.launch(b)
		c.awaitFree(b)
	}
	c.audit()
}

func TestEverythingKilledAtOnce(t *testing.T) {
	t.Parallel()
	c := start(t, sharedServers(t)...)
	tellers := c.staff(c.books...)
	for _, m := range tellers {
		c.commitOne(m, order{}, tellers...) // From now on its branches are prepared at once.
	}
	stranded := c.strand(heldAt(append(steps, unheard)...), tellers, tellers...)
	kill(c.living()...)
	doom(stranded, tellers)

	// One replica starts with nobody to ask, and a bare majority has to do.
	c.expectPrepared(c.books...)
	c.launch(c.books[0])
	c.witnesses[1].Restart()
	c.witnesses[2].Restart()
	for _, b := range c.books[1:] {
		c.launch(b)
	}
	c.awaitFree(c.books...)
	c.witnesses[0].Restart()
	c.audit()
}

// The statement is held in the network until its transaction has been aborted,
// adopted and forgotten.
func TestPrepareLandsAfterItsSenderHasDied(t *testing.T) {
	t.Parallel()
	c := start(t, sharedServers(t)...)
	c.meek = true
	siblings := c.staff(c.books...)
	var traps []*sqltest.Trap
	var tellers []*member
	for _, b := range c.books {
		direct, proxy := b.DSN, sqltest.NewProxy(t, b.Database)
		b.DSN = proxy.DSN
		tellers, b.DSN = append(tellers, c.launch(b)), direct
		c.awaitWhole()
		traps = append(traps, proxy.Trap("PREPARE "))
	}
	x := c.newTransfer(tellers[0], order{Deadline: c.deadline}, tellers...)
	go c.send(x)
	for _, trap := range traps {
		trap.Await()
	}
	kill(tellers...)
	c.awaitForgotten(c.living()...)
	for i, trap := range traps {
		trap.Deliver()
		proctest.Eventually(t, func() error { return c.adopted(siblings[i]) })
		trap.Close()
	}
	if c.audit()[x.number] {
		t.Errorf("%v has committed with no vote", x)
	}
}
