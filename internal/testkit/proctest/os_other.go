//go:build !linux

package proctest

import "os/exec"

func tieToTest(*exec.Cmd) (untie func()) { return func() {} }
