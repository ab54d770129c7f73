package e2e

import (
	"slices"
	"strings"
	"testing"

	"github.com/nbac/nbac/commit"
)

func TestBlockedUDPWorksAndIsReported(t *testing.T) {
	t.Parallel()
	net := newNetwork(t)
	net.drop("ip protocol udp")
	cluster, a, b, c := start(t, setup{hosts: net.hosts, secret: oldSecret})
	l := cluster.startLoad()
	cluster.await("aware that UDP is blocked", func(s commit.Status) bool { return s.UDPBlocked }, a, b, c)
	l.awaitHealth()
	a.AwaitOutput("UDP seems to be blocked", 1)
	net.heal()
	cluster.await("aware that UDP works", func(s commit.Status) bool { return !s.UDPBlocked }, a, b, c)
	count := strings.Count(a.Output(), "UDP seems to be blocked")
	if count != 1 {
		t.Errorf("a has warned %d times", count)
	}
	l.finish()
}

// Each machine also has a bridge for containers, whose private address leads nowhere.
func TestTheAddressThatLeadsToPeersIsAdvertised(t *testing.T) {
	t.Parallel()
	net := newNetwork(t)
	cluster, _, _, _ := start(t, setup{hosts: net.hosts, secret: oldSecret})
	for _, n := range cluster.nodes {
		const bridge = "link add docker0 type veth peer name inside\naddress add 172.17.0.1/16 dev docker0\nlink set docker0 up\nlink set inside up"
		if _, err := run(bridge, slices.Concat(n.prefix, []string{"ip", "-batch", "-"})...); err != nil {
			t.Fatal(err)
		}
		n.Args[slices.Index(n.Args, "--listen")+1] = ":7400"
		n.Restart()
		cluster.await("at its routed address", func(s commit.Status) bool { return s.Self.Addr == n.listen }, n)
	}
	cluster.awaitWhole()
}
