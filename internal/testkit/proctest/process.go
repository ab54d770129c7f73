package proctest

import (
	"bytes"
	"os"
	"os/exec"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"
)

// patience is long, since it only runs out in a test that fails.
const patience = 30 * time.Second

// Eventually waits until check returns nil, or ends the test with its last error.
func Eventually(t testing.TB, check func() error) {
	t.Helper()
	for began := time.Now(); ; pause(began) {
		err := check()
		if err == nil {
			return
		}
		if time.Since(began) > patience {
			t.Fatalf("after %v: %v", patience, err)
		}
	}
}

// pause grows with the wait, so that asking does not take the cores from what is awaited.
func pause(began time.Time) {
	time.Sleep(min(5*time.Millisecond+time.Since(began)/8, 100*time.Millisecond))
}

// Process is a command that can be stopped and started again.
type Process struct {
	// Args, with the program first, and Env, which adds to the test's own
	// environment, take effect at the next Restart.
	Args, Env []string

	t      testing.TB
	name   string
	output output
	cmd    *exec.Cmd
	exited chan struct{}
}

// Start starts a program. It is killed when the test ends. A test that fails
// shows its output under the name, and a data race in it fails the test.
func Start(t testing.TB, name string, args ...string) *Process {
	t.Helper()
	p := New(t, name, args...)
	p.Restart()
	return p
}

// New is Start without starting, so that Env can be set before Restart.
func New(t testing.TB, name string, args ...string) *Process {
	p := &Process{Args: args, t: t, name: name}
	t.Cleanup(func() {
		p.Kill()
		out := p.Output()
		if strings.Contains(out, "WARNING: DATA RACE") {
			t.Errorf("%s has a data race", name)
		}
		if t.Failed() {
			t.Logf("output of %s:\n%s", name, out)
		}
	})
	return p
}

// Restart kills the process if it runs, and starts it again.
func (p *Process) Restart() {
	p.t.Helper()
	p.Kill()
	cmd := exec.Command(p.Args[0], p.Args[1:]...)
	exited := make(chan struct{})
	// The user's own NBAC_SECRET has no place in a test. The race detector
	// would sleep for a second at each exit.
	cmd.Env = slices.DeleteFunc(os.Environ(), func(v string) bool { return strings.HasPrefix(v, "NBAC_") })
	cmd.Env = append(append(cmd.Env, "GORACE=atexit_sleep_ms=0"), p.Env...)
	cmd.Stdout = &p.output
	cmd.Stderr = &p.output
	cmd.WaitDelay = time.Second // for a grandchild that holds the pipe
	started := make(chan error)
	go func() {
		defer close(exited)
		defer tieToTest(cmd)()
		err := cmd.Start()
		started <- err
		if err == nil {
			_ = cmd.Wait() // ProcessState has the result
		}
	}()
	if err := <-started; err != nil {
		p.t.Fatalf("starting %s: %v", p.name, err)
	}
	p.cmd = cmd
	p.exited = exited
}

// Running reports whether the process has started and not exited. A paused one runs.
func (p *Process) Running() bool {
	select {
	case <-p.exited:
		return false
	default:
		return p.cmd != nil
	}
}

// Signal sends a signal. On Windows, which has none to send, it skips the test.
func (p *Process) Signal(s os.Signal) {
	p.t.Helper()
	needSignals(p.t)
	if err := p.cmd.Process.Signal(s); err != nil {
		p.t.Fatalf("sending %v to %s: %v", s, p.name, err)
	}
}

// Pause sends SIGSTOP.
func (p *Process) Pause() {
	p.t.Helper()
	p.Signal(sigstop)
}

// Resume sends SIGCONT.
func (p *Process) Resume() {
	p.t.Helper()
	p.Signal(sigcont)
}

// Freeze pauses a process that something else started for the test, until thaw
// or the end of the test. It may have exited.
func Freeze(t testing.TB, p *os.Process) (thaw func()) {
	t.Helper()
	needSignals(t)
	_ = p.Signal(sigstop)
	thaw = sync.OnceFunc(func() { _ = p.Signal(sigcont) })
	t.Cleanup(thaw)
	return thaw
}

// Kill sends SIGKILL if the process runs, and waits until it has gone.
func (p *Process) Kill() { KillAll(p) }

// KillAll kills processes at once: it signals them all before it waits for any.
func KillAll(processes ...*Process) {
	for _, p := range processes {
		if p.cmd != nil {
			_ = p.cmd.Process.Kill() // fails if it has exited
		}
	}
	for _, p := range processes {
		if p.cmd != nil {
			<-p.exited
		}
	}
}

// Wait waits for the process to exit, and returns its status: -1 after a signal.
func (p *Process) Wait() int {
	p.t.Helper()
	select {
	case <-p.exited:
	case <-time.After(patience):
		p.t.Fatalf("%s has not exited after %v", p.name, patience)
	}
	return p.cmd.ProcessState.ExitCode()
}

// Output returns what all runs have written to standard output and error.
func (p *Process) Output() string {
	p.output.Lock()
	defer p.output.Unlock()
	return string(p.output.text)
}

// AwaitOutput waits until Output holds text at least count times.
func (p *Process) AwaitOutput(text string, count int) {
	p.t.Helper()
	for began := time.Now(); ; pause(began) {
		running := p.Running() // before the output, which is whole once it has exited
		if strings.Count(p.Output(), text) >= count {
			return
		}
		if !running || time.Since(began) > patience {
			p.t.Fatalf("%s has not written %q %d times (still running: %v)", p.name, text, count, running)
		}
	}
}

// maxOutput bounds what is kept of a process that never stops writing.
const maxOutput = 4 << 20

type output struct {
	sync.Mutex
	text []byte
}

func (o *output) Write(b []byte) (int, error) {
	o.Lock()
	defer o.Unlock()
	o.text = append(o.text, b...)
	if len(o.text) > maxOutput {
		o.text = bytes.Clone(o.text[len(o.text)-maxOutput/2:])
	}
	return len(b), nil
}
