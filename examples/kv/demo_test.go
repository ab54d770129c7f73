//go:build unix

package main

import (
	"errors"
	"os"
	"regexp"
	"strconv"
	"strings"
	"syscall"
	"testing"

	"github.com/nbac/nbac/internal/testkit/proctest"
)

// startDemo starts a command that runs the demo. Its end function requires an
// exit status, and that no child and no file is left.
func startDemo(t *testing.T, args ...string) (p *proctest.Process, end func(status int)) {
	dir := t.TempDir()
	p = proctest.New(t, "demo", args...)
	p.Env = []string{"TMPDIR=" + dir}
	p.Restart()
	t.Cleanup(func() {
		if p.Running() { // SIGKILL would orphan its children
			p.Signal(syscall.SIGTERM)
			p.Wait()
		}
	})
	return p, func(status int) {
		t.Helper()
		got := p.Wait()
		if got != status {
			t.Errorf("exit status %d, want %d", got, status)
		}
		pids := regexp.MustCompile(`pid (\d+)`).FindAllStringSubmatch(p.Output(), -1)
		if len(pids) < 3 {
			t.Errorf("only %d children were named", len(pids))
		}
		for _, m := range pids {
			pid, _ := strconv.Atoi(m[1])
			if err := syscall.Kill(pid, 0); !errors.Is(err, syscall.ESRCH) {
				t.Errorf("child %d is still there (%v)", pid, err)
			}
		}
		if files, err := os.ReadDir(dir); len(files) > 0 || err != nil {
			t.Errorf("it left %v (%v)", files, err)
		}
	}
}

func TestDemo(t *testing.T) {
	t.Parallel()
	p, end := startDemo(t, proctest.Build(t, "examples/kv"), "demo")
	end(0)
	m := regexp.MustCompile(`(?s)left (\d+) transactions? undecided.* (\d+) committed, (\d+) aborted.*hold 30000, as they did`).FindStringSubmatch(p.Output())
	if m == nil {
		t.Fatal("the story is not whole")
	}
	var n [3]int
	for i := range n {
		n[i], _ = strconv.Atoi(m[i+1])
	}
	if n[0] == 0 || n[0] != n[1]+n[2] {
		t.Errorf("%d were caught in flight, of which %d committed and %d aborted", n[0], n[1], n[2])
	}
}

func TestDemoFailsItsAuditIfMoneyAppears(t *testing.T) {
	t.Parallel()
	p, end := startDemo(t, proctest.Build(t, "examples/kv"), "demo")
	p.AwaitOutput("\n2. ", 1)
	url := regexp.MustCompile(`node b: .* (http://\S+)`).FindStringSubmatch(p.Output())[1]
	proctest.Eventually(t, func() error {
		a := send("PUT", url+"/keys/account/0", "1000000")
		if a.status != 200 {
			return errors.New(a.body)
		}
		return nil
	})
	end(1)
	if !strings.Contains(p.Output(), "the audit failed") {
		t.Error("it did not blame the audit")
	}
}

// The signal goes to the demo alone, which is harder than a terminal's Ctrl-C.
func TestDemoInterrupted(t *testing.T) {
	t.Parallel()
	p, end := startDemo(t, proctest.Build(t, "examples/kv"), "demo")
	p.AwaitOutput("\n2. ", 1)
	p.Signal(os.Interrupt)
	end(1)
	out := p.Output()
	if !strings.Contains(out, "interrupted") || strings.Contains(out, "The audit") {
		t.Error("it did not stop for the signal")
	}
}

func TestDemoOutputClosed(t *testing.T) {
	t.Parallel()
	_, end := startDemo(t, "sh", "-c", `"$0" demo | head -n 4`, proctest.Build(t, "examples/kv"))
	end(0)
}
