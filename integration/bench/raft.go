package main

import (
	"context"
	"encoding/gob"
	"fmt"
	"io"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"time"
)

// raftPeer runs the program in ./raft. That is a module of its own, because
// hashicorp/raft does not build beside the memberlist that nbac uses.
type raftPeer struct {
	cmd     *exec.Cmd
	orders  io.WriteCloser
	samples *gob.Decoder
}

func (b *bench) startRaft() (*raftPeer, error) {
	b.say("building the Raft peer")
	root, err := exec.CommandContext(b.ctx, "go", "list", "-m", "-f", "{{.Dir}}", "github.com/nbac/nbac").Output()
	if err != nil {
		return nil, fmt.Errorf("finding the sources, which takes Go and a clone to run in: %w", err)
	}
	binary := filepath.Join(b.dir, "raft.exe")
	build := exec.CommandContext(b.ctx, "go", "build", "-o", binary)
	build.Dir = filepath.Join(strings.TrimSpace(string(root)), "integration", "bench", "raft")
	build.Stderr = b.progress
	if err := build.Run(); err != nil {
		return nil, fmt.Errorf("building the Raft peer: %w", err)
	}
	r := &raftPeer{cmd: exec.CommandContext(b.ctx, binary, b.dir)}
	r.cmd.Stderr = os.Stderr
	r.orders, err = r.cmd.StdinPipe()
	if err != nil {
		return nil, err
	}
	samples, err := r.cmd.StdoutPipe()
	if err != nil {
		return nil, err
	}
	r.samples = gob.NewDecoder(samples)
	return r, r.cmd.Start()
}

func (r *raftPeer) measure(_ context.Context, clients int, length time.Duration) (s sample, err error) {
	if _, err := fmt.Fprintln(r.orders, clients, int64(length), len(payload)); err != nil {
		return s, err
	}
	err = r.samples.Decode(&s)
	return s, err
}

func (r *raftPeer) close() {
	_ = r.orders.Close()
	_ = r.cmd.Wait()
}
