package mesh_test

import (
	"bytes"
	"context"
	"flag"
	"fmt"
	"math/rand/v2"
	"runtime/debug"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/hashicorp/go-hclog"
	"go.uber.org/goleak"

	"github.com/nbac/nbac/internal/network/mesh"
)

func TestMain(m *testing.M) {
	// These tests mostly wait, but under the race detector a dozen clusters in
	// one process need more than two cores just to keep time.
	parallel := "12"
	if info, ok := debug.ReadBuildInfo(); ok && slices.Contains(info.Settings, debug.BuildSetting{Key: "-race", Value: "true"}) {
		parallel = "3"
	}
	_ = flag.Set("test.parallel", parallel)
	goleak.VerifyTestMain(m)
}

// secret keeps a test's nodes from joining another's, should a port be reused.
func secret(t testing.TB) []byte { return []byte("the secret of the cluster of " + t.Name()) }

// node is a Mesh and a record of all that its handler heard.
type node struct {
	*mesh.Mesh
	cfg    mesh.Config
	synced atomic.Uint64
	cuts   sync.Map // of peer names

	mu        sync.Mutex
	changes   []mesh.Peer
	changedAt time.Time
	received  map[string][]byte
	beats     map[string]int
	fatal     error
	log       bytes.Buffer
}

// start runs a node with a fresh log, unless an option says otherwise.
func start(t testing.TB, name string, options ...func(*mesh.Config)) *node {
	t.Helper()
	n := &node{received: map[string][]byte{}, beats: map[string]int{}}
	n.cfg = mesh.Config{
		Self:   mesh.Identity{Name: name, Log: rand.Uint64(), Boot: rand.Uint64(), Starts: 1},
		Listen: "127.0.0.1:0", Secrets: [][]byte{secret(t)}, Synced: n.synced.Load,
		Logger: hclog.New(&hclog.LoggerOptions{Output: n, Level: hclog.Info}),
	}
	for _, option := range options {
		option(&n.cfg)
	}
	if n.cfg.Cut == nil {
		n.cfg.Cut = func(peer string) bool { _, cut := n.cuts.Load(peer); return cut }
	}
	n.synced.Store(n.cfg.OpenedAt)
	var err error
	n.Mesh, err = mesh.New(n.cfg)
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() {
		n.stop(t)
		if t.Failed() {
			t.Logf("%s heard %+v and logged:\n%s", name, n.changes, n.logged())
		}
	})
	if err := n.Start(n); err != nil {
		t.Fatal(err)
	}
	return n
}

func (n *node) stop(t testing.TB) {
	if err := n.Close(); err != nil {
		t.Error(err)
	}
}

func seeds(nodes ...*node) func(*mesh.Config) {
	return func(c *mesh.Config) {
		for _, n := range nodes {
			c.Peers = append(c.Peers, n.Addr())
		}
	}
}

// nextBoot makes a node the next boot of old's log.
func nextBoot(old *node) func(*mesh.Config) {
	return func(c *mesh.Config) {
		c.Self.Log, c.Self.Starts, c.OpenedAt = old.cfg.Self.Log, old.cfg.Self.Starts+1, old.synced.Load()
	}
}

// cluster starts nodes that know only the first, and waits until each trusts all.
func cluster(t testing.TB, size int) []*node {
	t.Helper()
	nodes := []*node{start(t, "n0")}
	for i := 1; i < size; i++ {
		nodes = append(nodes, start(t, fmt.Sprint("n", i), seeds(nodes[0])))
	}
	awaitMesh(t, nodes...)
	return nodes
}

func awaitMesh(t testing.TB, nodes ...*node) {
	t.Helper()
	for _, a := range nodes {
		for _, b := range nodes {
			if a != b {
				eventually(t, a.name()+" trusts "+b.name(), func() bool { return a.trusts(b) })
			}
		}
	}
}

func eventually(t testing.TB, what string, holds func() bool) {
	t.Helper()
	for deadline := time.Now().Add(30 * time.Second); !holds(); time.Sleep(5 * time.Millisecond) {
		if time.Now().After(deadline) {
			t.Fatalf("never happened: %s", what)
		}
	}
}

func (n *node) Receive(from mesh.Identity, batch []byte) error {
	n.mu.Lock()
	defer n.mu.Unlock()
	n.received[from.Name] = append(n.received[from.Name], batch...)
	return nil
}

