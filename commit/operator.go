package commit

import (
	"context"
	"errors"
	"fmt"
	"slices"

	"github.com/nbac/nbac/internal/protocol"
)

// Evict declares that a member will never return, so that the transactions
// which wait for it can be forgotten. It applies to each log of that name
// that any member knows of and that is not up, and so spares a fresh node that
// has taken the name over.
// An evicted log that comes back is refused. A stateless member can be evicted
// only while a transaction waits for it and no member that is up can adopt its
// branches, as when its resource has been retired.
//
// The outcomes of those transactions are kept until Release, since the lost
// node's database may still hold their branches. Evict returns once every
// member that is up has the eviction on disk. The others learn it on return.
// Forgetting begins once Faults+1 members hold it, or all that are left.
func (n *Node) Evict(ctx context.Context, name string) error {
	found, err := ask(ctx, n.loop, n.loop.searches, func() uint64 { return n.loop.core.Seek(name) })
	if err != nil {
		return fmt.Errorf("commit: looking for the logs of %q: %w", name, err)
	}
	return n.evict(ctx, func() ([]protocol.Eviction, error) {
		peers := n.loop.core.Status().Peers()
		i := slices.IndexFunc(peers, func(p protocol.Peer) bool { return p.Name == name })
		switch {
		case len(found.Lost) > 0:
		case i >= 0 && peers[i].Stateless():
			return nil, fmt.Errorf("commit: member %q is stateless, and needs no eviction: its siblings finish its branches", name)
		case i >= 0 && len(found.Unreachable) > 0:
			return nil, fmt.Errorf("commit: node %q finds no member named %q that is down, and members that might know of one cannot be reached: %q",
				n.cfg.Name, name, found.Unreachable)
		case len(n.evicted(name)) == 0:
			return nil, fmt.Errorf("commit: node %q finds no member named %q that is down", n.cfg.Name, name)
		}
		return found.Lost, nil
	})
}

// Release lets go of the outcomes that were kept for an evicted member. Call
// it once that member's databases hold none of its prepared branches.
func (n *Node) Release(ctx context.Context, name string) error {
	return n.evict(ctx, func() ([]protocol.Eviction, error) {
		list := n.evicted(name)
		if len(list) == 0 {
			return nil, fmt.Errorf("commit: no member named %q has been evicted", name)
		}
		for i := range list {
			list[i].Released = true
		}
		return list, nil
	})
}

func (n *Node) evicted(name string) (list []protocol.Eviction) {
	all, _, _ := n.loop.core.Status().Evictions()
	for _, e := range all {
		if e.Name == name {
			list = append(list, e)
		}
	}
	return list
}

func (n *Node) evict(ctx context.Context, choose func() ([]protocol.Eviction, error)) error {
	record, err := n.act(ctx, func() (uint64, error) {
		list, err := choose()
		return n.loop.core.Evict(list...), err
	})
	if err != nil {
		return err
	}
	if err := n.loop.awaitDisk(ctx, record); err != nil {
		return fmt.Errorf("commit: it may have been recorded, and can be repeated: %w", err)
	}
	for {
		var behind []string
		if !n.loop.step(func() { _, behind, _ = n.loop.core.Status().Evictions() }) {
			return n.Err()
		}
		if len(behind) == 0 && n.cfg.Stateless && n.Status().Tolerates < 0 {
			return errors.New("commit: this node has no disk, and too few members that have one are up to record it")
		}
		if len(behind) == 0 {
			return nil
		}
		if !sleep(ctx, poll) {
			return fmt.Errorf("commit: it is recorded here and will spread, but has yet to reach %q: %w", behind, ctx.Err())
		}
	}
}

// act runs an operator's act, which returns the record that will make it durable.
func (n *Node) act(ctx context.Context, do func() (uint64, error)) (record uint64, err error) {
	if err := n.loop.settled(ctx); err != nil {
		return 0, err
	}
	if !n.loop.step(func() { record, err = do() }) {
		return 0, n.Err()
	}
	return record, err
}

// Evidence is all that the reachable members know of a transaction.
type Evidence struct {
	Outcome     Outcome    `json:"outcome"`
	Cause       Cause      `json:"cause"`
	Members     []TxMember `json:"members"`  // with every vote that anyone has seen; empty if nobody holds a record
	Accounts    []Account  `json:"accounts"` // this node's first
	Unreachable []string   `json:"unreachable"`
}

// Account is what one member says of a transaction.
type Account struct {
	Node     string  `json:"node"`
	Log      string  `json:"log"`
	Outcome  Outcome `json:"outcome"`
	Open     bool    `json:"open"`     // it holds a record
	Accepted Outcome `json:"accepted"` // what it last accepted as a decider, which others may have completed; Unknown if nothing
}

// Inspect gathers the evidence about a transaction from every member it can reach.
func (n *Node) Inspect(ctx context.Context, id ID) (Evidence, error) {
	r, err := n.loop.query(ctx, id, protocol.ForEvidence)
	all := Evidence{Outcome: Outcome(r.Verdict.Outcome), Cause: Cause(r.Verdict.Cause), Unreachable: r.Unreachable}
	desc, marks := r.Pooled()
	if desc != nil {
		all.Members = txMembers(desc, marks)
	}
	for _, e := range r.Evidence {
		a := Account{Node: e.Node.Name, Log: logName(e.Node.Log), Outcome: Outcome(e.Verdict.Outcome), Open: e.Desc != nil}
		if e.Accepted.Choice.Quit() {
			a.Accepted = Aborted
		} else if e.Accepted.Valid {
			a.Accepted = Committed
		}
		all.Accounts = append(all.Accounts, a)
	}
	return all, err
}

// Force decides a transaction whose deciders' majority is lost for good. It is
// the last resort, and the only act that can split an outcome: the lost
// deciders may have chosen otherwise. Status reports that if it comes to light.
//
// Call it at a node that holds the transaction open. It refuses while a
// majority that can decide it is reached, against a known outcome, and to commit without
// evidence of every Yes. The act and its reason stay in the log for good.
//
// It also ends an orphan that this node's Status reports, if no member that can
// be reached has a record of its transaction. There is then no evidence to hold
// the outcome to, and the caller has to know it from the other databases.
func (n *Node) Force(ctx context.Context, id ID, outcome Outcome, reason string) error {
	if outcome != Committed && outcome != Aborted {
		return errors.New("commit: only Committed or Aborted can be forced")
	}
	r, err := n.loop.query(ctx, id, protocol.ForEvidence)
	var record uint64
	if err == nil {
		record, err = n.act(ctx, func() (uint64, error) { return n.loop.core.Force(&r, protocol.Outcome(outcome), reason) })
	}
	if err != nil {
		return fmt.Errorf("commit: transaction %v was not forced to be %v: %w", id, outcome, err)
	}
	n.logger.Warn("outcome forced by an operator", "tx", id.String(), "outcome", outcome.String(), "reason", reason)
	if err := n.loop.awaitDisk(ctx, record); err != nil {
		return fmt.Errorf("commit: transaction %v may have been forced: ask for the outcome: %w", id, err)
	}
	n.loop.step(n.loop.core.Sweep)
	return nil
}
