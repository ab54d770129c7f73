package version

import (
	"runtime/debug"
	"testing"
)

func TestTheBuildIsThisModulesAndNotItsHosts(t *testing.T) {
	host := debug.Module{Path: "example.com/shop", Version: "v9.0.0"}
	for want, info := range map[string]*debug.BuildInfo{
		"v1.1.0": {Main: debug.Module{Path: module, Version: "v1.1.0"}},
		"v1.2.0": {Main: host, Deps: []*debug.Module{{Path: module, Version: "v1.2.0"}}},
		"v1.3.0": {Main: host, Deps: []*debug.Module{{Path: module, Version: "v1.2.0", Replace: &debug.Module{Version: "v1.3.0"}}}},
		unknown:  {Main: host, Deps: []*debug.Module{{Path: module, Version: "v1.2.0", Replace: &debug.Module{Path: "../nbac"}}}},
	} {
		if got := find(info); got != want {
			t.Errorf("got %q, want %q", got, want)
		}
	}
}
