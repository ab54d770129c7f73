package commit_test

import (
	"context"
	"slices"
	"strings"
	"sync/atomic"
	"testing"

	"github.com/hashicorp/go-hclog"

	"github.com/nbac/nbac/commit"
	"github.com/nbac/nbac/internal/host/seam"
	"github.com/nbac/nbac/internal/testkit/proctest"
)

// sibling is a replica whose resource is a Holder, and can be cut off from the cluster.
type sibling struct {
	*commit.Node
	commit.Lister
	cut     atomic.Bool
	disowns atomic.Int32
}

func (s *sibling) Disown(context.Context, string) error {
	s.disowns.Add(1)
	return nil
}

func (*sibling) Bind(commit.Site)  {}
func (*sibling) Held() []commit.ID { return nil }
func (*sibling) Release(commit.ID) {}

func (c *cluster) addSibling(d *database, change func(*commit.Config)) *sibling {
	c.t.Helper()
	s := &sibling{Lister: d}
	cfg := commit.Config{
		Stateless: true, Listen: "127.0.0.1:0", Secret: c.sites["w"].config.Secret, Peers: []string{c.Node("w").Addr()},
		Resources: map[string]commit.Resource{"orders": s}, Logger: hclog.NewNullLogger(),
	}
	seam.Of(&cfg).Cut = func(string) bool { return s.cut.Load() }
	change(&cfg)
	s.Node = open(c.t, cfg)
	return s
}

func trusts(node, other *commit.Node) bool {
	return slices.ContainsFunc(node.Status().Members, func(m commit.Member) bool { return m.Name == other.Name() && !m.Suspected })
}

// Nothing is being sent, so no link in use gives the cut away.
func TestAReplicaThatIsCutOffStaysSuspectedAndDisownsNobody(t *testing.T) {
	slow(t)
	t.Parallel()
	c, d := witnesses(t), newDatabase()
	lost, other := c.addSibling(d, func(*commit.Config) {}), c.addSibling(d, func(*commit.Config) {})
	eventually(t, lost.Ready)
	awaitMet(t, other.Node, lost.Node)
	awaitMet(t, lost.Node, other.Node)

	lost.cut.Store(true)
	eventually(t, func() error { return unless(!trusts(other.Node, lost.Node), "it is not suspected") })
	eventually(t, func() error {
		if trusts(other.Node, lost.Node) {
			t.Fatal("it is trusted again")
		}
		noticed := lost.Ready() != nil && !trusts(lost.Node, other.Node)
		return unless(noticed && other.disowns.Load() > 0, "it is still ready, or has not been disowned")
	})
	lost.cut.Store(false)
	eventually(t, lost.Ready)
	awaitMet(t, lost.Node, other.Node)
	if got := lost.disowns.Load(); got > 0 {
		t.Errorf("it has disowned its healthy sibling %d times", got)
	}
}

func TestAReplicaThatNobodyCanDialIsNotReady(t *testing.T) {
	t.Parallel()
	c, addr := witnesses(t), proctest.Addr(t)
	hidden := c.addSibling(newDatabase(), func(cfg *commit.Config) {
		cfg.Advertise = addr
		cfg.Peers = append(cfg.Peers, c.Node("x").Addr(), c.Node("y").Addr())
	})
	eventually(t, func() error {
		err := hidden.Ready()
		if err == nil {
			t.Fatal("it is ready")
		}
		said := strings.Contains(err.Error(), "cannot dial it") && strings.Contains(hidden.Status().Undialable, addr)
		return unless(said, "it says only: %v", err)
	})
}

func TestStatusNamesTheClusterAndEachMembersBuild(t *testing.T) {
	t.Parallel()
	c := witnesses(t)
	s := c.addSibling(newDatabase(), func(cfg *commit.Config) { cfg.Cluster = "shop" })
	awaitMet(t, c.Node("x"), s.Node) // which compares the versions too
	if got := s.Status(); got.Cluster != "shop" || got.Self.Version == "" || got.Self.WireVersion < 3 || got.Self.LogVersion < 2 {
		t.Errorf("the status is %+v", got)
	}
	for name, want := range map[string]string{"a\nb": "control characters", strings.Repeat("c", 65): "may have 64 bytes"} {
		_, err := commit.Open(commit.Config{Stateless: true, Listen: "127.0.0.1:0", Cluster: name})
		if err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("a cluster named %q: %v", name, err)
		}
	}
}
