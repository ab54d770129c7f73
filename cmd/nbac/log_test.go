package main

import (
	"bytes"
	"compress/gzip"
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/nbac/nbac/commit"
	"github.com/nbac/nbac/integration"
	"github.com/nbac/nbac/internal/testkit/puppet"
	"github.com/nbac/nbac/wal"
)

// usedLog returns the directory of a stopped node that has committed, been refused, forced and evicted.
func usedLog(t *testing.T) (dir string) {
	c := integration.Start(t, integration.Options{
		Resources: puppet.Cast{
			"a": {"orders": puppet.Resource{}, "empty": puppet.Resource{OnPrepare: puppet.Fail("none\x1b left")}},
			"b": {"stock": puppet.Resource{}, "slow": puppet.Resource{OnPrepare: puppet.Until(nil)}},
		}.Open,
		Configure: func(cfg *commit.Config) {
			if cfg.Name == "a" {
				dir = cfg.Dir
			}
		},
	})
	c.Settle()
	a := c.Node("a")
	s := at(t, c.Node("a"))
	if err := puppet.Begin(t.Context(), a, "a/orders", "b/stock").Commit(t.Context()); err != nil {
		t.Fatal(err)
	}
	if err := puppet.Begin(t.Context(), a, "a/empty", "b/stock").Commit(t.Context()); !errors.Is(err, commit.ErrAborted) {
		t.Fatal(err)
	}
	at(t, c.Node("b")).await("status", 0, "Open transactions: 0") // so a has logged a floor, and sent it
	s.await("status", 0, "Open transactions: 0")
	id := puppet.Launch(t, a, []string{"a"}, "a/orders", "b/slow")
	c.Crash("b", "c")
	s.await("status", 0, "b suspected", "c suspected")
	s.run(force(id, "abort", "--yes")...).want(0)
	s.run("evict", "b", "--yes").want(0)
	for _, verb := range []string{"dump", "verify", "compact"} {
		s.run("log", verb, dir).want(1, "stop the node first")
	}
	if err := a.Close(); err != nil {
		t.Fatal(err)
	}
	return dir
}

func readFile(t *testing.T, path string) []byte {
	t.Helper()
	b, err := os.ReadFile(path)
	if err != nil {
		t.Fatal(err)
	}
	return b
}

func TestLogDumpShowsTheStoryAndNoPayload(t *testing.T) {
	t.Parallel()
	dir := usedLog(t)
	s := shell{t: t}
	if !bytes.Contains(readFile(t, filepath.Join(dir, "wal.db")), []byte(puppet.Payload)) {
		t.Fatal("the log holds no payload to give away")
	}
	s.run("log", "dump", dir).want(0, "RECORD KIND", "member", `"b" at 127.0.0.1`,
		"vote", "Yes, with 24 B of payload; deciders a, b, c; branches a/orders, b/stock", "decision", "committed",
		`(refused at "a", resource "empty": "none\x1b left")`,
		`aborted (forced at "a": "the site burnt down")`, "evictions", "evicted").want(0, "floor", "has finished 1 to")
	lines := strings.Count(s.run("log", "dump", dir, "--json").want(0, `"kind":"decision"`, `"outcome":"committed"`).stdout, "\n")
	r := decoded[logReport](s.run("log", "verify", dir, "--json"))
	if r.Records != lines || r.Starts != 1 {
		t.Errorf("%d records were dumped, of %+v", lines, r)
	}
}

