package integration

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/nbac/nbac/commit"
)

// Outcome waits until the named nodes, or all that run, know how a transaction
// ended and have applied it. That includes adopting the branches of lost
// stateless members, where they can. It ends the test if two of them disagree.
func (c *Cluster) Outcome(id commit.ID, names ...string) commit.Outcome {
	c.t.Helper()
	var agreed commit.Outcome
	chosen := c.chosen(names)
	for _, m := range chosen {
		var o commit.Outcome
		c.await(fmt.Sprintf("the outcome of %v at node %q", id, m.name), func(ctx context.Context) (err error) {
			o, err = m.boot.node.Outcome(ctx, id)
			if err == nil && o != commit.Committed && o != commit.Aborted {
				err = fmt.Errorf("it is %v", o)
			}
			return err
		})
		if agreed != commit.Unknown && o != agreed {
			c.t.Fatalf("integration: transaction %v is %v at node %q, but %v at node %q", id, agreed, chosen[0].name, o, m.name)
		}
		agreed = o
	}
	c.await(fmt.Sprintf("%v to be applied", id), func(context.Context) error {
		return c.applied(chosen, func(tx commit.ID) bool { return tx == id })
	})
	return agreed
}

// Settle waits until the named nodes, or all that run, have recovered their
// resources, and have decided and applied every transaction that they know of
// or can adopt.
func (c *Cluster) Settle(names ...string) {
	c.t.Helper()
	chosen := c.chosen(names)
	c.await("the nodes to settle", func(context.Context) error {
		for _, m := range chosen {
			for _, r := range m.boot.node.Status().Resources {
				if !r.Recovered || r.Backlog > 0 {
					return fmt.Errorf("node %q has resource %+v", m.name, r)
				}
			}
		}
		return c.applied(chosen, func(commit.ID) bool { return true })
	})
}

// applied returns nil if the members have no work left on the transactions that matter.
func (c *Cluster) applied(members []*member, matters func(commit.ID) bool) error {
	for _, m := range members {
		s := m.boot.node.Status()
		if err := m.boot.node.Err(); err != nil {
			return err
		}
		for _, tx := range s.Transactions {
			unapplied := slices.ContainsFunc(tx.Members, func(p commit.TxMember) bool {
				return p.Log == s.Self.Log && len(p.Resources) > 0 && !p.Done
			})
			if matters(tx.ID) && (unapplied || tx.Phase != commit.PhaseFinishing) {
				return fmt.Errorf("node %q holds %+v, and has resources %+v", m.name, tx, s.Resources)
			}
		}
	}
	return c.adopted(members, matters)
}

// adopted returns nil if no decider waits for a lost stateless member whose
// branches the adopters could finish.
func (c *Cluster) adopted(adopters []*member, matters func(commit.ID) bool) error {
	for _, decider := range c.running() {
		if decider.stateless {
			continue
		}
		away := func(m *member) bool { return c.apart(decider.name, m.name) }
		near := slices.DeleteFunc(c.running(), away)
		able := slices.DeleteFunc(slices.Clone(adopters), away)
		noAdopter := func(resource string) bool {
			return resource != commit.NoOp && !slices.ContainsFunc(able, func(m *member) bool {
				_, ok := m.boot.resources[resource].(commit.Adoptable)
				return ok
			})
		}
		for _, tx := range decider.boot.node.Status().Transactions {
			for _, p := range tx.Members {
				lost := p.Stateless && !slices.ContainsFunc(near, func(m *member) bool { return m.boot.log == p.Log })
				unfinished := len(p.Resources) > 0 && !p.Done
				adoptable := lost && !slices.ContainsFunc(p.Resources, noAdopter)
				if matters(tx.ID) && unfinished && adoptable {
					return fmt.Errorf("node %q waits for the branches of %q in %v to be adopted", decider.name, p.Name, tx.ID)
				}
			}
		}
	}
	return nil
}

// met returns nil if running nodes that can talk trust each other.
func (c *Cluster) met(context.Context) error {
	running := c.running()
	// Status shows no boot, so one pass could take a node's last run for this one.
	for _, m := range slices.Concat(running, running) {
		view := m.boot.node.Status().Members
		for _, peer := range running {
			if peer == m || c.apart(m.name, peer.name) || errors.Join(m.boot.node.Err(), peer.boot.node.Err()) != nil {
				continue
			}
			if !slices.ContainsFunc(view, func(v commit.Member) bool { return v.Log == peer.boot.log && !v.Suspected }) {
				return fmt.Errorf("node %q does not see node %q", m.name, peer.name)
			}
		}
	}
	return nil
}

// patience is how long anything is waited for. It allows for a loaded machine.
const patience = 30 * time.Second

func (c *Cluster) await(what string, done func(context.Context) error) {
	c.t.Helper()
	ctx, cancel := context.WithTimeout(context.Background(), patience)
	defer cancel()
	for err := done(ctx); err != nil; err = done(ctx) {
		time.Sleep(5 * time.Millisecond)
		if ctx.Err() != nil {
			c.t.Fatalf("integration: waited %v for %s: %v", patience, what, err)
		}
	}
}
