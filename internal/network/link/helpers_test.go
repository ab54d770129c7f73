package link

import (
	"errors"
	"flag"
	"io"
	"net"
	"os"
	"slices"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"go.uber.org/goleak"

	"github.com/nbac/nbac/internal/liveness"
	"github.com/nbac/nbac/internal/network/greet"
)

func TestMain(m *testing.M) {
	flag.Parse()
	if flag.Lookup("test.fuzz").Value.String() != "" || flag.Lookup("test.fuzzworker").Value.String() == "true" {
		os.Exit(m.Run()) // the fuzzer leaves a goroutine of its own
	}
	_ = flag.Set("test.parallel", "16") // these tests mostly wait
	goleak.VerifyTestMain(m)
}

// host is a Node on a loopback port, and its handler.
type host struct {
	*Node
	onReceive func(from Identity, batch []byte) error
	received  atomic.Int64 // bytes
	gossip    *overheard

	mu   sync.Mutex
	view map[string]Peer
}

// overheard is gossip that has only its table, in which time stands still.
type overheard struct {
	mimic  atomic.Bool
	deaths atomic.Int32

	mu    sync.Mutex
	table *liveness.Table
	now   time.Duration
}

func newOverheard() *overheard {
	return &overheard{table: liveness.New(liveness.Config{Interval: time.Second})}
}

func (o *overheard) Report(b liveness.Boot, e liveness.Evidence) liveness.Standing {
	o.mu.Lock()
	defer o.mu.Unlock()
	return o.table.Report(b, e, o.now)
}

func (o *overheard) Standing(b liveness.Boot) liveness.Standing {
	o.mu.Lock()
	defer o.mu.Unlock()
	return o.table.Standing(b)
}

func (o *overheard) Mimic(on bool)           { o.mimic.Store(on) }
func (o *overheard) TellDeath(liveness.Boot) { o.deaths.Add(1) }
func (*overheard) SetCard(string)            {}
func (*overheard) Check() bool               { return false }
func (*overheard) Retire()                   {}

// tell is what gossip does on learning something of a boot.
func (n *Node) tell(r Rumor, all ...liveness.Evidence) {
	for _, evidence := range all {
		n.cfg.Gossip.Report(r.Boot, evidence)
	}
	n.Hear(r)
}

func newHost(t testing.TB, cfg Config, onReceive func(Identity, []byte) error) *host {
	t.Helper()
	l, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		t.Fatal(err)
	}
	h := &host{onReceive: onReceive, gossip: newOverheard(), view: map[string]Peer{}}
	cfg.Addr, cfg.Gossip = l.Addr().String(), h.gossip
	h.Node, err = New(cfg)
	if err == nil {
		err = h.Start(h)
	}
	if err != nil {
		t.Fatal(err)
	}
	h.running.Go(func() { greet.Serve(h.ctx, l, h.Accept) })
	t.Cleanup(h.Close)
	return h
}

func self(name string, log uint64) Config { return Config{Self: Identity{name, log, log, 1}} }

// pair links a to b, whose handler is onReceive.
func pair(t testing.TB, secrets [][]byte, onReceive func(Identity, []byte) error) (a, b *host) {
	first, second := self("a", 10), self("b", 20)
	first.Secrets, second.Secrets = secrets, secrets
	b = newHost(t, second, onReceive)
	first.Seeds = []string{b.cfg.Addr}
	a = newHost(t, first, nil)
	eventually(t, "a link", func() bool { return a.trusts("b") && b.trusts("a") })
	return a, b
}

func (h *host) Receive(from Identity, batch []byte) error {
	defer h.received.Add(int64(len(batch)))
	if h.onReceive == nil {
		return nil
	}
	return h.onReceive(from, batch)
}

func (h *host) PeerChanged(p Peer) {
	h.mu.Lock()
	defer h.mu.Unlock()
	h.view[p.Name] = p
}

func (*host) Heartbeat(Identity) {}
func (*host) Fatal(error)        {}

func (h *host) trusts(name string) bool {
	h.mu.Lock()
	defer h.mu.Unlock()
	p, known := h.view[name]
	return known && !p.Suspected
}

func (h *host) awaitTicks(t testing.TB, count uint64) {
	end := h.clock.now() + count
	eventually(t, "ticks", func() bool { return h.clock.now() >= end })
}

func eventually(t testing.TB, what string, holds func() bool) {
	t.Helper()
	for deadline := time.Now().Add(30 * time.Second); !holds(); time.Sleep(time.Millisecond) {
		if time.Now().After(deadline) {
			t.Fatalf("never happened: %s", what)
		}
	}
}

// script is a peer that says only what the test tells it to.
type script struct {
	net.Conn
	t *testing.T
}

func dialScript(t *testing.T, h *host, say ...[]byte) script {
	conn, err := net.Dial("tcp", h.cfg.Addr)
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { _ = conn.Close() })
	_ = conn.SetDeadline(time.Now().Add(30 * time.Second))
	s := script{conn, t}
	s.say(say...)
	return s
}

// linkScript shakes hands with the golden bytes, as the node "a".
func linkScript(t *testing.T, h *host) script {
	g := golden(t)
	s := dialScript(t, h, g["greeting"], g["hello"], g["welcome"])
	eventually(t, "a link", func() bool { return h.trusts("a") })
	return s
}

func (s script) say(parts ...[]byte) {
	if _, err := s.Write(slices.Concat(parts...)); err != nil {
		s.t.Fatal(err)
	}
}

func (s script) awaitHangUp() {
	s.t.Helper()
	if _, err := io.Copy(io.Discard, s); errors.Is(err, os.ErrDeadlineExceeded) {
		s.t.Fatal("the connection was never dropped")
	}
}
