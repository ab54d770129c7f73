package e2e

import (
	"context"
	"crypto/rand"
	"fmt"
	"net"
	"os"
	"os/exec"
	"regexp"
	"runtime"
	"strings"
	"testing"
)

// network is a namespace for each node, and one more for the bridge that joins
// them, where nftables drops packets. None has a way out. Clients dial from
// inside their node's namespace, so faults fall only between nodes.
type network struct {
	t     testing.TB
	hub   string
	hosts []host
}

func newNetwork(t testing.TB) *network {
	t.Helper()
	n := &network{t: t, hub: "nbac-" + strings.ToLower(rand.Text()[:8])}
	if err := n.build(); err != nil {
		if os.Getenv("NBAC_NETNS") == "require" {
			t.Fatalf("NBAC_NETNS=require, but %v", err)
		}
		t.Skip(err)
	}
	return n
}

func (n *network) build() error {
	if runtime.GOOS != "linux" || os.Geteuid() != 0 {
		return fmt.Errorf("network namespaces need root on Linux, and this is user %d on %s", os.Geteuid(), runtime.GOOS)
	}
	for _, tool := range []string{"ip", "nft"} {
		if _, err := exec.LookPath(tool); err != nil {
			return fmt.Errorf("iproute2 and nftables must be installed: %w", err)
		}
	}
	if err := n.add(n.hub, "link add hub type bridge", "link set hub up"); err != nil {
		return err
	}
	for name := range strings.SplitSeq(names, "") {
		space := n.hub + "-" + name
		ip := ipOf(name)
		err := n.add(space, "link add eth0 type veth peer name to-"+name+" netns "+n.hub,
			"address add "+ip+"/24 dev eth0", "link set eth0 up", "link set lo up")
		if err == nil {
			_, err = run("link set to-"+name+" master hub up", "ip", "-netns", n.hub, "-batch", "-")
		}
		if err != nil {
			return err
		}
		n.hosts = append(n.hosts, host{
			listen: ip + ":7400", http: ip + ":8400", prefix: []string{"ip", "netns", "exec", space},
			dial: func(ctx context.Context, _, addr string) (net.Conn, error) { return dialFrom(ctx, space, addr) },
		})
	}
	_, err := n.nft("table bridge faults { chain forward { type filter hook forward priority 0; }; }")
	return err
}

// ipOf is in the range that is set aside for documentation.
func ipOf(name string) string { return fmt.Sprint("192.0.2.", 1+strings.Index(names, name)) }

// add makes a namespace, until the test ends, and runs ip commands in it.
func (n *network) add(space string, commands ...string) error {
	if _, err := run("", "ip", "netns", "add", space); err != nil {
		return err
	}
	n.t.Cleanup(func() {
		if _, err := run("", "ip", "netns", "delete", space); err != nil {
			n.t.Error(err)
		}
	})
	_, err := run(strings.Join(commands, "\n"), "ip", "-netns", space, "-batch", "-")
	return err
}

func run(input string, args ...string) (string, error) {
	cmd := exec.Command(args[0], args[1:]...)
	cmd.Stdin = strings.NewReader(input + "\n")
	out, err := cmd.CombinedOutput()
	if err != nil {
		err = fmt.Errorf("%s failed on %q: %w: %s", strings.Join(args, " "), input, err, out)
	}
	return string(out), err
}

func (n *network) nft(script string) (string, error) {
	return run(script, "ip", "netns", "exec", n.hub, "nft", "-f", "-")
}

// drop replaces the faults, atomically. Packets that match vanish without a word.
func (n *network) drop(matches ...string) {
	n.t.Helper()
	script := "flush chain bridge faults forward"
	for _, match := range matches {
		script += "\nadd rule bridge faults forward " + match + " counter drop"
	}
	if _, err := n.nft(script); err != nil {
		n.t.Fatal(err)
	}
}

// heal ends the faults, which must have dropped something.
func (n *network) heal() {
	n.t.Helper()
	rules, err := n.nft("list chain bridge faults forward")
	if err != nil || !regexp.MustCompile(`packets [1-9]`).MatchString(rules) {
		n.t.Fatalf("no packet was dropped (%v):\n%s", err, rules)
	}
	n.drop()
}

func from(n *node) string { return "ip saddr " + ipOf(n.name) + " " }

func to(n *node) string { return "ip daddr " + ipOf(n.name) + " " }

func share(percent int) string {
	return fmt.Sprint("ether type ip numgen random mod 100 < ", percent)
}
