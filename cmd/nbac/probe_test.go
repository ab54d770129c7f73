package main

import (
	"strings"
	"sync/atomic"
	"testing"

	"github.com/nbac/nbac/commit"
	"github.com/nbac/nbac/integration"
	"github.com/nbac/nbac/internal/host/seam"
	"github.com/nbac/nbac/internal/protocol"
)

// onLine is an output that calls a function after each write, which for the probe is a line.
type onLine func(line string)

func (f onLine) Write(b []byte) (int, error) {
	f(string(b))
	return len(b), nil
}

func TestProbeIsGreenUntilAMemberFails(t *testing.T) {
	t.Parallel()
	// No member has a resource, and e is not even a decider.
	c := integration.Start(t, integration.Options{Nodes: []string{"a", "b", "c", "d", "e"}})
	s := at(t, c.Node("a"))
	s.await("status", 0, "b up", "c up", "d up", "e up")
	b := decoded[probeLine](s.run("probe", "--count", "1", "--json"))
	if b.Signal != "green" || c.Outcome(b.ID, "e") != commit.Committed {
		t.Errorf("got %+v", b)
	}

	var lines []string
	var stderr strings.Builder
	probe := tool{getenv: func(name string) string { return s.env[name] }, stderr: &stderr, stdout: onLine(func(line string) {
		lines = append(lines, line)
		if len(lines) == 3 {
			c.Crash("e")
		}
	})}
	args := []string{"probe", "--interval", "0", "--count", "10"}
	code := probe.run(t.Context(), args)
	const green = "committed at a, b, c, d, e"
	ran{t, args, code, strings.Join(lines, ""), stderr.String()}.want(1,
		"green", green, "green", green, "green", green, "red", "aborted: suspected, at e", "red after 3 commits", `node "e"`)
	if len(lines) != 4 {
		t.Errorf("it went on after turning red: %q", lines)
	}
}

func TestProbeCallsDoubtNeitherGreenNorRed(t *testing.T) {
	t.Parallel()
	var mute atomic.Bool
	c := integration.Start(t, integration.Options{Configure: func(cfg *commit.Config) {
		seam.Of(cfg).Drop = func(*protocol.Envelope) bool { return mute.Load() }
	}})
	mute.Store(true)
	r := at(t, c.Node("a")).run("probe", "--timeout", "300ms").want(1, "stays in doubt")
	if r.stdout != "" {
		t.Errorf("it printed %q", r.stdout)
	}
}
