package membership_test

import (
	"errors"
	"fmt"
	"io"
	"net"
	"runtime"
	"strings"
	"testing"
	"time"

	"github.com/nbac/nbac/internal/testkit/proctest"
	"github.com/nbac/nbac/membership"
)

func trio(t *testing.T) (a, b, c *member) {
	a = start(t, "a")
	b, c = start(t, "b", peers(a.Addr())), start(t, "c", peers(a.Addr()), listen(proctest.Addr(t)))
	awaitAlive(t, a, b, c)
	return a, b, c
}

func TestCrashIsNoticedAndCanBeForgotten(t *testing.T) {
	t.Parallel()
	a, b, c := trio(t)
	c.stop(t)
	b.awaitDead(t, "c")
	a.awaitDead(t, "c")
	awaitAlive(t, a, b)
	if got := a.Members(); len(got) != 3 || got[2].Name != "c" || got[2].Alive {
		t.Errorf("members %+v, want c last and dead", got)
	}
	a.Forget("b") // which is alive, and so stays
	a.Forget("c")
	if got := a.Members(); len(got) != 2 || got[1].Name != "b" {
		t.Errorf("members %+v, want a and b", got)
	}
	requireQuiet(t, a, b)
}

func TestQuickRestartIsNoticed(t *testing.T) {
	t.Parallel()
	for _, where := range []string{"the same address", "a new address"} {
		t.Run(where, func(t *testing.T) {
			t.Parallel()
			a, b, old := trio(t)
			old.stop(t)
			options := []option{peers(a.Addr())}
			if where == "the same address" {
				options = append(options, listen(old.Addr()))
			}
			c := start(t, "c", options...)
			awaitAlive(t, a, b, c)
			if b.heard("c").Boot == old.self().Boot {
				t.Error("the boot did not change")
			}
			requireQuiet(t, a, b, c)
		})
	}
}

func TestMemberThatReturnsKnowingNobodyIsFound(t *testing.T) {
	t.Parallel()
	a, b, old := trio(t)
	old.stop(t)
	a.awaitDead(t, "c")
	awaitAlive(t, a, b, start(t, "c", listen(old.Addr())))
}

func TestPartitionHealsWithoutItsSeed(t *testing.T) {
	t.Parallel()
	a, b, c := trio(t)
	a.stop(t)
	b.cut("c")
	c.cut("b")
	b.awaitDead(t, "c")
	c.awaitDead(t, "b")
	b.cut()
	c.cut()
	awaitAlive(t, b, c)
}

func TestPeersMayBeHostNamesDownOrOneself(t *testing.T) {
	t.Parallel()
	own, late, never := proctest.Addr(t), proctest.Addr(t), proctest.Addr(t)
	named := strings.Replace(late, "127.0.0.1", "localhost", 1)
	a := start(t, "a", listen(own), peers(never, own, named))
	awaitAlive(t, a, start(t, "c", peers(own))) // a has had time to find b down
	b := start(t, "b", listen(late), func(c *membership.Config) { c.Advertise = "localhost" })
	awaitAlive(t, a, b)
	if got := a.heard("b").Addr; got != named {
		t.Errorf("b is at %s, want %s", got, named)
	}
	requireQuiet(t, a, b)
}

func TestAddressesAsPeoplePasteThem(t *testing.T) {
	t.Parallel()
	a := start(t, "a", listen(" 127.0.0.1:0\n"), func(c *membership.Config) { c.Advertise = "\"127.0.0.1\"\r\n" })
	all := []*member{a}
	for i, pasted := range []string{" %s", "%s\n", "\ufeff%s\u00a0", "'%s'", proctest.Addr(t) + ", %s,"} {
		all = append(all, start(t, fmt.Sprint(i), peers("", fmt.Sprintf(pasted, a.Addr()))))
	}
	awaitAlive(t, all...)
}

func TestRememberedMemberIsJoined(t *testing.T) {
	t.Parallel()
	a, b := start(t, "a"), start(t, "b")
	a.Remember("b", b.Addr())
	awaitAlive(t, a, b)
}

func TestWrongSecretIsLoggedOnBothSides(t *testing.T) {
	t.Parallel()
	for name, other := range map[string]option{"another": secrets([]byte("some other cluster's secret")), "none": secrets()} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			a := start(t, "a")
			b := start(t, "b", peers(a.Addr()), other)
			awaitLog(t, "wrong secret", a, b)
			if len(a.Members())+len(b.Members()) != 2 {
				t.Errorf("they joined: %+v, %+v", a.Members(), b.Members())
			}
		})
	}
}

func TestDuplicateNameIsLoggedByAll(t *testing.T) {
	t.Parallel()
	a, b, c := trio(t)
	twin := start(t, "c", peers(a.Addr()))
	awaitLog(t, "duplicate name", a, c, twin)
	awaitAlive(t, a, b, c) // the first keeps the name
}

