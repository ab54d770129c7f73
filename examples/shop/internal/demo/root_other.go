//go:build !unix

package demo

import "os/exec"

func dropRoot(*exec.Cmd, ...string) error { return nil }
