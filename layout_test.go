package nbac

import (
	"os/exec"
	"slices"
	"strings"
	"testing"
)

const module = "github.com/nbac/nbac/"

// pure folders hold state machines that a simulation can run.
var pure = strings.Fields("internal/protocol internal/liveness internal/reduce qc psi failsignal")

// scaffolding is what only tests use.
var scaffolding = strings.Fields("internal/testkit internal/sim")

func within(pkg string, folders ...string) bool {
	return slices.ContainsFunc(folders, func(f string) bool { return strings.HasPrefix(pkg+"/", f+"/") })
}

// room is a package's top-level folder, or its folder in internal.
func room(pkg string, depth int) string {
	parts := strings.Split(pkg, "/")
	if parts[0] != "internal" {
		depth = 1
	}
	return strings.Join(parts[:depth], "/")
}

// imports returns what each package imports, with the module's own path cut off.
func imports(t *testing.T, args ...string) map[string][]string {
	args = append([]string{"list", "-f", `{{if .Module}}{{if .Module.Main}}{{.ImportPath}} {{join .Imports " "}}{{end}}{{end}}`}, args...)
	out, err := exec.CommandContext(t.Context(), "go", args...).Output()
	if err != nil {
		t.Fatal(err)
	}
	all := make(map[string][]string)
	for line := range strings.Lines(strings.ReplaceAll(string(out), module, "")) {
		fields := strings.Fields(line)
		if len(fields) > 0 && fields[0]+"/" != module {
			all[fields[0]] = fields[1:]
		}
	}
	return all
}

func TestFoldersFormNoCycle(t *testing.T) {
	all := imports(t, "./...")
	for depth := 1; depth <= 2; depth++ {
		uses := make(map[string][]string)
		for pkg, list := range all {
			for _, imported := range list {
				_, ours := all[imported]
				if ours && !within(pkg, scaffolding...) && room(pkg, depth) != room(imported, depth) {
					uses[room(pkg, depth)] = append(uses[room(pkg, depth)], room(imported, depth))
				}
			}
		}
		var follow func(path []string)
		follow = func(path []string) {
			for _, next := range slices.Compact(slices.Sorted(slices.Values(uses[path[len(path)-1]]))) {
				if slices.Contains(path, next) {
					t.Fatalf("folders import each other: %v", append(path, next))
				}
				follow(append(path, next))
			}
		}
		for folder := range uses {
			follow([]string{folder})
		}
	}
}

func TestPackagesKeepToTheirKind(t *testing.T) {
	all := imports(t, "./...")
	impure := strings.Fields("os net sync sync/atomic context math/rand math/rand/v2")
	for pkg, list := range all {
		for _, imported := range list {
			_, ours := all[imported]
			switch {
			case within(pkg, "examples") && within(imported, "internal"):
				t.Errorf("the example %s imports %s, which users cannot", pkg, imported)
			case within(pkg, pure...) && (slices.Contains(impure, imported) || ours && !within(imported, pure...)):
				t.Errorf("%s imports %s, and has to be pure", pkg, imported)
			case within(imported, scaffolding...) && !within(pkg, scaffolding...):
				t.Errorf("%s imports %s, which is for tests", pkg, imported)
			}
		}
	}
}

func TestCoreHasThreeDependencies(t *testing.T) {
	want := []string{"github.com/hashicorp/go-hclog", "github.com/hashicorp/memberlist", "go.etcd.io/bbolt"}
	var got []string
	for pkg, list := range imports(t, "-deps", "./commit") {
		for _, imported := range list {
			host, _, _ := strings.Cut(imported, "/")
			if strings.Contains(host, ".") {
				got = append(got, strings.TrimSuffix(imported, "/errors"))
			} else if imported == "testing" {
				t.Errorf("%s imports testing", pkg)
			}
		}
	}
	slices.Sort(got)
	got = slices.Compact(got)
	if !slices.Equal(got, want) {
		t.Errorf("commit depends on %q, want %q", got, want)
	}
}
