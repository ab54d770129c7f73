package integration

import (
	"cmp"
	"crypto/rand"
	"errors"
	"fmt"
	"io"
	"net"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"sync/atomic"

	"github.com/hashicorp/go-hclog"

	"github.com/nbac/nbac/commit"
	"github.com/nbac/nbac/internal/host/seam"
	"github.com/nbac/nbac/internal/protocol"
)

// member is a node across its runs.
type member struct {
	name, dir, addr string
	stateless       bool
	boot            *boot // the latest run
}

// boot is one run of a node.
type boot struct {
	node      *commit.Node
	log       string
	resources map[string]commit.Resource
	crashed   atomic.Bool
}

const anyPort = "127.0.0.1:0"

var errCrashed = errors.New("the test crashed it")

func newSecret() []byte { return []byte(rand.Text()) }

func (c *Cluster) start(m *member) error {
	b := &boot{}
	dir := filepath.Join(m.dir, "resources")
	var err error
	if m.stateless {
		m.addr = ""
		err = os.RemoveAll(dir)
	}
	err = cmp.Or(err, os.MkdirAll(dir, 0o700))
	if err == nil && c.options.Resources != nil {
		b.resources, err = c.options.Resources(m.name, dir)
	}
	if err != nil {
		return fmt.Errorf("opening the resources of node %q: %w", m.name, err)
	}
	b.node, err = c.open(m, b, cmp.Or(m.addr, anyPort))
	var taken *net.OpError
	if m.addr != "" && errors.As(err, &taken) {
		// Something else has had the port since. A node may return at a new address.
		b.node, err = c.open(m, b, anyPort)
	}
	if err != nil {
		return errors.Join(err, b.closeResources())
	}
	b.log = b.node.Status().Self.Log
	c.mu.Lock()
	defer c.mu.Unlock()
	m.addr = b.node.Addr()
	m.boot = b
	return nil
}

func (c *Cluster) open(m *member, b *boot, listen string) (*commit.Node, error) {
	cfg := commit.Config{
		Name: m.name, Dir: filepath.Join(m.dir, "log"), Listen: listen, Secret: c.secret, Resources: b.resources,
		Logger: hclog.New(&hclog.LoggerOptions{Output: &c.logs}),
	}
	for _, peer := range c.members {
		// A stateless member remembers no addresses, so it needs those that are down too.
		neededIfDown := m.stateless && !peer.stateless
		if peer.boot != nil && (neededIfDown || !peer.boot.crashed.Load()) {
			cfg.Peers = append(cfg.Peers, peer.addr)
		}
	}
	if m.stateless {
		cfg.Stateless = true
		cfg.Dir = ""
	}
	if c.options.Configure != nil {
		c.options.Configure(&cfg)
	}
	m.stateless = cfg.Stateless
	if m.stateless && cfg.Name != m.name {
		return nil, fmt.Errorf("the stateless member %q must keep its name, by which it is crashed and cut off", m.name)
	}
	c.addFaults(seam.Of(&cfg), m, b)
	return commit.Open(cfg)
}

// addFaults adds what partitions and crashes need to any faults that this module's
// own tests have set in Configure.
func (c *Cluster) addFaults(faults *seam.Faults, m *member, b *boot) {
	own := *faults
	faults.Cut = func(peer string) bool { return c.apart(m.name, peer) }
	faults.Drop = func(e *protocol.Envelope) bool {
		return b.crashed.Load() || own.Drop != nil && own.Drop(e)
	}
	faults.BeforeWrite = func() error {
		if own.BeforeWrite != nil {
			if err := own.BeforeWrite(); err != nil {
				return err
			}
		}
		if b.crashed.Load() {
			return errCrashed
		}
		return nil
	}
}

// crash silences every victim, and stops its disk, before it closes any.
func (c *Cluster) crash(members []*member) error {
	var victims []*boot
	for _, m := range members {
		if m.boot != nil && !m.boot.crashed.Swap(true) {
			victims = append(victims, m.boot)
		}
	}
	closed := make(chan error, len(victims))
	for _, b := range victims {
		go func() {
			_ = b.node.Close() // reports the write that we failed
			closed <- b.closeResources()
		}()
	}
	return bounded("closing a node, which waits for its resources' calls,", func() (err error) {
		for range victims {
			err = errors.Join(err, <-closed)
		}
		return err
	})
}

func (b *boot) closeResources() (err error) {
	for name, r := range b.resources {
		cause := closeResource(r)
		if cause != nil {
			err = errors.Join(err, fmt.Errorf("closing resource %q: %w", name, cause))
		}
	}
	return err
}

func closeResource(r commit.Resource) error {
	switch r := r.(type) {
	case io.Closer:
		return r.Close()
	case interface{ Close() }:
		r.Close()
	}
	return nil
}

// logTail keeps the last lines that the nodes logged.
type logTail struct {
	mu    sync.Mutex
	lines []string
}

const maxLogLines = 200

func (l *logTail) Write(line []byte) (int, error) {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.lines = append(l.lines[max(0, len(l.lines)+1-maxLogLines):], string(line))
	return len(line), nil
}

func (l *logTail) String() string {
	l.mu.Lock()
	defer l.mu.Unlock()
	return strings.Join(l.lines, "")
}
