package protocol

import (
	"errors"
	"fmt"
	"slices"

	"github.com/nbac/nbac/internal/protocol/archive"
)

// Start starts a boot from the records in its log, which must all be on disk.
func Start(cfg Config, log []Record) (*Node, error) {
	n := newNode(cfg)
	for i := range log {
		if err := n.replay(&log[i]); err != nil {
			return nil, fmt.Errorf("record %d of the log, about transaction %v: %w", i+1, log[i].Tx, err)
		}
	}
	if n.evictions.has(cfg.Self.Log) {
		return nil, ErrEvicted
	}
	if !slices.ContainsFunc(log, func(r Record) bool { return r.Kind == FormatRecord }) {
		n.write(formatRecord, ride)
	}
	n.txs.dropViews()
	n.archive.DropNews() // they came from the log
	n.txs.each(func(t *tx) {
		if n.archive.Finished(t.id) && n.finished(t) {
			n.txs.remove(t)
		}
	})
	if err := n.recoverResources(); err != nil {
		return nil, err
	}
	n.txs.each(func(t *tx) {
		if t.votedYes() && t.decider() {
			t.mark(t.self, VotedYes)
		}
		n.recall(t)
		for _, m := range t.desc.Members {
			if m.Stateless() && !t.decided() { // gossip tells nothing of those that died meanwhile
				n.roster.Expect(m)
			}
		}
		n.watch(t)
		n.hurry(t)
		n.progress(t)
	})
	return n, n.halted
}

func (n *Node) replay(r *Record) error {
	switch r.Kind {
	case FormatRecord:
	case FloorRecord:
		n.archive.Bury(r.Tx.Boot, r.Runs...)
	case OutcomeRecord:
		n.archive.Retain(archive.Usual, r.Tx, r.Verdict, 0)
	case AdoptedRecord:
		n.archive.Retain(archive.Adopted, r.Tx, r.Verdict, 0)
	case EndingsRecord:
		n.floors.retain(r.Tx.Boot, r.Endings)
	case PageRecord, AdoptedPageRecord:
		n.archive.Merge(pageOf(r, 0))
	case KeptRecord:
		n.archive.Keep(r.Tx, r.Verdict, r.Peer.Log)
	case PeerRecord, LeftRecord, DrainedRecord:
		n.roster.Restore(peerOf(r))
	case EvictionsRecord:
		for _, e := range r.Evicted {
			n.evictions.note(e)
		}
	default:
		return n.replayTx(r)
	}
	return nil
}

func (n *Node) replayTx(r *Record) error {
	t := n.txs.find(r.Tx)
	if t == nil {
		if r.Desc == nil || r.Desc.index(n.cfg.Self.Log) < 0 {
			return errors.New("no descriptor names this log")
		}
		t = n.open(r.Tx, r.Desc)
		t.logged = true
	}
	switch r.Kind {
	case VoteRecord:
		n.votes++
		t.vote, t.order, t.trace = r.Verdict, n.votes, r.Trace
		if t.votedYes() && len(r.Payloads) != len(t.branches) {
			return errors.New("its payloads do not fit its descriptor")
		}
		for i := range min(len(r.Payloads), len(t.branches)) {
			t.branches[i].payload = r.Payloads[i]
		}
		if t.settles(t.vote) {
			n.learn(t, t.vote)
		}
	case StateRecord:
		n.startQC(t, r.State)
		t.enlisted = t.desc.stateless
	case DecisionRecord:
		n.learn(t, r.Verdict)
	case AppliedRecord:
		t.setApplied()
		t.mark(t.self, IsDone)
	}
	return nil
}

// recoverResources hands each resource the branches whose locks it must take again.
func (n *Node) recoverResources() error {
	open := make(map[*resource][]Call)
	for _, t := range n.txs.inVoteOrder() {
		for i := range t.branches {
			switch b := &t.branches[i]; {
			case !t.votedYes() || t.applied:
			case b.resource == nil && n.cfg.AddsResources:
				// The branch waits for AddResource, which gives it to Recover.
				name := t.desc.Branches[b.index].Resource
				if n.resources[name] == nil {
					n.resources[name] = &resource{Resource: Resource{Name: name}, presence: missing}
				}
				b.resource = n.resources[name]
				b.count()
			case b.resource == nil:
				return fmt.Errorf("the log holds an open branch of resource %q (transaction %v), which is not configured",
					t.desc.Branches[b.index].Resource, t.id)
			case t.verdict.Outcome != Aborted:
				b.count()
				open[b.resource] = append(open[b.resource], n.callFor(t, b, OpRecover))
			}
		}
	}
	for _, r := range n.cfg.Resources {
		n.work.Calls = append(n.work.Calls, Call{Op: OpRecover, Resource: r.Name, Open: open[n.resources[r.Name]]})
	}
	return nil
}