func TestSecretRotation(t *testing.T) {
	t.Parallel()
	a, b, c := trio(t)
	old, fresh := secret(t), []byte("a fresh secret for "+t.Name())
	for _, step := range [][][]byte{{old, fresh}, {fresh, old}, {fresh}} {
		for _, m := range []*member{a, b, c} {
			if err := m.SetSecrets(step); err != nil {
				t.Fatal(err)
			}
		}
	}
	if a.SetSecrets([][]byte{[]byte("short")}) == nil || a.SetSecrets(nil) == nil {
		t.Error("a bad secret was taken")
	}
	awaitAlive(t, a, b, c, start(t, "d", peers(a.Addr()), secrets(fresh)))
	awaitLog(t, "wrong secret", start(t, "e", peers(a.Addr())), a)
}

func TestBadConfig(t *testing.T) {
	t.Parallel()
	taken := start(t, "a").Addr()
	_, port, _ := net.SplitHostPort(taken)
	for want, cfg := range map[string][]membership.Config{
		// The port is taken, so these could not listen even if they were let through.
		"needs a secret": {{Name: "b", Listen: "0.0.0.0:" + port}, {Name: "b", Listen: ":" + port}, {Name: "b", Listen: "[::]:" + port}},
		"name must have": {{Listen: "127.0.0.1:0"}, {Name: strings.Repeat("n", 256), Listen: "127.0.0.1:0"}},
		"is required":    {{Name: "b"}},
		"missing port":   {{Name: "b", Listen: "127.0.0.1"}, {Name: "b", Listen: "127.0.0.1:0", Peers: []string{"localhost"}}},
		"need a port":    {{Name: "b", Listen: "127.0.0.1:0", Peers: []string{"localhost:0"}}},
		"at least 16":    {{Name: "b", Listen: "127.0.0.1:0", Secrets: [][]byte{[]byte("short")}}},
		"cannot dial":    {{Name: "b", Listen: "127.0.0.1:0", Advertise: "0.0.0.0"}},
		"no scheme":      {{Name: "b", Listen: "tcp://127.0.0.1:0"}, {Name: "b", Listen: "127.0.0.1:0", Peers: []string{"http://localhost:1"}}},
		"cannot hold":    {{Name: "b", Listen: "127.0.0.1:0", Advertise: "local host"}, {Name: "b", Listen: "127.0.0.1:0", Peers: []string{"${SEED}:1"}}},
		"is missing":     {{Name: "b", Listen: "127.0.0.1:0", Advertise: ".localhost"}},
		"bind":           {{Name: "b", Listen: taken}},
	} {
		for _, c := range cfg {
			n, err := membership.New(c)
			if err == nil {
				_ = n.Close()
			}
			if err == nil || !strings.Contains(err.Error(), want) {
				t.Errorf("%+v: got %v, want %q", c, err, want)
			}
		}
	}
}

func TestPortIsSharedAndSurvivesGarbage(t *testing.T) {
	t.Parallel()
	a := start(t, "a", func(c *membership.Config) {
		c.Share = func(conn net.Conn) {
			_, _ = io.CopyN(conn, conn, 5)
			_ = conn.Close()
		}
	})
	say := func(network, text string) net.Conn {
		conn, err := net.Dial(network, a.Addr())
		if err != nil {
			t.Fatal(err)
		}
		t.Cleanup(func() { _ = conn.Close() })
		_ = conn.SetDeadline(time.Now().Add(30 * time.Second))
		if _, err := conn.Write([]byte(text)); err != nil {
			t.Fatal(err)
		}
		return conn
	}
	if echo, _ := io.ReadAll(say("tcp", "hello")); string(echo) != "hello" {
		t.Errorf("the other protocol answered %q", echo)
	}
	for _, garbage := range []string{"", "\x00", "\xf4\xff", strings.Repeat("\x01", 8000)} {
		say("udp", garbage)
	}
	say("tcp", "\xb1garbage")
	awaitLog(t, "does not speak this protocol", a)
	awaitAlive(t, a, start(t, "b", peers(a.Addr())))
}

// It is not parallel, so any goroutine of memberlist's is this test's.
func TestCloseOutwaitsAProbeOfADeadMember(t *testing.T) {
	probing := func() bool {
		stacks := make([]byte, 1<<20)
		return strings.Contains(string(stacks[:runtime.Stack(stacks, true)]), "(*Memberlist).probeNode(")
	}
	a := start(t, "a")
	b := start(t, "b", peers(a.Addr()))
	awaitAlive(t, a, b)
	b.stop(t)
	eventually(t, "a probe", probing)
	a.stop(t)
	// Counted in this goroutine's own turns, which a loaded machine stretches.
	for turns := 0; probing(); turns++ {
		time.Sleep(time.Millisecond)
		if turns == 30 {
			t.Fatal("a probe outlived Close")
		}
	}
	if err := a.Start(); !errors.Is(err, net.ErrClosed) {
		t.Errorf("Start after Close: %v", err)
	}
}
