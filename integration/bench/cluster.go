package main

import (
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"os"
	"slices"
	"time"

	"github.com/hashicorp/go-hclog"

	"github.com/nbac/nbac/commit"
	"github.com/nbac/nbac/internal/host/seam"
)

// empty is the resource: what is measured is the protocol alone.
type empty struct{}

func (empty) Prepare(context.Context, commit.Branch) error   { return nil }
func (empty) Commit(context.Context, commit.Branch) error    { return nil }
func (empty) Abort(context.Context, commit.Branch) error     { return nil }
func (empty) Recover(context.Context, []commit.Branch) error { return nil }

type options struct {
	oneWrite, tls bool
	slower        time.Duration // added to each write
	backlog       int           // Limits.Backlog
}

func (o options) beforeWrite() error {
	time.Sleep(o.slower)
	return nil
}

// cluster is nbac, through its public API.
type cluster struct {
	options
	nodes   []*commit.Node
	configs []commit.Config
}

func (b *bench) openCluster(size int, o options) (_ *cluster, err error) {
	c := &cluster{options: o}
	defer func() {
		if err != nil {
			c.close()
		}
	}()
	cfg := commit.Config{
		Listen: "127.0.0.1:0", OneWrite: o.oneWrite, Logger: hclog.NewNullLogger(),
		Resources: map[string]commit.Resource{"empty": empty{}, "jammed": jammed{}}, Limits: commit.Limits{Backlog: o.backlog},
	}
	if o.tls {
		cfg.Secret = []byte(rand.Text())
	}
	for i := range size {
		cfg.Name = fmt.Sprint("n", i)
		cfg.Dir, err = os.MkdirTemp(b.dir, cfg.Name)
		if err != nil {
			return nil, err
		}
		n, err := c.open(cfg)
		if err != nil {
			return nil, err
		}
		c.nodes = append(c.nodes, n)
		c.configs = append(c.configs, cfg)
		cfg.Peers = append(slices.Clip(cfg.Peers), n.Addr())
	}
	return c, await(b.ctx, func() bool {
		return !slices.ContainsFunc(c.nodes, func(n *commit.Node) bool {
			members := n.Status().Members
			return len(members) < size-1 || slices.ContainsFunc(members, func(m commit.Member) bool { return m.Suspected })
		})
	})
}

func (c *cluster) open(cfg commit.Config) (*commit.Node, error) {
	seam.Of(&cfg).BeforeWrite = c.beforeWrite
	return commit.Open(cfg)
}

func await(ctx context.Context, done func() bool) error {
	for end := time.Now().Add(30 * time.Second); !done(); time.Sleep(5 * time.Millisecond) {
		if ctx.Err() != nil || time.Now().After(end) {
			return errors.Join(errors.New("the cluster did not settle"), ctx.Err())
		}
	}
	return nil
}

func (c *cluster) close() {
	for _, n := range c.nodes {
		_ = n.Close() // its log is about to be removed
	}
}

// peer commits across the first nodes. Clients take turns as to which is the origin.
func (c *cluster) peer(participants int, end func(*commit.Tx, context.Context) error) local {
	nodes := slices.Clone(c.nodes[:participants])
	return local{spent: c.spent, transact: func(ctx context.Context, client int) error {
		tx := nodes[client%participants].Begin(ctx)
		for _, n := range nodes {
			tx.Add(n.Name(), "empty", payload)
		}
		return end(tx, ctx)
	}}
}

func (c *cluster) spent() (total cost) {
	for _, n := range c.nodes {
		counts := n.Status().Counters
		total.Syncs += float64(counts.Syncs)
		total.Messages += float64(counts.Messages)
		total.Bytes += float64(counts.Bytes)
	}
	return total
}
