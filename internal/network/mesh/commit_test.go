package mesh_test

import (
	"context"
	"fmt"
	"sync"
	"sync/atomic"
	"testing"

	"github.com/hashicorp/go-hclog"

	"github.com/nbac/nbac/commit"
	"github.com/nbac/nbac/internal/host/seam"
)

// tally is a resource that counts its commits.
type tally struct{ commits atomic.Int64 }

func (*tally) Prepare(context.Context, commit.Branch) error   { return nil }
func (*tally) Abort(context.Context, commit.Branch) error     { return nil }
func (*tally) Recover(context.Context, []commit.Branch) error { return nil }
func (r *tally) Commit(context.Context, commit.Branch) error {
	r.commits.Add(1)
	return nil
}

// committers opens the nodes a, b and c. Only c is a seed.
func committers(t testing.TB, secret []byte, cut func(from, to string) bool) (map[string]*commit.Node, *tally) {
	nodes, resource := map[string]*commit.Node{}, &tally{}
	var peers []string
	for _, name := range []string{"c", "a", "b"} {
		cfg := commit.Config{
			Name: name, Dir: t.TempDir(), Listen: "127.0.0.1:0", Peers: peers, Secret: secret,
			Resources: map[string]commit.Resource{"r": resource}, Logger: hclog.NewNullLogger(),
		}
		if cut != nil {
			seam.Of(&cfg).Cut = func(peer string) bool { return cut(name, peer) }
		}
		n, err := commit.Open(cfg)
		if err != nil {
			t.Fatal(err)
		}
		t.Cleanup(func() { _ = n.Close() })
		nodes[name], peers = n, append(peers, n.Addr())[:1]
	}
	return nodes, resource
}

func transact(ctx context.Context, origin *commit.Node, payload []byte, participants ...string) error {
	tx := origin.Begin(ctx)
	for _, name := range participants {
		tx.Add(name, "r", payload)
	}
	if err := tx.Commit(ctx); err != nil {
		return err
	}
	return tx.Wait(ctx)
}

func TestTransactionsCommitAcrossACutLink(t *testing.T) {
	t.Parallel()
	for _, cuts := range []map[string]string{{"a": "b", "b": "a"}, {"a": "b"}, {"b": "a"}} {
		for _, fromTheStart := range []bool{false, true} {
			t.Run(fmt.Sprint(cuts, " from the start ", fromTheStart), func(t *testing.T) {
				t.Parallel()
				var broken atomic.Bool
				broken.Store(fromTheStart)
				nodes, resource := committers(t, secret(t), func(from, to string) bool { return broken.Load() && cuts[from] == to })
				const count = 10
				for i := range count { // even the one that finds the link cut
					if err := transact(t.Context(), nodes[[]string{"a", "b"}[i%2]], nil, "a", "b"); err != nil {
						t.Fatalf("transaction %d: %v", i, err)
					}
					broken.Store(true)
				}
				if got := resource.commits.Load(); got != 2*count {
					t.Errorf("%d branches committed, want %d", got, 2*count)
				}
			})
		}
	}
}

// BenchmarkCommit shows what TLS and a relay cost in transactions, with 64
// clients and three participants.
func BenchmarkCommit(b *testing.B) {
	for _, c := range []struct {
		name   string
		secret []byte
		cut    func(from, to string) bool
	}{
		{"plain", nil, nil},
		{"tls", secret(b), nil},
		{"relayed", secret(b), func(from, to string) bool { return from != "c" && to != "c" }},
	} {
		b.Run(c.name, func(b *testing.B) {
			nodes, _ := committers(b, c.secret, c.cut)
			one := func() {
				if err := transact(b.Context(), nodes["a"], make([]byte, 100), "a", "b", "c"); err != nil {
					b.Error(err)
				}
			}
			one()
			b.ResetTimer()
			var clients sync.WaitGroup
			var begun atomic.Int64
			for range 64 {
				clients.Go(func() {
					for begun.Add(1) <= int64(b.N) {
						one()
					}
				})
			}
			clients.Wait()
		})
	}
}
