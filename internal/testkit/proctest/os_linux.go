package proctest

import (
	"os/exec"
	"runtime"
	"syscall"
)

// tieToTest has the process die with the test binary, which runs no cleanup
// when it times out. The kernel ties it to the thread that starts it, so that
// thread is kept until untie.
func tieToTest(cmd *exec.Cmd) (untie func()) {
	runtime.LockOSThread()
	cmd.SysProcAttr = &syscall.SysProcAttr{Pdeathsig: syscall.SIGKILL}
	return runtime.UnlockOSThread
}