func (n *node) PeerChanged(p mesh.Peer) {
	n.mu.Lock()
	defer n.mu.Unlock()
	n.changes, n.changedAt = append(n.changes, p), time.Now()
}

func (n *node) Heartbeat(from mesh.Identity) {
	n.mu.Lock()
	defer n.mu.Unlock()
	n.beats[from.Name]++
}

func (n *node) Fatal(err error) {
	n.mu.Lock()
	defer n.mu.Unlock()
	n.fatal = err
}

func (n *node) Write(line []byte) (int, error) {
	n.mu.Lock()
	defer n.mu.Unlock()
	return n.log.Write(line)
}

func (n *node) name() string { return n.cfg.Self.Name }

func (n *node) logged() string {
	n.mu.Lock()
	defer n.mu.Unlock()
	return n.log.String()
}

func (n *node) failure() error {
	n.mu.Lock()
	defer n.mu.Unlock()
	return n.fatal
}

func (n *node) beatsFrom(peer *node) int {
	n.mu.Lock()
	defer n.mu.Unlock()
	return n.beats[peer.name()]
}

func (n *node) from(peer *node) string {
	n.mu.Lock()
	defer n.mu.Unlock()
	return string(n.received[peer.name()])
}

// history returns every change that n heard of under a name.
func (n *node) history(name string) []mesh.Peer {
	n.mu.Lock()
	defer n.mu.Unlock()
	return slices.DeleteFunc(slices.Clone(n.changes), func(p mesh.Peer) bool { return p.Name != name })
}

// latest returns the last change that n heard of under peer's name.
func (n *node) latest(peer *node) mesh.Peer {
	if h := n.history(peer.name()); len(h) > 0 {
		return h[len(h)-1]
	}
	return mesh.Peer{}
}

func (n *node) trusts(peer *node) bool {
	p := n.latest(peer)
	return p.Identity == peer.cfg.Self && !p.Suspected
}

func (n *node) suspects(peer *node) bool { return n.latest(peer).Suspected }

func (n *node) awaitLog(t *testing.T, words string) {
	t.Helper()
	eventually(t, n.name()+" logs "+words, func() bool { return strings.Contains(n.logged(), words) })
}

// deliver sends one message, once, and waits for it.
func deliver(t testing.TB, from, to *node) {
	t.Helper()
	msg := fmt.Sprintf("<%x>", rand.Uint64())
	from.Send(to.cfg.Self.Log, []byte(msg))
	eventually(t, to.name()+" hears "+from.name(), func() bool { return strings.Contains(to.from(from), msg) })
}

// sever silences both directions between two nodes, and mend undoes that.
func sever(a, b *node) {
	a.cuts.Store(b.name(), true)
	b.cuts.Store(a.name(), true)
}

func mend(nodes ...*node) {
	for _, n := range nodes {
		n.cuts.Clear()
	}
}

// chatter keeps sending, as a protocol with work in flight does, until stop.
func chatter(t testing.TB, from, to *node) (stop func()) {
	var running sync.WaitGroup
	ctx, cancel := context.WithCancel(t.Context())
	running.Go(func() {
		for ; ctx.Err() == nil; time.Sleep(20 * time.Millisecond) {
			from.Send(to.cfg.Self.Log, []byte("."))
		}
	})
	stop = func() {
		cancel()
		running.Wait()
	}
	t.Cleanup(stop)
	return stop
}

// awaitBeats lets time pass, as n counts it: in a peer's heartbeats.
func (n *node) awaitBeats(t testing.TB, peer *node, count int) {
	t.Helper()
	want := n.beatsFrom(peer) + count
	eventually(t, "heartbeats", func() bool { return n.beatsFrom(peer) >= want })
}

// requireCalm fails if any node has suspected another or logged anything.
func requireCalm(t *testing.T, nodes ...*node) {
	t.Helper()
	requireNoSuspicion(t, nodes...)
	for _, n := range nodes {
		if n.logged() != "" {
			t.Errorf("%s was not quiet", n.name())
		}
	}
}

func requireNoSuspicion(t *testing.T, nodes ...*node) {
	t.Helper()
	for _, n := range nodes {
		for _, peer := range nodes {
			if slices.ContainsFunc(n.history(peer.name()), func(p mesh.Peer) bool { return p.Suspected }) {
				t.Errorf("%s suspected %s", n.name(), peer.name())
			}
		}
	}
}

// slow skips a test that takes seconds, under -short.
func slow(t *testing.T) {
	t.Helper()
	if testing.Short() {
		t.Skip("it takes seconds")
	}
}
