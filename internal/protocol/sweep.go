package protocol

import "fmt"

// orphanState is what has been done about a prepared branch that no open
// transaction accounts for.
type orphanState uint8

const (
	doubted   orphanState = iota + 1 // it has no answer, but the listing may have been stale
	reported                         // it had none the next time either
	asking                           // the cluster is being asked
	resolving                        // a call is running
)

// maxOrphans bounds what one resource's sweep has in hand. The rest wait for a later one.
const maxOrphans = 4096

// Sweep takes the keys that a resource lists as prepared, and resolves those
// that no open transaction accounts for. It never guesses. The list may be
// stale, and keys that the library did not make are ignored.
func (n *Node) Sweep(name string, keys []string) {
	r := n.resources[name]
	if !r.recovered {
		return
	}
	before := r.orphans
	r.orphans = make(map[Key]orphanState)
	for k, s := range before {
		if s == asking || s == resolving {
			r.orphans[k] = s
		}
	}
	for _, text := range keys {
		k, ok := ParseKey(text)
		if !ok || r.orphans[k] != 0 || len(r.orphans) >= maxOrphans {
			continue
		}
		c := Call{Resource: name, Key: k, orphan: true}
		if k.Log == n.cfg.Self.Log {
			n.sweepOwn(r, c, before[k])
		} else if !n.roster.Running(k.Log) {
			r.orphans[k] = asking
			n.ask(inquiry{Report: Report{Tx: k.Tx}, orphan: &c})
		}
	}
}

func (n *Node) sweepOwn(r *resource, c Call, before orphanState) {
	id := c.Key.Tx
	t := n.txs.find(id)
	known := n.archive.Verdict(id)
	if t != nil {
		known = t.verdict
	}
	switch {
	case t != nil && !t.has(t.self, IsDone):
		// In flight.
	case known.Outcome == Aborted:
		// Its Prepare landed after the Abort.
		n.resolveOrphan(c, Aborted)
	case t == nil && known.Outcome == Unknown && !n.archive.Finished(id):
		// This boot would hold a record, so an earlier one prepared it. That
		// one logged no Yes, and no later one can (rule 3).
		n.resolveOrphan(c, Aborted)
	case before == 0:
		r.orphans[c.Key] = doubted
	default:
		n.resolveOrphan(c, Unknown)
	}
}

func (n *Node) resolveOrphan(c Call, o Outcome) {
	r := n.resources[c.Resource]
	if !o.Final() {
		r.orphans[c.Key] = reported
		n.alarm(Orphan, c.Key.Tx, fmt.Sprintf("resource %q holds the prepared branch %v, and no reachable node can resolve it", r.name, c.Key))
		return
	}
	r.orphans[c.Key], c.Op = resolving, opFor(o)
	n.work.Calls = append(n.work.Calls, c)
}
