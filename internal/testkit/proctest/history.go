package proctest

import (
	"archive/zip"
	"bytes"
	"fmt"
	"os"
	"os/exec"
	"path"
	"strings"
	"testing"
)

// BuildAt is Build for a command as it was at a commit, with no race detector.
// If git cannot give that commit, the test skips, or fails if NBAC_HISTORY is
// "require".
func BuildAt(t testing.TB, commit, pkg string) string {
	t.Helper()
	return once(t, path.Base(pkg)+"-"+commit, func(bin string) error {
		tree, err := checkOut(commit)
		if err != nil {
			if os.Getenv("NBAC_HISTORY") != "require" {
				t.Skipf("this test needs git, and a clone whose history has commit %s: %v", commit, err)
			}
			return fmt.Errorf("NBAC_HISTORY=require, but git cannot give commit %s: %w", commit, err)
		}
		if err := os.CopyFS(bin+"-source", tree); err != nil {
			return err
		}
		return compile(bin+"-source", pkg, bin, false)
	})
}

func checkOut(commit string) (*zip.Reader, error) {
	root, err := exec.Command("go", "list", "-m", "-f", "{{.Dir}}", module).Output()
	if err != nil {
		return nil, err
	}
	var complaint strings.Builder
	cmd := exec.Command("git", "archive", "--format=zip", "-0", commit)
	cmd.Dir, cmd.Stderr = strings.TrimSpace(string(root)), &complaint
	archive, err := cmd.Output()
	if err != nil {
		return nil, fmt.Errorf("%w: %s", err, strings.TrimSpace(complaint.String()))
	}
	return zip.NewReader(bytes.NewReader(archive), int64(len(archive)))
}
