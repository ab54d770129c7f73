package main

import (
	"context"
	"flag"
	"fmt"
	"runtime"

	"github.com/nbac/nbac/internal/host/version"
)

var versionCommand = command{
	name: "version", summary: "print this build, and the formats that it speaks",
	help: `Prints the version of this program, the versions of the wire that it speaks, and
those of the log that it opens. "nbac status" shows the same of each running member.`,
	setup: func(t *tool, flags *flag.FlagSet) action {
		t.jsonFlag(flags)
		return func(context.Context, []string) error {
			b := build{
				Version: version.Build(), Go: runtime.Version(), Platform: runtime.GOOS + "/" + runtime.GOARCH,
				Wire: formats{version.OldestWire, version.Wire}, Log: formats{version.OldestLog, version.Log},
			}
			return report(t, b, b.write)
		}
	},
}

// build is what "nbac version" prints.
type build struct {
	Version  string  `json:"version"`
	Go       string  `json:"go"`
	Platform string  `json:"platform"`
	Wire     formats `json:"wire"`
	Log      formats `json:"log"`
}

// formats is a range of a format's versions.
type formats struct {
	Oldest int `json:"oldest"`
	Newest int `json:"newest"`
}

func (b build) write(out *sheet) {
	out.row("Version:", b.Version)
	out.row("Built with:", b.Go+" for "+b.Platform)
	out.row("Wire:", fmt.Sprintf("speaks versions %d to %d", b.Wire.Oldest, b.Wire.Newest))
	out.row("Log:", fmt.Sprintf("opens versions %d to %d", b.Log.Oldest, b.Log.Newest))
}
