package integration

import (
	"errors"
	"os"
	"slices"
	"sync"
	"testing"

	"github.com/nbac/nbac/commit"
)

// Options describe a Cluster.
type Options struct {
	// Nodes are the names of the durable members. The default is a, b and c.
	Nodes []string

	// Stateless are the names of further members, which have no disk. Each of
	// their starts is a new member under the same name, at a new address.
	Stateless []string

	// Resources opens a node's resources, each time that it starts. The
	// directory is theirs, and outlives all but Wipe; a stateless member's is
	// empty at each start. A node with none is a witness.
	Resources func(node, dir string) (map[string]commit.Resource, error)

	// Configure, if set, adjusts a node's Config each time that it starts.
	Configure func(*commit.Config)
}

// Cluster is a set of real nodes in the test's process.
//
// A method that cannot do its job, or waits 30 s in vain, ends the test with
// the reason. So call all but Node from the test's own goroutine, as with Fatal.
type Cluster struct {
	t       testing.TB
	options Options
	secret  []byte // keeps out other tests' nodes, which may dial a port that we reuse
	logs    logTail
	members []*member

	mu    sync.RWMutex   // guards the rest, and each member's boot
	side  map[string]int // nodes can talk if their sides are equal
	sides int
}

// Start starts a cluster, and returns once its nodes have all met. It is closed
// when the test ends, which fails if a node has stopped by itself and was not
// crashed since. A test that fails shows the nodes' logs.
func Start(t testing.TB, o Options) *Cluster {
	t.Helper()
	if len(o.Nodes) == 0 {
		o.Nodes = []string{"a", "b", "c"}
	}
	c := &Cluster{t: t, options: o, secret: newSecret(), side: make(map[string]int)}
	for i, name := range c.names() {
		if c.member(name) != nil {
			t.Fatalf("integration: two nodes are named %q", name)
		}
		c.members = append(c.members, &member{name: name, dir: t.TempDir(), stateless: i >= len(o.Nodes)})
	}
	t.Cleanup(c.close)
	c.Restart(c.names()...)
	return c
}

func (c *Cluster) names() []string { return slices.Concat(c.options.Nodes, c.options.Stateless) }

func (c *Cluster) close() {
	for _, m := range c.running() {
		err := m.boot.node.Err()
		if err != nil && !errors.Is(err, commit.ErrClosed) {
			c.t.Errorf("integration: %v", err)
		}
	}
	if err := c.crash(c.members); err != nil {
		c.t.Errorf("integration: %v", err)
	}
	logs := c.logs.String()
	if c.t.Failed() && logs != "" {
		c.t.Logf("the nodes logged:\n%s", logs)
	}
}

// Node returns the latest run of a node, which has stopped if it was crashed.
// It returns nil for a name that is not in the cluster.
func (c *Cluster) Node(name string) *commit.Node {
	c.mu.RLock()
	defer c.mu.RUnlock()
	m := c.member(name)
	if m != nil && m.boot != nil {
		return m.boot.node
	}
	return nil
}

// Crash stops nodes at one instant, as a power cut would: they say nothing more,
// and their logs lose what was not synced. Then it closes their resources.
func (c *Cluster) Crash(names ...string) {
	c.t.Helper()
	c.check(c.crash(c.named(names)))
}

// Restart starts nodes again, after crashing those that still run. It returns
// once they have met every node that they can reach. A stateless one comes back
// as a new member, which adopts what the old one left.
func (c *Cluster) Restart(names ...string) {
	c.t.Helper()
	c.Crash(names...)
	for _, m := range c.named(names) {
		c.check(c.start(m))
	}
	c.await("the nodes to meet", c.met)
}

// Wipe crashes nodes and deletes their logs and their resources' directories.
// Restart then brings up new members under the old names.
func (c *Cluster) Wipe(names ...string) {
	c.t.Helper()
	c.Crash(names...)
	for _, m := range c.named(names) {
		c.check(os.RemoveAll(m.dir))
	}
}

// Partition silently cuts a group of nodes off from all others, gossip
// included. It returns at once, before any node has noticed.
func (c *Cluster) Partition(names ...string) {
	c.t.Helper()
	group := c.named(names)
	c.mu.Lock()
	defer c.mu.Unlock()
	c.sides++
	for _, m := range group {
		c.side[m.name] = c.sides
	}
}

// Heal ends every partition, and returns once the running nodes have met again.
func (c *Cluster) Heal() {
	c.t.Helper()
	c.mu.Lock()
	clear(c.side)
	c.mu.Unlock()
	c.await("the nodes to meet", c.met)
}

func (c *Cluster) check(err error) {
	c.t.Helper()
	if err != nil {
		c.t.Fatalf("integration: %v", err)
	}
}

func (c *Cluster) apart(a, b string) bool {
	c.mu.RLock()
	defer c.mu.RUnlock()
	return c.side[a] != c.side[b]
}

func (c *Cluster) member(name string) *member {
	i := slices.IndexFunc(c.members, func(m *member) bool { return m.name == name })
	if i >= 0 {
		return c.members[i]
	}
	return nil
}

func (c *Cluster) named(names []string) (list []*member) {
	c.t.Helper()
	if len(names) == 0 {
		c.t.Fatalf("integration: no node is named")
	}
	for _, name := range names {
		m := c.member(name)
		if m == nil {
			c.t.Fatalf("integration: no node is named %q, only %q", name, c.names())
		}
		if !slices.Contains(list, m) {
			list = append(list, m)
		}
	}
	return list
}

func (c *Cluster) running() []*member {
	return slices.DeleteFunc(slices.Clone(c.members), func(m *member) bool { return m.boot == nil || m.boot.crashed.Load() })
}

// chosen returns the named members, which must be running, or else all that are.
func (c *Cluster) chosen(names []string) []*member {
	c.t.Helper()
	list := slices.DeleteFunc(c.running(), func(m *member) bool { return m.boot.node.Err() != nil })
	if len(list) == 0 {
		c.t.Fatalf("integration: no node is running")
	}
	if len(names) == 0 {
		return list
	}
	named := c.named(names)
	for _, m := range named {
		if !slices.Contains(list, m) {
			c.t.Fatalf("integration: node %q is not running", m.name)
		}
	}
	return named
}
