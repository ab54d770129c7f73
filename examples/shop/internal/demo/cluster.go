package demo

import (
	"bufio"
	"context"
	"crypto/rand"
	"fmt"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"time"
)

// cluster runs this program's other commands as processes.
type cluster struct {
	dir       string // the witnesses' logs, and what all the processes print
	secret    string
	witnesses []string
	processes []*process
}

type process struct {
	cmd  *exec.Cmd
	addr string
}

func newCluster() (*cluster, error) {
	dir, err := os.MkdirTemp("", "shop-demo-")
	return &cluster{dir: dir, secret: rand.Text()}, err
}

// start returns once the process has said where it listens.
func (c *cluster) start(ctx context.Context, dsn string, args ...string) (*process, error) {
	self, err := os.Executable()
	if err != nil {
		return nil, err
	}
	output, err := os.OpenFile(filepath.Join(c.dir, "output"), os.O_CREATE|os.O_APPEND|os.O_WRONLY, 0o600)
	if err != nil {
		return nil, err
	}
	defer func() { _ = output.Close() }()
	p := &process{cmd: exec.CommandContext(ctx, self, append(args, "--peers", strings.Join(c.witnesses, ","))...)}
	p.cmd.Env = append(os.Environ(), "NBAC_SECRET="+c.secret, "SHOP_DSN="+dsn)
	p.cmd.Stderr = output
	stdout, err := p.cmd.StdoutPipe()
	if err == nil {
		err = p.cmd.Start()
	}
	if err != nil {
		return nil, err
	}
	c.processes = append(c.processes, p)
	if _, err := fmt.Fscanf(bufio.NewReader(stdout), "listening at %s\n", &p.addr); err != nil {
		return nil, fmt.Errorf("shop %s did not start", args[0])
	}
	return p, nil
}

func (c *cluster) startWitness(ctx context.Context, name string) error {
	p, err := c.start(ctx, "", "witness", "--name", name, "--dir", filepath.Join(c.dir, name))
	if err == nil {
		c.witnesses = append(c.witnesses, p.addr)
	}
	return err
}

// startReplica returns once the replica can commit.
func (c *cluster) startReplica(ctx context.Context, s *service) (*process, error) {
	p, err := c.start(ctx, s.dsn, s.args...)
	if err != nil {
		return nil, err
	}
	return p, until(ctx, "a replica to be ready", func() (bool, error) {
		return send(ctx, http.MethodGet, "http://"+p.addr+"/ready", "") == http.StatusOK, nil
	})
}

// kill is kill -9, of all at once.
func kill(processes ...*process) {
	for _, p := range processes {
		_ = p.cmd.Process.Kill() // it may have gone
	}
	for _, p := range processes {
		_ = p.cmd.Wait()
	}
}

func (c *cluster) output() string {
	text, _ := os.ReadFile(filepath.Join(c.dir, "output"))
	return string(text)
}

func (c *cluster) close() {
	kill(c.processes...)
	_ = os.RemoveAll(c.dir)
}

func until(ctx context.Context, what string, done func() (bool, error)) error {
	for {
		ok, err := done()
		if err == nil && !ok {
			time.Sleep(2 * time.Millisecond)
			err = ctx.Err()
		}
		if err != nil {
			return fmt.Errorf("waiting for %s: %w", what, err)
		}
		if ok {
			return nil
		}
	}
}

// send returns the answer's status, or 0 if there is none.
func send(ctx context.Context, method, url, body string) int {
	req, err := http.NewRequestWithContext(ctx, method, url, strings.NewReader(body))
	if err != nil {
		return 0
	}
	resp, err := http.DefaultClient.Do(req)
	if err != nil {
		return 0
	}
	_ = resp.Body.Close()
	return resp.StatusCode
}
