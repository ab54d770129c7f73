package reduce_test

import (
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"
)

const docs = "../../docs"

var (
	link     = regexp.MustCompile(`\[([^\]]+)\]\(([^)#]+)[^)]*\)`)
	testName = regexp.MustCompile(`\bTest[A-Z]\w*`)
)

// missing returns the files and tests that a page names and the tree lacks. A
// test has to be named by a link to its file.
func missing(page string) (names []string) {
	for _, m := range link.FindAllStringSubmatch(page, -1) {
		text, target := m[1], m[2]
		source, err := os.ReadFile(filepath.Join(docs, target))
		switch {
		case err != nil:
			names = append(names, target)
		case testName.MatchString(text) && !strings.Contains(string(source), "\nfunc "+text+"("),
			strings.HasSuffix(text, ".go") && !strings.HasSuffix(target, "/"+text):
			names = append(names, text)
		}
	}
	return append(names, testName.FindAllString(link.ReplaceAllString(page, ""), -1)...)
}

func TestPapersTableNamesWhatExists(t *testing.T) {
	page, err := os.ReadFile(filepath.Join(docs, "papers.md"))
	if err != nil {
		t.Fatal(err)
	}
	if names := missing(string(page)); len(names) > 0 {
		t.Errorf("docs/papers.md names %q, which cannot be found", names)
	}

	const stale = "[psi.go](../psi/psi.go) [a.go](../a.go) [b.go](../psi/psi.go) [TestGone](../psi/psi_test.go) TestUnlinked"
	if names := missing(stale); !slices.Equal(names, []string{"../a.go", "b.go", "TestGone", "TestUnlinked"}) {
		t.Errorf("of a stale page, the check finds %q", names)
	}
}

func TestNothingImportsThePackagesBelow(t *testing.T) {
	const module = "github.com/nbac/nbac"
	out, err := exec.CommandContext(t.Context(), "go", "list", "-f", `{{.ImportPath}} imports {{.Imports}}`, module+"/...").Output()
	if err != nil || len(out) == 0 {
		t.Fatalf("go list printed %q: %v", out, err)
	}
	for line := range strings.Lines(string(out)) {
		if _, imports, _ := strings.Cut(line, " "); strings.Contains(imports, module+"/internal/reduce/") {
			t.Error(line)
		}
	}
}
