package replicas

import (
	"testing"

	"github.com/nbac/nbac/commit"
)

func TestWaitAndOutcomeOutliveEveryReplica(t *testing.T) {
	t.Parallel()
	c := start(t, sharedServers(t)...)
	members := c.staff(append([]*book{nil}, c.books...)...)
	front, tellers := members[0], members[1:]
	for _, origin := range members {
		c.commitOne(origin, order{Wait: true}, tellers...)
		c.commitOne(origin, order{Wait: true, Interactive: true}, tellers...)
	}
	stranded := c.strand(append([]order{{Hold: hold{At: decided}, Wait: true}}, heldAt(prepared, decided)...), members[:1], tellers...)
	waiting := stranded[0]
	kill(tellers...)
	doom(stranded, tellers)

	for _, b := range c.books {
		if closed(waiting.ended) {
			t.Fatalf("Wait has returned with no replica of %s: %v", b.resource, waiting)
		}
		c.launch(b)
		if b != c.books[len(c.books)-1] {
			c.awaitFree(b)
		}
	}
	<-waiting.ended
	for _, b := range c.books {
		entries, err := pairs(b.DB, "SELECT transfer, amount FROM entries")
		c.must(err)
		if entries[waiting.number] == 0 || waiting.told != commit.Committed {
			t.Errorf("Wait has returned, and %s has %d for %v", b.resource, entries[waiting.number], waiting)
		}
	}

	// Nobody is left who was there: the witnesses get new logs too.
	kill(front)
	for _, w := range c.witnesses {
		c.drain(w)
		c.wipe(w)
		w.Restart()
		c.awaitWhole()
	}
	committed := c.audit()
	for _, m := range c.living() {
		for _, x := range c.transfers {
			c.must(c.checkOutcome(m, x, committed[x.number]))
		}
	}
}

// Each pair of databases shares a server, where one can see the other's branches.
func TestTwoDatabasesUnderOneName(t *testing.T) {
	t.Parallel()
	servers := sharedServers(t)
	c := start(t, append(servers, servers...)...)
	right, wrong := c.books[:len(servers)], c.books[len(servers):]
	c.staff(wrong...)
	tellers := c.staff(right...)
	stranded := c.strand(heldAt(steps...), tellers[:1], tellers...)
	kill(tellers...)
	doom(stranded, tellers)
	c.awaitForgotten(c.living()...) // on the word of the wrong ones
	c.expectPrepared(right...)

	kill(c.living()...)
	for _, w := range c.witnesses {
		w.Restart()
	}
	c.staff(c.books...)
	c.audit()
}
