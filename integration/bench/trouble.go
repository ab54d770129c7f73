package main

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/nbac/nbac/commit"
)

// kill closes a decider under load, which to the others is a crash. The
// transactions have two branches at their origin, so that both other nodes are
// witnesses, and each is the one in use for half of them.
func (b *bench) kill() error {
	var worst time.Duration
	for round := range b.rounds {
		b.say("a node lost under load: round %d of %d", round+1, b.rounds)
		c, err := b.openCluster(3, options{})
		if err != nil {
			return err
		}
		origin := c.nodes[0]
		closed := make(chan error, 1)
		time.AfterFunc(b.length/2, func() { closed <- c.nodes[2].Close() })
		s, err := local{spent: c.spent, transact: func(ctx context.Context, _ int) error {
			tx := origin.Begin(ctx)
			tx.Add(origin.Name(), "empty", payload)
			tx.Add(origin.Name(), "empty", payload)
			return tx.Commit(ctx)
		}}.measure(context.WithoutCancel(b.ctx), 64, b.length)
		err = errors.Join(err, <-closed, b.ctx.Err())
		c.close()
		if err != nil {
			return err
		}
		worst = max(worst, slices.Max(s.Latencies))
	}
	b.note("64 clients, a decider lost: slowest Commit", worst.Seconds()*1000, " ms")
	return nil
}

// jammed is a resource that can never commit.
type jammed struct{ empty }

func (jammed) Commit(context.Context, commit.Branch) error { return errors.New("jammed") }

// backlog compares a cluster that holds stuck transactions with one that holds none.
func (b *bench) backlog() error {
	p := &peers{bench: b}
	defer p.close()
	clean := p.nbac(3, options{})
	clogged := p.nbac(3, options{backlog: b.stuck + 16*many})
	if p.err != nil {
		return p.err
	}
	b.say("%d stuck transactions", b.stuck)
	if err := clogged.clog(b.ctx, b.stuck); err != nil {
		return err
	}
	for _, clients := range []int{64, many} {
		without := &cell{name: "nbac Decide, none stuck", clients: clients, peer: clean.peer(3, decide)}
		with := &cell{name: fmt.Sprintf("nbac Decide, %d stuck", b.stuck), clients: clients, peer: clogged.peer(3, decide)}
		if err := b.interleave("a backlog", without, with); err != nil {
			return err
		}
		b.note(fmt.Sprintf("%d clients: rate with %d stuck against none", clients, b.stuck), ratio(with, without, sample.rate), "×")
	}
	return nil
}

// clog leaves transactions stuck at the last node, each between two that finish.
func (c *cluster) clog(ctx context.Context, count int) error {
	const clients = 100
	healthy := c.peer(3, decide)
	_, err := local{transact: func(ctx context.Context, client int) error {
		tx := c.nodes[client%3].Begin(ctx)
		tx.Add(c.nodes[0].Name(), "empty", payload)
		tx.Add(c.nodes[1].Name(), "empty", payload)
		tx.Add(c.nodes[2].Name(), "jammed", payload)
		between := make(chan error)
		go func() { between <- healthy.transact(ctx, client) }()
		return errors.Join(tx.Decide(ctx), <-between)
	}}.drive(ctx, clients, func(done int) bool { return done < count/clients })
	if err != nil {
		return err
	}
	return await(ctx, func() bool {
		return !slices.ContainsFunc(c.nodes, func(n *commit.Node) bool { return n.Status().Open != count })
	})
}
