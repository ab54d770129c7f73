package e2e

import (
	"fmt"
	"hash/maphash"
	"maps"
	"math"
	"os"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/anishathalye/porcupine"
)

// The model is the whole store as one object, with a transaction as one step.
// A history that is linearizable for it is strictly serializable.

// registers is how many keys the clients fight over. Register i is on shard i%3.
const registers = 15

// state holds each register's value, or "" if it is absent.
type state [registers]string

// result is what a client was told.
type result string

const (
	committed result = "committed"
	mismatch  result = "mismatch" // aborted, because a condition failed
	aborted   result = "aborted"  // for any other reason
	inDoubt   result = "in doubt" // it may take effect at any later time, or never
)

// never is the return time of an operation in doubt.
const never = math.MaxInt64

// operation is a transaction. A read is one that commits with a single
// condition: that its register holds what was read.
type operation struct {
	client     int
	call, done int64
	expect     map[int]string
	write      map[int]string
	result     result

	origin   string
	id       string   // if the client was told it
	receipts []string // keys that only this transaction writes, one on each shard that it writes to
}

func (o *operation) step(s state) (bool, state) {
	holds := true
	for i, v := range o.expect {
		holds = holds && s[i] == v
	}
	switch {
	case o.result == aborted:
		return true, s
	case o.result == mismatch:
		return !holds, s
	case !holds:
		// One in doubt that never took effect is ordered last, or where it fails.
		return o.result == inDoubt, s
	}
	for i, v := range o.write {
		s[i] = v
	}
	return true, s
}

func (o *operation) String() string {
	list := func(m map[int]string) (text string) {
		for _, i := range slices.Sorted(maps.Keys(m)) {
			text += fmt.Sprintf(" %d=%q", i, m[i])
		}
		return text
	}
	return fmt.Sprintf("at %s: if%s, set%s: %s %s", o.origin, list(o.expect), list(o.write), o.result, o.id)
}

var stateSeed = maphash.MakeSeed()

var model = porcupine.Model{
	Init:              func() any { return state{} },
	Step:              func(s, o, _ any) (bool, any) { return o.(*operation).step(s.(state)) },
	Hash:              func(s any) uint64 { return maphash.Comparable(stateSeed, s.(state)) },
	DescribeOperation: func(o, _ any) string { return o.(*operation).String() },
	DescribeState:     func(s any) string { return fmt.Sprintf("%q", s) },
}

// checkHistory returns an error unless the history is shown to be strictly
// serializable. It then also writes the history's view, to a new file in dir.
func checkHistory(history []*operation, dir string) error {
	var ops []porcupine.Operation
	for _, o := range history {
		if o.result != aborted { // which fits anywhere, and would only slow the search
			ops = append(ops, porcupine.Operation{ClientId: o.client, Input: o, Call: o.call, Return: o.done})
		}
	}
	verdict := porcupine.CheckOperationsTimeout(model, ops, time.Minute)
	if verdict == porcupine.Ok {
		return nil
	}
	_, info := porcupine.CheckOperationsVerbose(model, ops, 10*time.Second)
	view, err := os.CreateTemp(dir, "nbac-history-*.html")
	if err != nil {
		return fmt.Errorf("the history is %s, and has no view: %w", verdict, err)
	}
	defer func() { _ = view.Close() }()
	if err := porcupine.Visualize(model, info, view); err != nil {
		return fmt.Errorf("the history is %s, and has no view: %w", verdict, err)
	}
	return fmt.Errorf("the history is %s: see %s", verdict, view.Name())
}

func TestChecker(t *testing.T) {
	type values = map[int]string
	txn := func(call, done int64, r result, expect, write values) *operation {
		return &operation{call: call, done: done, result: r, expect: expect, write: write}
	}
	read := func(at int64, register int, v string) *operation {
		return txn(at, at+1, committed, values{register: v}, nil)
	}
	both := values{0: "x", 1: "x"}
	neither := values{0: "", 1: ""}
	for name, c := range map[string]struct {
		legal   bool
		history []*operation
	}{
		"reads on either side of a commit": {true, []*operation{txn(0, 9, committed, nil, both), read(1, 0, ""), read(3, 1, "x")}},
		"a doubt that commits late":        {true, []*operation{txn(0, never, inDoubt, nil, both), read(1, 0, ""), read(3, 1, "x")}},
		"a doubt that never commits":       {true, []*operation{txn(0, never, inDoubt, nil, both), read(1, 0, ""), read(3, 1, "")}},

		"a lost commit":          {false, []*operation{txn(0, 1, committed, nil, both), read(2, 0, "")}},
		"a fractured read":       {false, []*operation{txn(0, 9, committed, nil, both), read(1, 0, "x"), read(3, 1, "")}},
		"a doubt that splits":    {false, []*operation{txn(0, never, inDoubt, nil, both), read(1, 0, "x"), read(3, 1, "")}},
		"an abort that shows":    {false, []*operation{txn(0, 1, aborted, nil, both), read(2, 0, "x")}},
		"a mismatch that is not": {false, []*operation{txn(0, 1, mismatch, neither, both)}},
		"write skew": {false, []*operation{
			txn(0, 9, committed, neither, values{0: "x"}), txn(0, 9, committed, neither, values{1: "y"}),
		}},
		"a commit applied twice": {false, []*operation{
			txn(0, never, inDoubt, nil, both), read(1, 0, "x"), txn(3, 4, committed, nil, values{0: "y"}), read(5, 0, "x"),
		}},
	} {
		err := checkHistory(c.history, t.TempDir())
		if (err == nil) != c.legal {
			t.Errorf("%s: got %v", name, err)
		} else if err != nil {
			_, path, _ := strings.Cut(err.Error(), "Illegal: see ")
			view, _ := os.ReadFile(path)
			if !strings.Contains(string(view), "<html") {
				t.Errorf("%s: no view came with %q", name, err)
			}
		}
	}
}
