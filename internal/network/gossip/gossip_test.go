package gossip

import (
	"context"
	"errors"
	"net"
	"net/netip"
	"os"
	"slices"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/hashicorp/memberlist"
	"go.uber.org/goleak"

	"github.com/nbac/nbac/internal/testkit/proctest"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

func start(t *testing.T, cfg Config) *Node {
	t.Helper()
	if cfg.Listen == "" {
		cfg.Listen = "127.0.0.1:0"
	}
	cfg.Secrets, cfg.Card = [][]byte{[]byte("the secret of " + t.Name())}, "card"
	cfg.ReadCard = readCard
	n, err := New(cfg)
	if err == nil {
		t.Cleanup(func() { _ = n.Close() })
		err = n.Start()
	}
	if err != nil {
		t.Fatal(err)
	}
	return n
}

func eventually(t *testing.T, what string, holds func() bool) {
	t.Helper()
	proctest.Eventually(t, func() error {
		if holds() {
			return nil
		}
		return errors.New("never happened: " + what)
	})
}

// lists reports whether n's view and its memberlist both have other's present boot.
func (n *Node) lists(other *Node) bool {
	self := other.profile()
	n.mu.Lock()
	defer n.mu.Unlock()
	d := &n.directory
	b, ok := d.withCard(self.Member)
	return ok && d.table.Standing(b).Listed && d.records[b].at == self.at && d.members[self.Name] == self.Member
}

var errNoName = errors.New("no such host")

func TestOwnNameIsResolvedAgain(t *testing.T) {
	t.Parallel()
	for name, first := range map[string][]netip.Addr{"from nothing": nil, "from a stale address": {netip.MustParseAddr("127.0.0.2")}} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			var published atomic.Bool
			a := start(t, Config{Name: "a"})
			b := start(t, Config{Name: "b", Advertise: "b.test", Peers: []string{a.Addr()},
				Lookup: func(context.Context, string, string) ([]netip.Addr, error) {
					if published.Load() {
						return []netip.Addr{netip.MustParseAddr("127.0.0.1")}, nil
					}
					return slices.Clone(first), errNoName
				},
			})
			eventually(t, "b joins", func() bool { return b.list.Load().NumMembers() == 2 })
			published.Store(true)
			eventually(t, "b is where it listens", func() bool {
				return b.profile().at.String() == b.transport.tcp.Addr().String() && a.lists(b) && b.lists(a)
			})
		})
	}
}

func TestListeningOnANameThatDoesNotResolve(t *testing.T) {
	own, err := os.Hostname()
	if err != nil {
		t.Fatal(err)
	}
	cfg := Config{Name: "a", Lookup: func(context.Context, string, string) ([]netip.Addr, error) { return nil, errNoName }}
	for listen, want := range map[string]string{own + ".svc.test:0": "needs a secret", "not-" + own + ":0": "advertise the name"} {
		cfg.Listen = listen
		if _, err := New(cfg); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%s: got %v, want %q", listen, err, want)
		}
	}
	cfg.Listen, cfg.Logger = own+".svc.test:7", start(t, Config{Name: "b"}).log
	if addr, err := listenAddr(&cfg); err != nil || addr.String() != ":7" || cfg.Advertise != own+".svc.test" {
		t.Errorf("it would listen on %v and advertise %q; %v", addr, cfg.Advertise, err)
	}
}

// Older versions of memberlist check few bounds in what they decode.
func TestPacketsWithoutTheSecretAreNeverDecoded(t *testing.T) {
	t.Parallel()
	a := start(t, Config{Name: "a"})
	tap, err := net.ListenUDP("udp", &net.UDPAddr{IP: net.IPv4(127, 0, 0, 1)})
	if err != nil {
		t.Fatal(err)
	}
	defer func() { _ = tap.Close() }()
	_ = tap.SetDeadline(time.Now().Add(30 * time.Second))
	// sealedBy returns a notice about a member, as n would send it.
	sealedBy := func(n *Node, name string) []byte {
		p, buf := profileFor(name, 2), make([]byte, 1500)
		n.send(profile{at: tap.LocalAddr().(*net.UDPAddr).AddrPort()}, append(profileNotice(p, 0), 0xff))
		size, err := tap.Read(buf)
		if err != nil {
			t.Fatal(err)
		}
		return buf[:size]
	}
	damaged := sealedBy(a, "damaged")
	damaged[0] = 0
	const userMessage = 8
	for _, packet := range [][]byte{damaged, append([]byte{userMessage}, profileNotice(profileFor("clear", 2), 0)...)} {
		if _, err := tap.WriteToUDPAddrPort(packet, a.profile().at); err != nil {
			t.Fatal(err)
		}
	}
	b := start(t, Config{Name: "b", Peers: []string{a.Addr()}})
	a.send(a.profile(), profileNotice(profileFor("sealed", 2), 0))
	eventually(t, "what is sealed arrives", func() bool { return a.lists(b) && len(a.Members()) >= 3 })
	if got := a.Members(); len(got) != 3 || got[2].Name != "sealed" {
		t.Errorf("the members are %+v", got)
	}
}

func TestMimicryShowsVersion1AnAddress(t *testing.T) {
	t.Parallel()
	a := start(t, Config{Name: "a"})
	b := start(t, Config{Name: "b", Peers: []string{a.Addr()}})
	eventually(t, "a join", func() bool { return a.lists(b) })
	for _, on := range []bool{true, false} {
		b.Mimic(on)
		if got := string(delegate{n: b}.NodeMeta(memberlist.MetaMaxSize)); on != (got == b.Addr()) {
			t.Errorf("with mimicry %v, the metadata is %q", on, got)
		}
		b.SetCard(b.profile().Card + " ")
		eventually(t, "the new card", func() bool { return a.lists(b) })
	}
}

func TestSeriesInTheGlobalSinkAreLabelled(t *testing.T) {
	n, err := New(Config{Name: "a", Listen: "127.0.0.1:0"})
	if err != nil {
		t.Fatal(err)
	}
	defer func() { _ = n.Close() }()
	if got := n.gossipConfig().MetricLabels; len(got) != 1 || got[0].Name != "library" || got[0].Value != "nbac" {
		t.Errorf("the labels are %v", got)
	}
}
