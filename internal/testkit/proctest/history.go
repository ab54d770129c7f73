package proctest

import (
	"archive/zip"
	"bytes"
	"fmt"
	"os"
	"os/exec"
	"path"
	"path/filepath"
	"strings"
	"testing"
)

// BuildAt is Build for a command as it was at a commit, with no race detector.
// If git cannot give that commit, the test skips, or fails if NBAC_HISTORY is
// "require".
func BuildAt(t testing.TB, commit, pkg string) string {
	t.Helper()
	return buildIn(t, commit, pkg, func(string) error { return nil })
}

// BuildAgainst is like BuildAt, but only the library is as it was. The command is
// today's, and need not have existed then.
func BuildAgainst(t testing.TB, commit, pkg string) string {
	t.Helper()
	return buildIn(t, commit, pkg, func(source string) error {
		root, err := moduleRoot()
		if err != nil {
			return err
		}
		return os.CopyFS(filepath.Join(source, pkg), os.DirFS(filepath.Join(root, pkg)))
	})
}

// buildIn builds a command in a copy of a commit's files, once amend has changed that.
func buildIn(t testing.TB, commit, pkg string, amend func(source string) error) string {
	t.Helper()
	return once(t, path.Base(pkg)+"-"+commit, func(bin string) error {
		tree, err := checkOut(commit)
		if err != nil {
			if os.Getenv("NBAC_HISTORY") != "require" {
				t.Skipf("this test needs git, and a clone whose history has commit %s: %v", commit, err)
			}
			return fmt.Errorf("NBAC_HISTORY=require, but git cannot give commit %s: %w", commit, err)
		}
		source := bin + "-source"
		if err := os.CopyFS(source, tree); err != nil {
			return err
		}
		if err := amend(source); err != nil {
			return err
		}
		return compile(source, pkg, bin, false)
	})
}

func moduleRoot() (string, error) {
	root, err := exec.Command("go", "list", "-m", "-f", "{{.Dir}}", module).Output()
	return strings.TrimSpace(string(root)), err
}

func checkOut(commit string) (*zip.Reader, error) {
	root, err := moduleRoot()
	if err != nil {
		return nil, err
	}
	var complaint strings.Builder
	cmd := exec.Command("git", "archive", "--format=zip", "-0", commit)
	cmd.Dir = root
	cmd.Stderr = &complaint
	archive, err := cmd.Output()
	if err != nil {
		return nil, fmt.Errorf("%w: %s", err, strings.TrimSpace(complaint.String()))
	}
	return zip.NewReader(bytes.NewReader(archive), int64(len(archive)))
}
