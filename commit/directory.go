package commit

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"strings"

	"github.com/nbac/nbac/internal/network/mesh"
)

// Peers catch a restored log by its being behind what they remember (rule 7).
// But each start moves a log on, so one that a supervisor keeps restarting
// would catch up and be let in. A file beside the log makes the verdict last.
const restoredFile = "restored"

func markRestored(dir string, why error) error {
	return writeLine(filepath.Join(dir, restoredFile), why.Error())
}

func checkNotRestored(dir string) error {
	path := filepath.Join(dir, restoredFile)
	_, err := os.Lstat(path)
	if err == nil {
		return fmt.Errorf("%w, as %s records: start the node with an empty data directory", mesh.ErrRestored, path)
	}
	return nil
}

// A log keeps the name that it was first opened with. Under another, peers
// would count it as two members, and send it another node's branches. This file
// holds the log identity and that name, on one line.
const nameFile = "name"

// claimName refuses a log that has another name. A file that is missing, torn
// or left by an earlier log is written anew.
func claimName(dir string, log uint64, name string) error {
	path := filepath.Join(dir, nameFile)
	prefix := logName(log) + " "
	text, err := os.ReadFile(path)
	if err != nil && !errors.Is(err, fs.ErrNotExist) {
		return err
	}
	line, whole := strings.CutSuffix(string(text), "\n")
	owner, ours := strings.CutPrefix(line, prefix)
	switch {
	case !whole || !ours:
		return writeLine(path, prefix+name)
	case owner != name:
		return fmt.Errorf("the directory %s belongs to node %.128q: a new name needs an empty one", dir, owner)
	}
	return nil
}

// A log with open branches in a resource that is not configured is usually a
// mistake, and Open refuses it. This file says that the node's host adds
// resources after Open, so that such branches are to wait for theirs.
const addsResourcesFile = "adds-resources"

func markAddsResources(dir string) error {
	if addsResources(dir) {
		return nil
	}
	return writeLine(filepath.Join(dir, addsResourcesFile), "This node has been given resources while it ran.")
}

func addsResources(dir string) bool {
	_, err := os.Lstat(filepath.Join(dir, addsResourcesFile))
	return err == nil
}

func writeLine(path, line string) error {
	f, err := os.OpenFile(path, os.O_WRONLY|os.O_CREATE|os.O_TRUNC, 0o600)
	if err != nil {
		return err
	}
	_, err = fmt.Fprintln(f, line)
	return errors.Join(err, f.Sync(), f.Close())
}
