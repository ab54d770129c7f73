package e2e

import (
	"encoding/json"
	"errors"
	"fmt"
	"math/rand/v2"
	"net"
	"net/http"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/nbac/nbac/internal/testkit/proctest"
)

const (
	clients = 9

	// maxRest leaves the nodes some of the CPU, so that they keep time.
	maxRest = 20 * time.Millisecond

	// readTimeout is short, so that clients do not all hang on a silent node.
	// A read with no answer says nothing, and is left out of the history.
	readTimeout = 150 * time.Millisecond
)

var registerKeys = func() (keys [registers]string) {
	for i := range keys {
		keys[i] = keyOn(i%len(names), fmt.Sprint("register/", i))
	}
	return keys
}()

// load is clients at work on a cluster, and their history.
type load struct {
	*cluster
	began    time.Time
	stopping atomic.Bool
	running  sync.WaitGroup
	avoided  atomic.Pointer[node] // out of rotation, as at a load balancer

	mu      sync.Mutex
	history []*operation
}

func (c *cluster) startLoad() *load {
	l := &load{cluster: c, began: time.Now()}
	for id := range clients {
		cl := &client{load: l, id: id, Rand: rand.New(rand.NewPCG(1, uint64(id)))}
		l.running.Go(func() {
			for !l.stopping.Load() {
				cl.act()
				time.Sleep(time.Duration(cl.Int64N(int64(maxRest))))
			}
		})
	}
	c.t.Cleanup(l.stop)
	return l
}

func (l *load) stop() {
	l.stopping.Store(true)
	l.running.Wait()
}

func (l *load) now() int64 { return int64(time.Since(l.began)) }

func (l *load) record(o *operation) {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.history = append(l.history, o)
}

// shards returns the names of those that o touches.
func (o *operation) shards() (touched string) {
	var in [len(names)]bool
	for _, m := range []map[int]string{o.expect, o.write} {
		for i := range m {
			in[i%len(names)] = true
		}
	}
	for i := range in {
		if in[i] {
			touched += names[i : i+1]
		}
	}
	return touched
}

// awaitCommits waits until each of some origins has begun and committed
// transactions on exactly some shards.
func (l *load) awaitCommits(count int, origins, shards string) {
	l.t.Helper()
	since := l.now()
	for origin := range strings.SplitSeq(origins, "") {
		proctest.Eventually(l.t, func() error {
			l.mu.Lock()
			defer l.mu.Unlock()
			got := 0
			for _, o := range slices.Backward(l.history) {
				if o.done < since {
					break
				}
				if o.call > since && o.result == committed && o.origin == origin && o.shards() == shards {
					got++
				}
			}
			if got < count {
				return fmt.Errorf("node %s has committed %d of %d transactions on the shards %q", origin, got, count, shards)
			}
			return nil
		})
	}
}

// awaitHealth waits until the cluster is whole, and every node commits on all shards.
func (l *load) awaitHealth() {
	l.t.Helper()
	l.awaitWhole()
	l.awaitDecided(l.nodes...)
	l.awaitCommits(3, names, names)
}

// awaitSurvival waits until the others have decided all that a node left them, and commit without it.
func (l *load) awaitSurvival(lost *node) {
	l.t.Helper()
	l.awaitDecided(l.others(lost)...)
	rest := strings.ReplaceAll(names, lost.name, "")
	l.awaitCommits(1, rest, rest)
}

type client struct {
	*load
	*rand.Rand
	id, count int
}

// act does one random thing.
func (c *client) act() {
	origin := c.nodes[c.id%len(c.nodes)]
	if origin == c.avoided.Load() {
		origin = c.nodes[(c.id+1)%len(c.nodes)]
	}
	c.count++
	fresh := fmt.Sprint(c.id, ".", c.count) // written by no other transaction
	o := &operation{client: c.id, origin: origin.name, expect: map[int]string{}, write: map[int]string{}}
	first := c.IntN(registers)
	dice := c.IntN(100)
	switch {
	case dice < 25:
		_, _ = c.read(c.id, origin, first, readTimeout)
		return
	case dice < 30:
		o.write[first] = fresh
		c.send(origin, o, http.MethodPut, "/keys/"+registerKeys[first], fresh)
		return
	case dice < 32:
		o.write[first] = ""
		c.send(origin, o, http.MethodDelete, "/keys/"+registerKeys[first], "")
		return
	}

	// Two or three registers, mostly on different shards. Each is written
	// blindly, tested, or both.
	picked := []int{first}
	for range 1 + c.IntN(2) {
		picked = append(picked, (picked[len(picked)-1]+[]int{1, 1, 4, 7, 3}[c.IntN(5)])%registers)
	}
	for n, i := range picked {
		use := c.IntN(4)
		if use >= 2 {
			v, err := c.read(c.id, c.nodes[i%len(names)], i, readTimeout)
			if err != nil {
				return
			}
			o.expect[i] = v
		}
		if use <= 2 || n == 0 {
			o.write[i] = fresh
			if c.IntN(20) == 0 {
				o.write[i] = ""
			}
		}
	}
	conditions := make(map[string]string)
	writes := make(map[string]string)
	for i, v := range o.expect {
		conditions[registerKeys[i]] = v
	}
	for i, v := range o.write {
		receipt := keyOn(i%len(names), "receipt/"+fresh)
		writes[registerKeys[i]] = v
		writes[receipt] = present
		o.receipts = append(o.receipts, receipt)
	}
	c.send(origin, o, http.MethodPost, "/txn", txnBody(conditions, writes))
}

// present is the value of every receipt.
const present = "1"

func (l *load) read(client int, at *node, register int, timeout time.Duration) (string, error) {
	call := l.now()
	v, err := at.get(timeout, registerKeys[register])
	if err == nil {
		l.record(&operation{client: client, origin: at.name, call: call, done: l.now(), expect: map[int]string{register: v}, result: committed})
	}
	return v, err
}

// send makes o's request, and records what came of it.
func (l *load) send(origin *node, o *operation, method, path, body string) bool {
	o.call = l.now()
	r, err := origin.call(patience, method, path, body)
	o.done = l.now()
	op := new(net.OpError)
	if errors.As(err, &op) && op.Op == "dial" {
		return false // nothing was sent
	}
	var answer struct{ ID, Reason string }
	if err == nil {
		err = json.Unmarshal([]byte(r.body), &answer)
	}
	o.id = answer.ID
	switch {
	case err != nil || r.status == http.StatusGatewayTimeout:
		o.result = inDoubt
		o.done = never
	case r.status == http.StatusOK:
		o.result = committed
	case r.status != http.StatusConflict:
		l.t.Errorf("%s %s %s: got %d %s", method, path, body, r.status, r.body)
		return false
	case strings.Contains(answer.Reason, "condition failed"):
		o.result = mismatch
	default:
		o.result = aborted
	}
	l.record(o)
	return o.result == committed
}
