package replicas

import (
	"errors"
	"fmt"
	"slices"
	"strings"
	"sync"
	"testing"

	"github.com/nbac/nbac/commit"
	"github.com/nbac/nbac/internal/testkit/proctest"
	"github.com/nbac/nbac/internal/testkit/sqltest"
)

func (c *cluster) awaitFree(books ...*book) {
	c.t.Helper()
	defer c.explain()
	proctest.Eventually(c.t, func() error { return c.free(books...) })
}

func (c *cluster) expectPrepared(books ...*book) {
	c.t.Helper()
	for _, b := range books {
		if len(c.prepared(b)) == 0 || b.unlocked() == nil {
			c.t.Fatalf("%s shows no prepared branch, or no lock", b.resource)
		}
	}
}

// audit waits for the cluster to come to rest, and judges the run. It returns
// the numbers of the transfers that the books show.
func (c *cluster) audit() (committed map[int]bool) {
	c.t.Helper()
	for _, x := range c.transfers {
		<-x.ended
	}
	c.awaitFree(c.books...)
	c.awaitTidy()
	c.awaitGreen(c.witnesses[0])
	c.must(c.free(c.books...))
	committed, faults := c.checkBooks()
	faults = append(faults, c.checkOutcomes(committed)...)
	if len(faults) > 0 {
		c.t.Fatalf("the audit has %d findings:\n%v", len(faults), errors.Join(faults[:min(len(faults), 20)]...))
	}
	return committed
}

// checkBooks requires each transfer to be in all of its books or in none, as
// its client was told, and the balances to follow from the entries.
func (c *cluster) checkBooks() (committed map[int]bool, faults []error) {
	c.t.Helper()
	read := func(b *book, query string) map[int]int {
		all, err := pairs(b.DB, query)
		c.must(err)
		return all
	}
	entries, total := make(map[*book]map[int]int), 0
	for _, b := range c.books {
		entries[b] = read(b, "SELECT transfer, amount FROM entries")
		sums := read(b, "SELECT account, SUM(amount) FROM entries GROUP BY account")
		for account, balance := range read(b, "SELECT id, balance FROM accounts") {
			total += balance
			if balance != sums[account] {
				faults = append(faults, fmt.Errorf("account %d of %s has %d, and entries for %d", account, b.resource, balance, sums[account]))
			}
		}
	}
	if total != 0 {
		faults = append(faults, fmt.Errorf("money is not conserved: the balances come to %d", total))
	}
	committed = make(map[int]bool)
	for _, x := range c.transfers {
		found := 0
		for i, m := range x.tellers {
			if entries[m.book][x.number] == x.Legs[i].Amount {
				found++
			}
		}
		if found > 0 {
			committed[x.number] = true
		}
		said := []commit.Outcome{x.told, x.must}
		switch {
		case found > 0 && found < len(x.Legs):
			faults = append(faults, fmt.Errorf("%v is split: it is in %d of %d books", x, found, len(x.Legs)))
		case found == 0 && slices.Contains(said, commit.Committed):
			faults = append(faults, fmt.Errorf("%v is lost", x))
		case found > 0 && slices.Contains(said, commit.Aborted):
			faults = append(faults, fmt.Errorf("%v is applied, though aborted", x))
		}
	}
	return committed, faults
}

// checkOutcomes asks about every transfer, at the members in turn.
func (c *cluster) checkOutcomes(committed map[int]bool) []error {
	living := c.living()
	found := make([][]error, len(living))
	var asking sync.WaitGroup
	for i, m := range living {
		asking.Go(func() {
			for n := i; n < len(c.transfers); n += len(living) {
				if err := c.checkOutcome(m, c.transfers[n], committed[n]); err != nil {
					found[i] = append(found[i], err)
				}
			}
		})
	}
	asking.Wait()
	return slices.Concat(found...)
}

// checkOutcome allows Unknown only for a transfer that its origin may have
// taken to its grave: nothing can have been prepared for that.
func (c *cluster) checkOutcome(m *member, x *transfer, committed bool) error {
	if x.id == (commit.ID{}) {
		return nil
	}
	allowed := []commit.Outcome{commit.Aborted, commit.Unknown}
	if committed {
		allowed = []commit.Outcome{commit.Committed}
	} else if x.Hold.lasting() && slices.Index(steps, x.Hold.At) >= slices.Index(steps, prepared) && x.held() {
		allowed = allowed[:1]
	}
	r, err := get[reply](c, m, "txns/"+x.id.String()+"/outcome")
	if err != nil || !slices.Contains(allowed, r.Outcome) {
		return errors.Join(fmt.Errorf("%v is %v in the books, but %v at %s", x, allowed[0], r.Outcome, m.name), err)
	}
	return nil
}

func TestAuditFindsWhatIsPlanted(t *testing.T) {
	t.Parallel()
	c := start(t, sharedServers(t)[:2]...)
	tellers := c.staff(c.books...)
	var all []*transfer
	for range 3 {
		all = append(all, c.commitOne(tellers[0], order{Wait: true}, tellers...))
	}
	split, lost, disowned := all[0], all[1], all[2]
	c.audit()

	c.strand(heldAt(prepared)[:1], tellers[:1], tellers...)
	c.expectPrepared(c.books...)
	c.release(tellers...)
	c.audit()

	erase := func(b *book, x *transfer) {
		sqltest.Exec(t, b.DB, fmt.Sprint("DELETE FROM entries WHERE transfer = ", x.number))
	}
	erase(c.books[0], split)
	erase(c.books[0], lost)
	erase(c.books[1], lost)
	sqltest.Exec(t, c.books[0].DB, "UPDATE accounts SET balance = 1 WHERE id = 9")
	disowned.told = commit.Aborted
	committed, faults := c.checkBooks()
	text := errors.Join(append(faults, c.checkOutcomes(committed)...)...).Error()
	for _, want := range []string{"is split", "is lost", "though aborted", "account 9", "not conserved", "aborted in the books, but committed"} {
		if !strings.Contains(text, want) {
			t.Errorf("no finding has %q:\n%s", want, text)
		}
	}
}
