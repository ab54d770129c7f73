package wal

import (
	"errors"
	"io/fs"
	"os"
	"syscall"
)

const errSharingViolation = syscall.Errno(32)

// lock opens a file in a sharing mode that locks it. A writer creates it.
func lock(path string, write bool) (*os.File, error) {
	name, err := syscall.UTF16PtrFromString(path)
	if err != nil {
		return nil, err
	}
	var access, create uint32 = syscall.GENERIC_READ, syscall.OPEN_EXISTING
	var share uint32 = syscall.FILE_SHARE_READ
	if write {
		access = access | syscall.GENERIC_WRITE
		create = syscall.OPEN_ALWAYS
		share = 0
	}
	h, err := syscall.CreateFile(name, access, share, nil, create, syscall.FILE_ATTRIBUTE_NORMAL, 0)
	if errors.Is(err, errSharingViolation) {
		return nil, ErrLocked
	}
	if err != nil {
		return nil, &fs.PathError{Op: "open", Path: path, Err: err}
	}
	return os.NewFile(uintptr(h), path), nil
}

func unlock(f *os.File) error { return f.Close() }

// syncDir does nothing: Windows cannot sync a directory that os.Open opened,
// and NTFS journals changes to names.
func syncDir(string) error { return nil }
