package e2e

import (
	"maps"
	"net/http"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"testing"
)

// finish stops the load and judges the run. It returns how many transactions
// the clients were left in doubt of.
func (l *load) finish() (doubts int) {
	l.t.Helper()
	l.stop()
	l.awaitQuiet()
	counts := make(map[result]int)
	for _, o := range l.history {
		if len(o.write) > 0 {
			counts[o.result]++
		}
	}
	l.checkOutcomes()
	l.checkReceipts()
	l.readAll()
	l.t.Logf("%d operations, with these transactions: %v", len(l.history), counts)
	// The view goes where it outlives the test.
	if err := checkHistory(l.history, os.TempDir()); err != nil {
		l.t.Error(err)
	}
	return counts[inDoubt]
}

func (l *load) readAll() {
	l.t.Helper()
	for i := range registers {
		if _, err := l.read(clients, l.nodes[0], i, patience); err != nil {
			l.t.Fatal(err)
		}
	}
}

// checkOutcomes asks every node about a sample of the transactions.
func (l *load) checkOutcomes() {
	l.t.Helper()
	const sample = 100
	told := slices.DeleteFunc(slices.Clone(l.history), func(o *operation) bool { return o.id == "" || o.result == inDoubt })
	for i := 0; i < len(told); i += 1 + len(told)/sample {
		for _, n := range l.nodes {
			// An abort that never left its origin can be lost with it, so
			// the one thing required of an abort is that it is no commit.
			r, err := n.call(patience, http.MethodGet, "/txn/"+told[i].id, "")
			if err != nil || r.status != http.StatusOK || strings.Contains(r.body, `"committed"`) != (told[i].result == committed) {
				l.t.Errorf("%v, but node %s says %d %s (%v)", told[i], n.name, r.status, r.body, err)
			}
		}
	}
}

// checkReceipts requires each transaction to be on all of its shards or on
// none, as its client was told. One in doubt is then held to what its receipts
// show, which is stricter than leaving it free. A PUT or a DELETE has no
// receipt, and so stays in doubt for the checker.
func (l *load) checkReceipts() {
	l.t.Helper()
	want := make(map[string]string)
	for _, o := range l.history {
		if o.result == inDoubt && len(o.receipts) > 0 {
			v, err := l.nodes[0].get(patience, o.receipts[0])
			if err != nil {
				l.t.Fatal(err)
			}
			o.result, o.done = aborted, l.now()
			if v == present {
				o.result = committed
			}
		}
		for _, key := range o.receipts {
			want[key] = ""
			if o.result == committed {
				want[key] = present
			}
		}
	}
	for keys := range slices.Chunk(slices.Sorted(maps.Keys(want)), 1000) {
		conditions := make(map[string]string)
		for _, key := range keys {
			conditions[key] = want[key]
		}
		if r, err := l.nodes[0].call(patience, http.MethodPost, "/txn", txnBody(conditions, nil)); err != nil || r.status != http.StatusOK {
			l.t.Errorf("a transaction is split, lost or invented: %d %s (%v)", r.status, r.body, err)
		}
	}
}

// complaints keeps errors from failing the test, so that it can require them.
type complaints struct {
	testing.TB
	formats []string
}

func (c *complaints) Errorf(format string, _ ...any) { c.formats = append(c.formats, format) }

// A shard that is put back from a copy has lost commits, which both the
// receipts and the history must show.
func TestAuditCatchesLostCommits(t *testing.T) {
	t.Parallel()
	c, a, _, _ := start(t, setup{})
	data := filepath.Join(a.dir(), "kv.db")
	empty, err := os.ReadFile(data)
	if err != nil {
		t.Fatal(err)
	}
	l := c.startLoad()
	l.awaitHealth()
	l.stop()
	last := &operation{client: clients, origin: a.name, write: map[int]string{0: "last"}}
	if !l.send(a, last, http.MethodPut, "/keys/"+registerKeys[0], "last") {
		t.Fatal(last)
	}
	a.Signal(syscall.SIGTERM)
	a.Wait()
	if err := os.WriteFile(data, empty, 0o600); err != nil {
		t.Fatal(err)
	}
	a.Restart()
	c.awaitQuiet()

	heard := &complaints{TB: t}
	c.t = heard
	l.checkReceipts()
	if len(heard.formats) == 0 {
		t.Error("the receipts show no loss")
	}
	l.readAll()
	if err := checkHistory(l.history, t.TempDir()); err == nil || !strings.Contains(err.Error(), "Illegal") {
		t.Errorf("the checker says %v", err)
	}
}
