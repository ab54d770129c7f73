package demo

import (
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	mathrand "math/rand/v2"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"time"

	"github.com/nbac/nbac/commit"
)

// cluster is three children and their directory.
type cluster struct {
	dir   string
	nodes []*node
}

type node struct {
	name, http string
	log        string // the file that takes its output
	args, env  []string
	cmd        *exec.Cmd
	exited     chan struct{}
}

func newCluster() (*cluster, error) {
	self, err := os.Executable()
	if err != nil {
		return nil, err
	}
	addrs, err := freeAddrs(6)
	if err != nil {
		return nil, err
	}
	dir, err := os.MkdirTemp("", "kv-demo-")
	if err != nil {
		return nil, err
	}
	c := &cluster{dir: dir}
	listen := addrs[:3]
	web := addrs[3:]
	env := append(os.Environ(), "NBAC_SECRET="+rand.Text(), "NBAC_TOKEN=")
	for i, name := range []string{"a", "b", "c"} {
		c.nodes = append(c.nodes, &node{name: name, http: web[i], log: filepath.Join(dir, name+".txt"), env: env, args: []string{
			self, "serve", "--name", name, "--dir", filepath.Join(dir, name), "--listen", listen[i], "--http", web[i],
			"--peers", strings.Join(listen, ","), "--shards", fmt.Sprintf("a=%s,b=%s,c=%s", web[0], web[1], web[2]),
		}})
	}
	return c, nil
}

// freeAddrs picks from below the ports that the system hands out, so that a
// dead node's are still free when it returns.
func freeAddrs(count int) (addrs []string, err error) {
	for range 1000 {
		addr := fmt.Sprint("127.0.0.1:", 20000+mathrand.IntN(10000))
		err = bindable(addr)
		if err == nil && !slices.Contains(addrs, addr) {
			addrs = append(addrs, addr)
			if len(addrs) == count {
				return addrs, nil
			}
		}
	}
	return nil, fmt.Errorf("no free ports on loopback: %w", err)
}

func bindable(addr string) error {
	stream, err := net.Listen("tcp", addr)
	if err != nil {
		return err
	}
	packets, err := net.ListenPacket("udp", addr)
	if err == nil {
		err = packets.Close()
	}
	return errors.Join(err, stream.Close())
}

func (c *cluster) close() error {
	for _, n := range c.nodes {
		n.kill()
	}
	return os.RemoveAll(c.dir)
}

// logs returns the nodes' output, to follow an error.
func (c *cluster) logs() (text string) {
	for _, n := range c.nodes {
		if b, err := os.ReadFile(n.log); err == nil {
			text += fmt.Sprintf("\n\nThe output of node %s:\n%s", n.name, strings.TrimSpace(string(b)))
		}
	}
	return text
}

// await waits until the status of each node in turn is as wanted.
func await(ctx context.Context, nodes []*node, wanted func(commit.Status) bool) error {
	for _, n := range nodes {
		for {
			st, err := n.status(ctx)
			if err == nil && wanted(st) {
				break
			}
			select {
			case <-n.exited:
				return fmt.Errorf("node %s has stopped: %v", n.name, n.cmd.ProcessState)
			case <-ctx.Done():
				return fmt.Errorf("waiting for node %s: %w", n.name, errors.Join(ctx.Err(), err))
			case <-time.After(time.Millisecond):
			}
		}
	}
	return nil
}

func (n *node) start() error {
	log, err := os.OpenFile(n.log, os.O_CREATE|os.O_APPEND|os.O_WRONLY, 0o600)
	if err != nil {
		return err
	}
	defer func() { _ = log.Close() }() // the child has its own handle
	cmd := exec.Command(n.args[0], n.args[1:]...)
	exited := make(chan struct{})
	cmd.Env = n.env
	cmd.Stdout = log
	cmd.Stderr = log
	if err := cmd.Start(); err != nil {
		return fmt.Errorf("starting node %s: %w", n.name, err)
	}
	n.cmd = cmd
	n.exited = exited
	go func() {
		_ = cmd.Wait() // ProcessState has the result
		close(exited)
	}()
	return nil
}

func (n *node) kill() {
	if n.cmd != nil {
		_ = n.cmd.Process.Kill() // fails if it has exited
		<-n.exited
	}
}
