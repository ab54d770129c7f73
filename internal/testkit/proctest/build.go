// Package proctest runs this module's commands as real processes, for tests.
//
//	func TestMain(m *testing.M) { proctest.Main(m) }
//
//	kv := proctest.Build(t, "examples/kv")
//	p := proctest.Start(t, "a", kv, "serve", "--listen", proctest.Addr(t), ...)
//	p.Kill()
//	p.Restart()
//
// Whatever takes a testing.TB ends the test if it fails, so call it from the
// test's own goroutine.
package proctest

import (
	"fmt"
	"os"
	"os/exec"
	"path"
	"path/filepath"
	"runtime"
	"runtime/debug"
	"slices"
	"strings"
	"sync"
	"testing"
)

const module = "github.com/nbac/nbac"

var built struct {
	sync.Mutex
	dir   string
	paths map[string]string
}

// Main runs the tests, and removes what Build made. Call it from TestMain.
func Main(m *testing.M) {
	defer Workshop()()
	m.Run()
}

// Workshop makes the directory that Build needs, for a TestMain that leaves
// running the tests to another package.
func Workshop() (remove func()) {
	dir, err := os.MkdirTemp("", "nbac-proctest-")
	if err != nil {
		fmt.Fprintln(os.Stderr, err)
		os.Exit(1)
	}
	built.dir = dir
	built.paths = make(map[string]string)
	return func() { _ = os.RemoveAll(dir) }
}

// Build compiles a command, such as "cmd/nbac", once for all the tests, and
// returns its path. It has the race detector if the tests do.
func Build(t testing.TB, pkg string) string {
	t.Helper()
	return once(t, path.Base(pkg), func(bin string) error {
		if err := compile("", pkg, bin, racing()); err != nil {
			return err
		}
		return touchSources(module + "/" + pkg)
	})
}

// once makes a program, unless that has been done, and returns its path. That
// takes seconds, so a short run skips the test.
func once(t testing.TB, name string, build func(bin string) error) string {
	t.Helper()
	if testing.Short() {
		t.Skip("it builds and runs programs")
	}
	built.Lock()
	defer built.Unlock()
	if built.dir == "" {
		t.Fatal("proctest: TestMain must call proctest.Main")
	}
	if bin, ok := built.paths[name]; ok {
		return bin
	}
	bin := filepath.Join(built.dir, name)
	if runtime.GOOS == "windows" {
		bin += ".exe"
	}
	if err := build(bin); err != nil {
		t.Fatalf("building %s: %v", name, err)
	}
	built.paths[name] = bin
	return bin
}

// compile leaves out the debug tables, which saves a good part of the time to link.
func compile(dir, pkg, bin string, race bool) error {
	cmd := exec.Command("go", "build", fmt.Sprint("-race=", race), "-buildvcs=false", "-ldflags=-w", "-o", bin, module+"/"+pkg)
	cmd.Dir = dir
	if out, err := cmd.CombinedOutput(); err != nil {
		return fmt.Errorf("%w\n%s", err, out)
	}
	return nil
}

// touchSources opens the directories that a command is built from. Go's test
// cache watches what a test opens, and would otherwise report an old pass for
// a command that has changed.
func touchSources(pkg string) error {
	out, err := exec.Command("go", "list", "-deps", "-buildvcs=false", "-f", "{{if and .Module .Module.Main}}{{.Dir}}{{end}}", pkg).Output()
	for dir := range strings.Lines(string(out)) {
		if err == nil {
			_, err = os.ReadDir(strings.TrimSuffix(dir, "\n"))
		}
	}
	return err
}

func racing() bool {
	info, ok := debug.ReadBuildInfo()
	return ok && slices.Contains(info.Settings, debug.BuildSetting{Key: "-race", Value: "true"})
}
