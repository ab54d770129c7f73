//go:build unix

package wal

import (
	"errors"
	"os"
	"syscall"
)

// lock opens and locks a file without waiting. A writer creates it.
func lock(path string, write bool) (*os.File, error) {
	flag := os.O_RDONLY
	how := syscall.LOCK_SH
	if write {
		flag = os.O_RDWR | os.O_CREATE
		how = syscall.LOCK_EX
	}
	f, err := os.OpenFile(path, flag, 0o600)
	if err != nil {
		return nil, err
	}
	if err := syscall.Flock(int(f.Fd()), how|syscall.LOCK_NB); err != nil {
		if errors.Is(err, syscall.EWOULDBLOCK) {
			err = ErrLocked
		}
		return nil, errors.Join(err, f.Close())
	}
	return f, nil
}

// unlock releases and closes a file. Closing alone would leave the lock to a
// memory mapping, or to a child process between its fork and its exec.
func unlock(f *os.File) error {
	return errors.Join(syscall.Flock(int(f.Fd()), syscall.LOCK_UN), f.Close())
}

func syncDir(path string) error {
	f, err := os.Open(path)
	if err != nil {
		return err
	}
	return errors.Join(f.Sync(), f.Close())
}
