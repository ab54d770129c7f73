package sqltest

import (
	"math/rand/v2"
	"strings"
	"testing"

	"github.com/nbac/nbac/commit"
	"github.com/nbac/nbac/internal/protocol"
)

// Branch returns a branch of a new transaction, for a test that plays the node.
func Branch(payload string) commit.Branch {
	k := protocol.Key{Log: rand.Uint64(), Tx: protocol.ID{Boot: rand.Uint64(), Seq: 1}}
	id, _ := commit.ParseID(k.Tx.String())
	return commit.Branch{Tx: id, Payload: []byte(payload), Key: k.String()}
}

// Must ends the test on an error.
func Must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// ExpectError ends the test unless there is an error, which holds a text.
func ExpectError(t testing.TB, err error, text string) {
	t.Helper()
	if err == nil || !strings.Contains(err.Error(), text) {
		t.Fatalf("got %v, want an error with %q", err, text)
	}
}
