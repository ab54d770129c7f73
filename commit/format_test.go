package commit_test

import (
	"compress/gzip"
	"errors"
	"flag"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/nbac/nbac/commit"
	"github.com/nbac/nbac/internal/protocol"
)

var pin = flag.String("pin", "", "write a log in today's format into this new `directory`")

// TestReleasedLogsOpen opens node a's directory as each released format left
// it. The files in testdata never change.
func TestReleasedLogsOpen(t *testing.T) {
	t.Parallel()
	for _, version := range []string{"testdata/log-v1", "testdata/log-v2", "testdata/log-v3"} {
		text, err := os.ReadFile(filepath.Join(version, "contents.txt"))
		must(t, err)
		ids, keys := make(map[string]commit.ID), make(map[string]string)
		for line := range strings.Lines(string(text)) {
			f := strings.Fields(line)
			ids[f[0]], err = commit.ParseID(f[1])
			must(t, err)
			keys[f[0]] = f[2]
		}
		ledger := newLedger(t)
		cfg := lone(t, ledger)
		cfg.VoteTimeout = patience / 300 // Outcome waits that long for its peers
		for _, name := range logFiles {
			must(t, unpack(filepath.Join(version, name+".gz"), filepath.Join(cfg.Dir, name)))
		}
		node := open(t, cfg)

		eventually(t, func() error { return unless(ledger.of(ids["decided"]).applied == 1, "the decided one is not applied") })
		var got, want []string
		for _, b := range ledger.recoveredWith() {
			got = append(got, fmt.Sprintf("%v %s %s", b.Tx, b.Key, b.Payload))
		}
		for _, name := range []string{"decided", "undecided"} {
			want = append(want, fmt.Sprintf("%v %s %[1]v", ids[name], keys[name]))
		}
		if fmt.Sprint(got) != fmt.Sprint(want) {
			t.Errorf("Recover was given %q, want %q", got, want)
		}
		expectOutcome(t, node, ids["forgotten"], commit.Committed)
		expectOutcome(t, node, ids["refused"], commit.Aborted)
		expectOutcome(t, node, ids["decided"], commit.Committed)
		expectOutcome(t, node, ids["undecided"], commit.Pending)
		if s := node.Status(); s.Open != 2 || s.InDoubt != 1 || len(s.Members) != 2 || ledger.of(ids["forgotten"]).commits != 0 {
			t.Errorf("want two open, one of them undecided, and two members: %+v", s)
		}
	}
}

var logFiles = []string{"wal.db", "wal.lock"}

// TestPinLog writes the sample for a new format version.
func TestPinLog(t *testing.T) {
	if *pin == "" {
		t.Skip("it runs only with -pin")
	}
	// The log remembers its peers, so give them ports that no other test is dealt.
	c := start(t, "abc", func(cfg *commit.Config) { cfg.Listen = fmt.Sprint("127.0.0.1:", 7491+int(cfg.Name[0]-'a')) })
	var contents strings.Builder
	note := func(name string, id commit.ID) {
		fmt.Fprintln(&contents, name, id, c.sites["a"].of(id).prepared[0].Key)
	}
	note("forgotten", c.commit("a", "ab"))
	refused := c.Node("a").Begin(t.Context())
	refused.Add("a", "ledger", []byte("no"))
	expectAbort(t, refused.Commit(bounded(t)), commit.CauseRefused)
	note("refused", refused.ID())
	c.awaitForgotten("abc")

	// A replica's first transaction leaves a reservation in the log.
	reserving := c.addReplica("o1", "orders", newDatabase()).Begin(t.Context())
	reserving.Add(commit.Anywhere, "orders", nil)
	must(t, reserving.Commit(bounded(t)))
	c.awaitForgotten("abc")

	reached, _ := c.sites["a"].hold("Commit")
	decided := c.begin("b", "ab")
	must(t, decided.Decide(bounded(t)))
	receive(t, reached)
	note("decided", decided.ID())

	c.sites["a"].mute(protocol.Vote, protocol.Consensus, protocol.Ask)
	undecided := c.begin("a", "ab")
	expectError(t, undecided.Decide(within(t, patience/30)), "in doubt")
	note("undecided", undecided.ID())
	c.Crash("a")

	must(t, os.Mkdir(*pin, 0o750))
	must(t, os.WriteFile(filepath.Join(*pin, "contents.txt"), []byte(contents.String()), 0o600))
	for _, name := range logFiles {
		must(t, pack(filepath.Join(c.sites["a"].config.Dir, name), filepath.Join(*pin, name+".gz")))
	}
}

func pack(from, to string) error {
	data, err := os.ReadFile(from)
	if err != nil {
		return err
	}
	f, err := os.Create(to)
	if err != nil {
		return err
	}
	w := gzip.NewWriter(f)
	_, err = w.Write(data)
	return errors.Join(err, w.Close(), f.Close())
}

func unpack(from, to string) (err error) {
	f, err := os.Open(from)
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, f.Close()) }()
	r, err := gzip.NewReader(f)
	if err != nil {
		return err
	}
	data, err := io.ReadAll(r)
	return errors.Join(err, os.WriteFile(to, data, 0o600))
}
