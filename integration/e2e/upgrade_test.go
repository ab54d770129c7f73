package e2e

import (
	"errors"
	"maps"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/nbac/nbac/internal/testkit/proctest"
)

// released is the last commit with version 1 of the wire and the log.
const released = "8d8a654"

func startReleased(t *testing.T) (l *load, old, today string) {
	t.Helper()
	old = proctest.BuildAt(t, released, "examples/kv")
	today = proctest.Build(t, "examples/kv")
	c, _, _, _ := start(t, setup{program: old, oneWrite: "b", secret: oldSecret})
	l = c.startLoad()
	l.awaitHealth()
	return l, old, today
}

func TestRollingUpgrade(t *testing.T) {
	t.Parallel()
	l, old, today := startReleased(t)
	for _, n := range l.nodes {
		l.drain(n)
		l.awaitSurvival(n)
		n.Args[0] = today
		l.bringBack(n)
	}
	l.drain(l.nodes[0])
	l.expectRefusal(l.nodes[0], old)
	l.bringBack(l.nodes[0])
	doubts := l.finish()
	if doubts > 0 {
		t.Errorf("%d transactions were left in doubt", doubts)
	}
}

// Each version has to end what the other leaves, and the new one opens logs
// with transactions in flight. A node's first crash is its upgrade.
func TestLongUpgradeAmidCrashes(t *testing.T) {
	proctest.Long(t)
	t.Parallel()
	l, old, today := startReleased(t)
	for _, i := range []int{0, 0, 1, 1, 2} {
		n := l.nodes[i]
		n.Kill()
		if n.Args[0] == today {
			l.expectRefusal(n, old)
		}
		l.awaitSurvival(n)
		n.Args[0] = today
		l.bringBack(n)
	}
	l.finish()
}

// expectRefusal starts the old program on a stopped node's upgraded directory.
func (l *load) expectRefusal(n *node, old string) {
	l.t.Helper()
	before := l.logFiles(n)
	p := proctest.Start(l.t, "the old "+n.name, append([]string{old}, n.Args[1:]...)...)
	status := p.Wait()
	if status != 1 || !strings.Contains(p.Output(), "version 2 and this program reads up to 1") {
		l.t.Errorf("the old program exits with status %d, and says: %s", status, p.Output())
	}
	if !maps.Equal(before, l.logFiles(n)) {
		l.t.Error("the old program has changed the directory")
	}
}

// logFiles reads a node's directory, but for kv's own file. Every start writes
// to that, and the audit judges it.
func (l *load) logFiles(n *node) map[string]string {
	l.t.Helper()
	entries, err := os.ReadDir(n.dir())
	files := make(map[string]string)
	for _, e := range entries {
		data, failure := os.ReadFile(filepath.Join(n.dir(), e.Name()))
		files[e.Name()], err = string(data), errors.Join(err, failure)
	}
	delete(files, "kv.db")
	if err != nil || files["wal.db"] == "" {
		l.t.Fatalf("no log in %s (%v)", n.dir(), err)
	}
	return files
}
