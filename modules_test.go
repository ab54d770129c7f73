package nbac

import (
	"fmt"
	"io/fs"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"testing"
)

// nestedModules returns the modules below the root that have tests.
//
// Go reuses a test's result while the files and variables that it has read are
// unchanged, and knows nothing of what a child process reads. So this looks at
// every file of the repository, and at the variables that steer the tests.
func nestedModules(t *testing.T) (tested []string) {
	for name := range strings.FieldsSeq("PATH GOFLAGS NBAC_SQL NBAC_NETNS NBAC_MYSQL_BASEDIR") {
		os.Getenv(name)
	}
	var modules, tests []string
	err := filepath.WalkDir(".", func(path string, d fs.DirEntry, err error) error {
		switch {
		case err != nil:
			return err
		case d.Name() == ".git" && d.IsDir():
			return fs.SkipDir
		case d.Name() == "go.mod" && path != "go.mod":
			modules = append(modules, filepath.Dir(path))
		case strings.HasSuffix(path, "_test.go"):
			tests = append(tests, filepath.ToSlash(filepath.Dir(path)))
		}
		_, err = os.Lstat(path)
		return err
	})
	if err != nil {
		t.Fatal(err)
	}
	return slices.DeleteFunc(modules, func(dir string) bool {
		return !slices.ContainsFunc(tests, func(pkg string) bool { return within(pkg, filepath.ToSlash(dir)) })
	})
}

// Heavy dependencies live in modules of their own, which ./... leaves out.
func TestNestedModules(t *testing.T) {
	for _, dir := range nestedModules(t) {
		t.Run(filepath.ToSlash(dir), func(t *testing.T) {
			t.Parallel()
			cmd := exec.CommandContext(t.Context(), "go", "test", "-count=1", fmt.Sprint("-short=", testing.Short()), "./...")
			cmd.Dir = dir
			out, err := cmd.CombinedOutput()
			t.Logf("%s", out)
			if err != nil {
				t.Fatal(err)
			}
		})
	}
}
