package main

import (
	"fmt"
	"path/filepath"
	"runtime"
	"strings"
	"testing"
	"time"

	"github.com/nbac/nbac/commit"
	"github.com/nbac/nbac/integration"
)

func TestVersionNamesTheNewestLogThatIsPinned(t *testing.T) {
	t.Parallel()
	s := shell{t: t}
	s.run("version").want(0, "Version:", runtime.Version(), "Wire: speaks versions 1 to", "Log: opens versions 1 to")
	pinned, err := filepath.Glob("../../commit/testdata/log-v*")
	claimed := decoded[build](s.run("version", "--json")).Log.Newest
	if err != nil || claimed != len(pinned) {
		t.Fatalf("it claims version %d of the log, and these are pinned: %q (%v)", claimed, pinned, err)
	}
	for version := 1; version <= claimed; version++ {
		s.run("log", "verify", unpackLog(t, version)).want(0, fmt.Sprint("intact Format: ", version))
	}
}

func TestStatusShowsTheClusterAndEachMembersVersion(t *testing.T) {
	t.Parallel()
	c := integration.Start(t, integration.Options{Configure: func(cfg *commit.Config) { cfg.Cluster = "shop" }})
	s := at(t, c.Node("a"))
	b := decoded[build](s.run("version", "--json"))
	runs := fmt.Sprintf("VERSION FORMATS MEMBERS %s wire %d, log %d a, b, c", b.Version, b.Wire.Newest, b.Log.Newest)
	s.await("status", 0, "Cluster: shop", runs)
}

func TestStatusShowsAnUpgradeAndTrouble(t *testing.T) {
	t.Parallel()
	pool := &commit.PoolStatus{Size: 8, InUse: 8, Waiting: 3, Admitted: 9, TurnedAway: 1, Waited: time.Second}
	s := status{Status: commit.Status{
		Self:       commit.Member{Name: "a", Version: "v2.0.0", WireVersion: 3, LogVersion: 3},
		Members:    []commit.Member{{Name: "b", WireVersion: 2}, {Name: "c", WireVersion: 2}},
		UDPBlocked: true, Undialable: "no route",
		Retries:   map[string]uint64{"pool": 1, "deadlock": 4},
		Resources: []commit.ResourceStatus{{Name: "kv", Recovered: true}, {Name: "orders", Removing: true, Pool: pool}},
	}}
	var text strings.Builder
	if err := write(&text, s.write); err != nil {
		t.Fatal(err)
	}
	ran{t: t, stdout: text.String()}.want(0, "Cannot be dialled: no route", "UDP: blocked", "Retries: deadlock 4, pool 1",
		"v2.0.0 wire 3, log 3 a not told wire 2 b, c", "kv working", "orders being removed", "MEAN WAIT orders 8 of 8 3 9 1 100ms")
}
