//go:build unix

package proctest

import (
	"syscall"
	"testing"
)

const sigstop, sigcont = syscall.SIGSTOP, syscall.SIGCONT

func needSignals(testing.TB) {}
