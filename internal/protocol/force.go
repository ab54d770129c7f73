package protocol

import (
	"errors"
	"fmt"
	"slices"
)

// Force decides a transaction by an operator's word, on the evidence of a
// thorough query. It is the one act that can split an outcome: deciders that
// are thought lost may have chosen otherwise. It returns the number of the
// record that makes the act durable.
func (n *Node) Force(r *Report, outcome Outcome, reason string) (uint64, error) {
	t := n.txs.find(r.Tx)
	desc, marks := r.Pooled()
	known := r.Verdict
	if t != nil && t.decided() {
		known = t.verdict
	}
	switch {
	case known.Outcome.Final() && known.Outcome != outcome:
		return 0, errors.New("that would contradict its known outcome")
	case known.Outcome.Final():
		return 0, errors.New("it already has that outcome")
	case t != nil && t.forced != nil:
		return 0, errors.New("it is being forced already")
	case (t == nil || t.missed()) && desc == nil && known.Outcome == Unknown && n.orphaned(r.Tx):
		if _, live := n.roster.Deciders(); live == 0 {
			return 0, errors.New("no member with a disk is up to record that on")
		}
		return n.forceOrphan(r.Tx, forcedVerdict(outcome, n.cfg.Self.Name, reason)), nil
	case t != nil && t.missed():
		return 0, errors.New("it is finished, and every participant has applied its outcome: there is nothing to force")
	case t == nil || desc == nil:
		return 0, errors.New("this node holds no record of it: use one that does")
	}
	if n.cfg.Self.Stateless() {
		return 0, errors.New("this node has no disk to record that on: use one of its deciders")
	}
	reached, away, restarted, commitAccepted := 0, len(t.desc.participants), false, false
	for _, e := range r.Evidence {
		i := t.desc.index(e.Node.Log)
		if t.desc.Rank(i) >= 0 {
			reached, restarted = reached+1, restarted || e.Node != t.desc.Members[i]
		}
		if t.desc.Participates(i) {
			away--
		}
		// Commit is accepted only where every Yes has been seen.
		commitAccepted = commitAccepted || e.Accepted.Valid && !e.Accepted.Choice.Quit()
	}
	// In one-write mode even a majority can wait for a lost participant, if one of it has restarted.
	if stuck := t.desc.OneWrite && away > 0 && restarted; 2*reached > t.desc.Deciders && !stuck {
		return 0, errors.New("a majority of its deciders can be reached, and will decide it")
	}
	for _, p := range desc.participants {
		if outcome == Committed && !commitAccepted && marks[p]&VotedYes == 0 {
			return 0, fmt.Errorf("there is no evidence that node %q voted Yes", desc.Members[p].Name)
		}
	}
	v := forcedVerdict(outcome, n.cfg.Self.Name, reason)
	// The act takes effect only once it is on disk. It then spreads as any decision does.
	t.forced = &v
	t.hold = n.log(t, &Record{Kind: DecisionRecord, Verdict: v}, force)
	n.send(t, t.self, &Message{Kind: Decided, Verdict: v})
	return t.hold, nil
}

func forcedVerdict(outcome Outcome, node, reason string) Verdict {
	v := Abort(Forced, node, "", reason)
	v.Outcome = outcome
	return v
}

// orphaned reports whether a sweep has found a branch of a transaction, and no outcome for it.
func (n *Node) orphaned(id ID) bool {
	return slices.ContainsFunc(n.sweepers, func(s *sweeper) bool {
		for k := range s.orphans {
			if k.Tx == id {
				return true
			}
		}
		return false
	})
}

// forceOrphan gives an outcome to a transaction that nobody remembers. The
// durable members are told, for the sake of its branches in other databases.
func (n *Node) forceOrphan(id ID, v Verdict) uint64 {
	n.evictions.keepFor(0, id, v)
	n.floors.buryOne(id)
	if t := n.txs.find(id); t != nil {
		n.recall(t)
		n.progress(t)
	}
	n.flush()
	for p := range n.roster.Durable {
		if !p.Suspected {
			n.post(p.Log, &Message{Kind: Handoff, Rare: &Rare{Records: []Record{keptRecord(id, v, 0)}}}, n.appended)
		}
	}
	return n.appended
}

// checkForced raises an alarm when another node's forced Abort reaches a
// decider that may have helped to choose Commit. Those that knew of the choice
// need not have logged it, so no contradiction may ever come to light.
func (n *Node) checkForced(t *tx, v Verdict) {
	if v.Cause != Forced || v.Outcome != Aborted || v.Reason().Node == n.cfg.Self.Name || !t.decider() {
		return
	}
	if a := t.qc.State().Accepted; a.Valid && !a.Choice.Quit() || !a.Valid && t.desc.OneWrite && !n.named(t) {
		n.alarm(Overruled, t.id, fmt.Sprintf("aborted by force at node %q, but this node may have helped to choose Commit, and that may have been applied", v.Reason().Node))
	}
}
