//go:build unix

package mesh_test

import (
	"fmt"
	"io"
	"math/rand/v2"
	"os"
	"os/exec"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/nbac/nbac/internal/network/mesh"
)

// TestChild is a stateless node in a process of its own. It ends with its input.
func TestChild(t *testing.T) {
	name := os.Getenv("MESH_NAME")
	if name == "" {
		t.Skip("it is started by other tests")
	}
	start(t, name, secrets([]byte(os.Getenv("MESH_SECRET"))), brief, func(c *mesh.Config) {
		c.Peers, c.Stateless = []string{os.Getenv("MESH_SEED")}, true
	})
	_, _ = io.Copy(io.Discard, os.Stdin)
}

type child struct {
	*node // only its identity
	cmd   *exec.Cmd
	in    io.Writer
}

func spawn(t testing.TB, seed *node) *child {
	t.Helper()
	c := &child{node: &node{}, cmd: exec.Command(os.Args[0], "-test.run=^TestChild$")}
	c.cfg.Self.Name = fmt.Sprintf("child%x", rand.Uint64())
	c.cmd.Env = append(os.Environ(), "MESH_NAME="+c.name(), "MESH_SEED="+seed.Addr(), "MESH_SECRET="+string(secret(t)))
	c.in, _ = c.cmd.StdinPipe()
	if err := c.cmd.Start(); err != nil {
		t.Fatal(err)
	}
	t.Cleanup(c.kill)
	eventually(t, "the child joins", func() bool { return len(seed.history(c.name())) > 0 })
	c.cfg.Self = seed.latest(c.node).Identity
	return c
}

func (c *child) kill() {
	_ = c.cmd.Process.Kill()
	_ = c.cmd.Wait()
}

func (c *child) signal(t testing.TB, s syscall.Signal) {
	if err := c.cmd.Process.Signal(s); err != nil {
		t.Fatal(err)
	}
}

func TestStoppedAndKilledProcess(t *testing.T) {
	t.Parallel()
	nodes := cluster(t, 2)
	a, b := nodes[0], nodes[1]
	c := spawn(t, a)
	trusted := func() bool { return a.trusts(c.node) && b.trusts(c.node) }
	suspected := func() bool { return a.suspects(c.node) && b.suspects(c.node) }
	eventually(t, "trust", trusted)
	chatter(t, a, c.node) // b has only gossip to go by
	c.signal(t, syscall.SIGSTOP)
	eventually(t, "suspicion", suspected)
	if h := a.history(c.name()); len(h) != 2 {
		t.Errorf("a heard %+v, want trust and then suspicion", h)
	}
	c.signal(t, syscall.SIGCONT)
	eventually(t, "trust again", trusted)
	sent := a.Stats().Messages
	eventually(t, "messages again", func() bool { return a.Stats().Messages > sent })
	c.signal(t, syscall.SIGKILL)
	eventually(t, "suspicion again", suspected)
}

func TestWatchNoticesAFreezeWithNothingSent(t *testing.T) {
	slow(t)
	t.Parallel()
	seed := start(t, "seed", brief)
	// It keeps a link that it has used, or that could come to rest before the silence is long enough.
	a, c := start(t, "a", seeds(seed)), spawn(t, seed)
	eventually(t, "trust", func() bool { return a.trusts(c.node) && a.settled() })
	awaitNoLinks(t, a)
	watch := func() { a.Watch(c.cfg.Self.Log) } // which lapses unless it is repeated
	eventually(t, "a link", func() bool { watch(); return a.Stats().Links == 1 })
	c.signal(t, syscall.SIGSTOP)
	watch()
	a.awaitLog(t, "the link fell silent")
	if !a.suspects(c.node) || a.Stats().Messages != 0 {
		t.Errorf("a heard %+v, and counts %+v", a.history(c.name()), a.Stats())
	}
}

func TestForgottenStatelessMemberWakesAndReturns(t *testing.T) {
	slow(t)
	t.Parallel()
	seed := start(t, "seed", brief)
	a, c := start(t, "a", seeds(seed), brief), spawn(t, seed)
	eventually(t, "trust", func() bool { return a.trusts(c.node) })
	awaitNoLinks(t, a, seed)
	c.signal(t, syscall.SIGSTOP)
	for _, n := range []*node{a, seed} {
		eventually(t, "suspicion", func() bool { return n.suspects(c.node) })
		n.Forget(c.cfg.Self.Log)
		if len(n.Peers()) != 1 {
			t.Errorf("%s still has %+v", n.name(), n.Peers())
		}
	}
	c.signal(t, syscall.SIGCONT)
	eventually(t, "trust again", func() bool { return a.trusts(c.node) && seed.trusts(c.node) })
}

// BenchmarkDetection times a fault in a third node, up to a peer's suspicion.
func BenchmarkDetection(b *testing.B) {
	for _, fault := range []string{"SIGKILL", "SIGKILL-unlinked", "SIGSTOP", "SIGSTOP-cold", "SIGSTOP-unlinked", "cut"} {
		b.Run(fault, func(b *testing.B) {
			nodes := cluster(b, 2)
			a := nodes[0]
			if strings.Contains(fault, "-") { // it is not the victim's seed, so they have no link
				a = nodes[1]
			}
			var total time.Duration
			for i := 0; b.Loop(); i++ {
				var victim *node
				var strike func()
				if fault == "cut" {
					victim = start(b, fmt.Sprint("victim", i), seeds(a))
					awaitMesh(b, a, victim)
					strike = func() { sever(victim, a); sever(victim, nodes[1]) }
				} else {
					c, s := spawn(b, nodes[0]), syscall.SIGSTOP
					eventually(b, "trust", func() bool { return a.trusts(c.node) })
					if strings.HasPrefix(fault, "SIGKILL") {
						s = syscall.SIGKILL
					}
					victim, strike = c.node, func() { c.signal(b, s) }
				}
				stop := func() {}
				if a == nodes[0] {
					stop = chatter(b, a, victim)
					a.awaitBeats(b, victim, 3)
				}
				struck := time.Now()
				strike()
				if fault == "SIGSTOP-cold" {
					a.Watch(victim.cfg.Self.Log)
				}
				eventually(b, "suspicion", func() bool { return a.suspects(victim) })
				total += a.lastChange().Sub(struck)
				stop()
			}
			b.ReportMetric(0, "ns/op")
			b.ReportMetric(total.Seconds()*1000/float64(b.N), "ms/detection")
		})
	}
}

func (n *node) lastChange() time.Time {
	n.mu.Lock()
	defer n.mu.Unlock()
	return n.changedAt
}
