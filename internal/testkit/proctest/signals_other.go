//go:build !unix

package proctest

import (
	"os"
	"testing"
)

var sigstop, sigcont os.Signal

func needSignals(t testing.TB) { t.Skip("this test needs the signals of Unix") }
