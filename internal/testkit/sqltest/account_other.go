//go:build !unix

package sqltest

import (
	"os/exec"
	"syscall"
)

type account struct{}

func unprivileged() (*account, error) { return nil, nil }

func (*account) give(string) error { return nil }

func confine(*exec.Cmd, *account, syscall.Signal) {}

func memoryDir() string { return "" }
