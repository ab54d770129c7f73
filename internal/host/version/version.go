// Package version says which build of nbac this is, and which formats it speaks.
package version

import (
	"runtime/debug"
	"sync"
)

// The versions of the wire that this build speaks, and of the log that it reads.
const (
	OldestWire = 1
	Wire       = 3
	OldestLog  = 1
	Log        = 3
)

const module = "github.com/nbac/nbac"

// Build returns the version of this module that the program was built with, or
// "(devel)" if the toolchain recorded none.
func Build() string { return build() }

var build = sync.OnceValue(func() string {
	info, ok := debug.ReadBuildInfo()
	if !ok {
		return unknown
	}
	return find(info)
})

const unknown = "(devel)"

func find(info *debug.BuildInfo) string {
	for _, m := range append([]*debug.Module{&info.Main}, info.Deps...) {
		if m.Path != module {
			continue
		}
		if m.Replace != nil {
			m = m.Replace
		}
		if m.Version != "" {
			return m.Version
		}
	}
	return unknown
}
