//go:build unix

package mesh_test

import (
	"bufio"
	"fmt"
	"io"
	"math/rand/v2"
	"os"
	"os/exec"
	"syscall"
	"testing"
	"time"

	"github.com/nbac/nbac/internal/network/mesh"
)

// TestChild is a node in a process of its own. It answers each line of input
// with the CPU time that it has used, and ends with its input.
func TestChild(t *testing.T) {
	name := os.Getenv("MESH_NAME")
	if name == "" {
		t.Skip("it is started by other tests")
	}
	start(t, name, secrets([]byte(os.Getenv("MESH_SECRET"))), func(c *mesh.Config) { c.Peers = []string{os.Getenv("MESH_SEED")} })
	for in := bufio.NewScanner(os.Stdin); in.Scan(); {
		var usage syscall.Rusage
		if err := syscall.Getrusage(syscall.RUSAGE_SELF, &usage); err != nil {
			t.Fatal(err)
		}
		fmt.Println(usage.Utime.Nano() + usage.Stime.Nano())
	}
}

type child struct {
	*node // only its identity
	cmd   *exec.Cmd
	in    io.Writer
	out   io.Reader
}

func spawn(t testing.TB, seed *node) *child {
	t.Helper()
	c := &child{node: &node{}, cmd: exec.Command(os.Args[0], "-test.run=^TestChild$")}
	c.cfg.Self.Name = fmt.Sprintf("child%x", rand.Uint64())
	c.cmd.Env = append(os.Environ(), "MESH_NAME="+c.name(), "MESH_SEED="+seed.Addr(), "MESH_SECRET="+string(secret(t)))
	c.in, _ = c.cmd.StdinPipe()
	c.out, _ = c.cmd.StdoutPipe()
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

func (c *child) cpu(t testing.TB) (used time.Duration) {
	fmt.Fprintln(c.in)
	if _, err := fmt.Fscanln(c.out, &used); err != nil {
		t.Fatal(err)
	}
	return used
}

func TestStoppedAndKilledProcess(t *testing.T) {
	t.Parallel()
	nodes := cluster(t, 2)
	a, b := nodes[0], nodes[1]
	c := spawn(t, a)
	trusted := func() bool { return a.trusts(c.node) && b.trusts(c.node) }
	suspected := func() bool { return a.suspects(c.node) && b.suspects(c.node) }
	eventually(t, "trust", trusted)
	chatter(t, a, c.node) // b's link is idle, and must not vouch for c
	c.signal(t, syscall.SIGSTOP)
	eventually(t, "suspicion", suspected)
	if h := a.history(c.name()); len(h) != 2 {
		t.Errorf("a heard %+v, want trust and then suspicion", h)
	}
	c.signal(t, syscall.SIGCONT)
	eventually(t, "trust again", trusted)
	c.signal(t, syscall.SIGKILL)
	eventually(t, "suspicion again", suspected)
}

// BenchmarkDetection times a fault in a third node, up to a peer's suspicion.
func BenchmarkDetection(b *testing.B) {
	for _, fault := range []string{"SIGKILL", "SIGSTOP", "SIGSTOP-idle", "cut"} {
		b.Run(fault, func(b *testing.B) {
			nodes := cluster(b, 2)
			a := nodes[0]
			var total time.Duration
			for i := 0; b.Loop(); i++ {
				var victim *node
				var strike func()
				if fault == "cut" {
					victim = start(b, fmt.Sprint("victim", i), seeds(a))
					awaitMesh(b, a, victim)
					strike = func() { sever(victim, a); sever(victim, nodes[1]) }
				} else {
					c, s := spawn(b, a), syscall.SIGSTOP
					if fault == "SIGKILL" {
						s = syscall.SIGKILL
					}
					victim, strike = c.node, func() { c.signal(b, s) }
				}
				stop := func() {}
				if fault != "SIGSTOP-idle" {
					stop = chatter(b, a, victim)
					a.awaitBeats(b, victim, 3)
				}
				struck := time.Now()
				strike()
				eventually(b, "suspicion", func() bool { return a.suspects(victim) })
				total += a.lastChange().Sub(struck)
				stop()
			}
			b.ReportMetric(0, "ns/op")
			b.ReportMetric(total.Seconds()*1000/float64(b.N), "ms/detection")
		})
	}
}

// BenchmarkIdle reports the mean CPU use of a node among 30, each a process.
// An iteration is one second.
func BenchmarkIdle(b *testing.B) {
	seed := start(b, "seed")
	var children []*child
	for range 29 {
		children = append(children, spawn(b, seed))
	}
	used := func() (total time.Duration) {
		for _, c := range children {
			total += c.cpu(b)
		}
		return total
	}
	time.Sleep(8 * time.Second) // for the news of the joins to die down
	before := used()
	for b.Loop() {
		time.Sleep(time.Second)
	}
	b.ReportMetric(0, "ns/op")
	b.ReportMetric(100*(used()-before).Seconds()/b.Elapsed().Seconds()/float64(len(children)), "%core/node")
}

func (n *node) lastChange() time.Time {
	n.mu.Lock()
	defer n.mu.Unlock()
	return n.changedAt
}
