package demo

import (
	"fmt"
	"os"
	"syscall"
)

func freeze(p *os.Process) error { return callNT("NtSuspendProcess", p) }

func thaw(p *os.Process) error { return callNT("NtResumeProcess", p) }

func callNT(name string, p *os.Process) error {
	const suspendResume = 0x0800 // PROCESS_SUSPEND_RESUME
	handle, err := syscall.OpenProcess(suspendResume, false, uint32(p.Pid))
	if err != nil {
		return err
	}
	defer func() { _ = syscall.CloseHandle(handle) }()
	status, _, _ := syscall.NewLazyDLL("ntdll.dll").NewProc(name).Call(uintptr(handle))
	if uint32(status) != 0 {
		return fmt.Errorf("%s: status %#x", name, status)
	}
	return nil
}
