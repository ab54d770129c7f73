package replicas

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"slices"
	"strings"
	"sync"

	"github.com/nbac/nbac/commit"
	"github.com/nbac/nbac/internal/testkit/proctest"
)

// transfer is a client's record of one order.
type transfer struct {
	order
	number  int
	origin  *member
	tellers []*member // of its legs

	begun, ended chan struct{}
	id           commit.ID      // set before begun is closed; zero if the origin gave none
	told         commit.Outcome // set before ended is closed; Pending if it gave none
	why          string

	must commit.Outcome // what a test knows that it has to come to, if anything
}

func (x *transfer) String() string {
	return fmt.Sprintf("transfer %d (%v at %s, interactive: %v, held at %q, told %v %q)",
		x.number, x.id, x.origin.name, x.Interactive, x.Hold.At, x.told, x.why)
}

// journal is every transfer that was ordered.
type journal struct {
	mu        sync.Mutex
	transfers []*transfer
}

// newTransfer moves money from the first teller's book to those of the others,
// in one account of each.
func (j *journal) newTransfer(origin *member, o order, tellers ...*member) *transfer {
	j.mu.Lock()
	defer j.mu.Unlock()
	x := &transfer{order: o, number: len(j.transfers), origin: origin, tellers: tellers, told: commit.Pending}
	x.begun, x.ended = make(chan struct{}), make(chan struct{})
	for i, m := range tellers {
		p := posting{x.number, o.Account, 1 + x.number%97, o.Hold}
		if i == 0 {
			p.Amount *= 1 - len(tellers)
		}
		x.Legs = append(x.Legs, leg{p, m.name, m.http, m.book.resource})
	}
	j.transfers = append(j.transfers, x)
	return x
}

// send gives a transfer to its origin, and returns when that has answered or died.
func (c *cluster) send(x *transfer) {
	begun := sync.OnceFunc(func() { close(x.begun) })
	defer close(x.ended)
	defer begun()
	body, _ := json.Marshal(x.order)
	resp, err := c.client.Post("http://"+x.origin.http+"/transfer", "application/json", bytes.NewReader(body))
	if err != nil {
		x.why = err.Error()
		return
	}
	defer resp.Body.Close() //nolint:errcheck // it has only been read
	var r reply
	for d := json.NewDecoder(resp.Body); d.Decode(&r) == nil; begun() {
		x.told, x.why = r.Outcome, r.Error
		if x.id != r.ID {
			x.id = r.ID
		}
	}
}

// commitOne tries a transfer until it commits.
func (c *cluster) commitOne(origin *member, o order, tellers ...*member) (x *transfer) {
	c.t.Helper()
	proctest.Eventually(c.t, func() error {
		x = c.newTransfer(origin, o, tellers...)
		c.send(x)
		if x.told != commit.Committed {
			return errors.New(x.String())
		}
		return nil
	})
	return x
}

// held reports whether a transfer has reached its step at every teller that holds it.
func (x *transfer) held() bool {
	if !closed(x.begun) {
		return false
	}
	holders := x.tellers
	if x.Hold.At == enlisting || x.Hold.At == working && x.Interactive {
		holders = []*member{x.origin}
	}
	return !slices.ContainsFunc(holders, func(m *member) bool { return !strings.Contains(m.Output(), heldLine(x.id.String())) })
}

func closed(c <-chan struct{}) bool {
	select {
	case <-c:
		return true
	default:
		return false
	}
}

// heldAt returns an order of either kind for each of some steps.
func heldAt(steps ...step) (orders []order) {
	for _, s := range steps {
		orders = append(orders, order{Hold: hold{At: s}}, order{Hold: hold{At: s}, Interactive: true})
	}
	return orders
}

// strand has each origin begin each order, on an account of its own, and
// returns once all are held.
func (c *cluster) strand(orders []order, origins []*member, tellers ...*member) []*transfer {
	c.t.Helper()
	all := make([]*transfer, len(orders)*len(origins))
	defer c.explain()
	proctest.Eventually(c.t, func() (err error) {
		for i, x := range all {
			if x != nil && x.held() {
				continue
			}
			err = fmt.Errorf("the transfer on account %d has not reached the step %q", i, orders[i%len(orders)].Hold.At)
			if x != nil && closed(x.ended) {
				err = fmt.Errorf("%w: %v", err, x)
			}
			if x == nil || closed(x.ended) { // on a loaded machine, a wrong suspicion can abort one
				o := orders[i%len(orders)]
				o.Account, o.Deadline = i, c.deadline
				all[i] = c.newTransfer(origins[i/len(orders)], o, tellers...)
				go c.send(all[i])
			}
		}
		return err
	})
	for _, x := range all {
		if x.Hold.At == decided || x.Hold.At == applied {
			x.must = commit.Committed
		}
	}
	return all
}

// doom notes that some members are lost. A transfer that one of them had yet to
// vote for can only abort.
func doom(transfers []*transfer, lost []*member) {
	for _, x := range transfers {
		bereft := slices.ContainsFunc(x.tellers, func(m *member) bool { return slices.Contains(lost, m) })
		if bereft && slices.Index(steps, x.Hold.At) < slices.Index(steps, voting) {
			x.must = commit.Aborted
		}
	}
}

// release lets go of what some tellers hold, if they run.
func (c *cluster) release(tellers ...*member) {
	c.t.Helper()
	for _, m := range tellers {
		if m.Running() {
			resp, err := c.client.Post("http://"+m.http+"/release", "", nil)
			c.must(err)
			c.must(resp.Body.Close())
		}
	}
}
