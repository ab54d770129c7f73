//go:build unix && !linux

package sqltest

import "syscall"

func endWithParent(syscall.Signal) *syscall.SysProcAttr { return &syscall.SysProcAttr{} }

func memoryDir() string { return "" }
