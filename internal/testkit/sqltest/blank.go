package sqltest

import (
	"crypto/sha256"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
)

// initialize makes a new server's data. MySQL takes seconds of CPU over that, so
// the first blank directory of each build is kept in the user's cache, and copied.
func (s *Server) initialize() error {
	blank := s.blankDir()
	if _, err := os.Stat(blank); err == nil {
		return s.copyIn(blank)
	}
	if err := s.run(s.Kind.initialize(s)); err != nil || blank == "" {
		return err
	}
	// The cache only saves time, and another test binary may fill it first.
	draft := blank + "-" + filepath.Base(s.dir)
	_ = os.Remove(filepath.Join(s.DataDir(), "auto.cnf")) // so that each copy draws its own UUID
	if os.CopyFS(draft, os.DirFS(s.DataDir())) != nil || os.Rename(draft, blank) != nil {
		_ = os.RemoveAll(draft)
	}
	return nil
}

// blankDir returns "" if there can be none. PostgreSQL's data holds its password.
func (s *Server) blankDir() string {
	cache, noCache := os.UserCacheDir()
	bin, noBin := os.Stat(s.bin)
	if noCache != nil || noBin != nil || s.Kind == Postgres {
		return ""
	}
	build := sha256.Sum256(fmt.Append(nil, bin.Size(), bin.ModTime().Unix(), s.Kind.initialize(&Server{bin: s.bin})))
	return filepath.Join(cache, "nbac-sqltest", fmt.Sprintf("%s-%x", s.Kind.Name, build[:8]))
}

func (s *Server) copyIn(dir string) error {
	if err := os.CopyFS(s.DataDir(), os.DirFS(dir)); err != nil {
		return err
	}
	return filepath.WalkDir(s.DataDir(), func(path string, _ fs.DirEntry, err error) error {
		if err != nil {
			return err
		}
		return s.owner.give(path)
	})
}
