//go:build unix

package demo

import (
	"os"
	"os/exec"
	"syscall"
)

// nobody is that account's number on Linux.
const nobody = 65534

// dropRoot gives a command and its files to nobody if this is root, as which
// PostgreSQL will not run.
func dropRoot(cmd *exec.Cmd, paths ...string) error {
	if os.Geteuid() != 0 {
		return nil
	}
	cmd.SysProcAttr = &syscall.SysProcAttr{Credential: &syscall.Credential{Uid: nobody, Gid: nobody}}
	for _, path := range paths {
		if err := os.Chown(path, nobody, nobody); err != nil {
			return err
		}
	}
	return nil
}