func TestLogVerifyReportsDamage(t *testing.T) {
	t.Parallel()
	dir := usedLog(t)
	s := shell{t: t, program: program(t)}
	path := filepath.Join(dir, "wal.db")
	good := readFile(t, path)
	dump := s.run("log", "dump", dir).want(0).stdout
	s.run("log", "verify", dir).want(0, "intact")
	for name, damaged := range map[string][]byte{
		"empty":           nil,
		"cut short":       good[:3*4096+100],
		"zeroed":          make([]byte, len(good)),
		"text":            bytes.Repeat([]byte("not a log\n"), 4096),
		"changed record":  bytes.ReplaceAll(good, []byte("burnt"), []byte("burnd")),
		"scrambled pages": append(good[:2*4096:2*4096], bytes.Repeat([]byte{0xA5}, len(good)-2*4096)...),
	} {
		writeFile(t, path, string(damaged))
		for _, verb := range []string{"verify", "dump", "compact"} {
			r := s.run("log", verb, dir).want(1, dir)
			if r.stdout != "" || strings.Count(r.stderr, "\n") != 1 || !bytes.Equal(readFile(t, path), damaged) {
				t.Errorf("%s: log %s changed the file, or printed more than the cause: %s%s", name, verb, r.stdout, r.stderr)
			}
		}
	}

	// Much of the file is free space, where a flipped bit is harmless. None may go unnoticed and change a record.
	s.program = ""
	caught := 0
	for i := 0; i < len(good); i += 251 {
		flipped := bytes.Clone(good)
		flipped[i] ^= 1 << (i % 8)
		writeFile(t, path, string(flipped))
		if s.run("log", "verify", dir).code != 0 {
			caught++
		} else if s.run("log", "dump", dir).stdout != dump {
			t.Errorf("a bit of byte %d changed the records unnoticed", i)
		}
	}
	if caught == 0 {
		t.Error("no flipped bit was caught")
	}

	if err := os.Remove(path); err != nil {
		t.Fatal(err)
	}
	s.run("log", "verify", dir).want(1, "damaged", "do not restore it")
	missing := filepath.Join(dir, "typo")
	for _, verb := range []string{"verify", "dump", "compact"} {
		s.run("log", verb, missing).want(1, missing)
	}
	if _, err := os.Stat(missing); err == nil {
		t.Error("a mistyped directory was made")
	}
}

func TestLogCompactShrinksTheFileAndKeepsTheRecords(t *testing.T) {
	t.Parallel()
	dir := usedLog(t)
	s := shell{t: t}
	// Leave the file as a backlog does that has come and gone.
	var records [][]byte
	log, err := wal.Open(dir, wal.Options{Replay: func(b []byte) error {
		records = append(records, bytes.Clone(b))
		return nil
	}})
	if err == nil {
		err = log.Wait(t.Context(), log.Append(make([]byte, 2<<20)))
		log.Rewrite(records)
		err = errors.Join(err, log.Close())
	}
	if err != nil {
		t.Fatal(err)
	}
	dump := s.run("log", "dump", dir).want(0).stdout
	before := decoded[logReport](s.run("log", "verify", dir, "--json"))
	after := decoded[logReport](s.run("log", "compact", dir, "--json"))
	if after.FileBytes > before.FileBytes/4 || after.Log != before.Log || s.run("log", "dump", dir).stdout != dump {
		t.Errorf("%+v became %+v, or the records changed", before, after)
	}
	s.run("log", "compact", dir).want(0, "and keeps its")
}

// unpackLog returns a directory that holds the pinned log of a version.
func unpackLog(t *testing.T, version int) string {
	dir := t.TempDir()
	for _, name := range []string{"wal.db", "wal.lock"} {
		packed, err := gzip.NewReader(bytes.NewReader(readFile(t, fmt.Sprintf("../../commit/testdata/log-v%d/%s.gz", version, name))))
		var text []byte
		if err == nil {
			text, err = io.ReadAll(packed)
		}
		if err != nil {
			t.Fatal(err)
		}
		writeFile(t, filepath.Join(dir, name), string(text))
	}
	return dir
}

func TestLogCommandsReadBothVersions(t *testing.T) {
	t.Parallel()
	dir := unpackLog(t, 1)
	s := shell{t: t}
	s.run("log", "compact", dir).want(0)
	s.run("log", "verify", dir).want(0, "intact Format: 1")
	s.run("log", "dump", dir).want(0, "vote", "deciders a, b, c; branches a/ledger, b/ledger", "decision", "committed")

	c := integration.Start(t, integration.Options{
		Stateless: []string{"r"}, Resources: puppet.Cast{"r": {"db": new(puppet.Database).Open(puppet.Resource{})}}.Open,
		Configure: func(cfg *commit.Config) {
			if cfg.Name == "a" {
				dir = cfg.Dir
			}
		},
	})
	tx := puppet.Begin(t.Context(), c.Node("a"), "r/db")
	if err := errors.Join(tx.Commit(t.Context()), c.Node("b").Drain(t.Context())); err != nil {
		t.Fatal(err)
	}
	at(t, c.Node("a")).await("status", 0, "Open transactions: 0", "b left")
	if err := c.Node("a").Close(); err != nil {
		t.Fatal(err)
	}
	s.run("log", "verify", dir).want(0, "intact Format: 2")
	s.run("log", "dump", dir).want(0, "version 2", tx.ID().String(), "branches r/db", `drained "b"`)
}
