package commit

import (
	"cmp"
	"context"
	"fmt"
	"strings"
	"time"
)

// poll is how often Drain and Evict look at what they wait for.
const poll = 10 * time.Millisecond

// Drain stops new work, finishes what is open, waits for hooks, hands the outcomes that the
// node holds to members that stay, then leaves the cluster and closes the node.
// Peers stop choosing it as a witness, and refuse transactions that name it
// with CauseUnavailable.
//
// A decider's seat is never moved. If ctx ends first, the error says what
// remains, and the node goes on running and draining.
func (n *Node) Drain(ctx context.Context) error {
	n.loop.submits.refuse(errDraining)
	if !n.loop.step(func() { n.loop.draining = true }) {
		return n.Err()
	}
	n.loop.mesh.SetLeaving(true)
	for {
		var wanting string
		if !n.loop.step(func() { wanting = n.loop.core.Drain() }) {
			return n.Err()
		}
		hooks := n.ambient.Hooks.Unfinished()
		if wanting == "" && hooks > 0 {
			wanting = fmt.Sprintf("the hooks of %d transactions have not returned", hooks)
		}
		if wanting == "" {
			n.loop.mesh.SetLeft()
			return n.Close()
		}
		if !sleep(ctx, poll) {
			return fmt.Errorf("commit: node %q has not drained: %s: %w", n.cfg.Name, cmp.Or(n.loop.remaining(), wanting), ctx.Err())
		}
	}
}

// remaining counts the transactions that still need this node, and describes
// the first few. It returns "" if there is none.
func (l *loop) remaining() string {
	const described = 10
	var lines []string
	total := 0
	l.step(func() {
		for _, tx := range l.submits.all() {
			id := tx.id.id
			if !tx.sent.Load() && !l.core.Status().Known(id).Final() {
				total++
				if len(lines) < described {
					lines = append(lines, fmt.Sprintf("%v is not yet sent", id))
				}
			}
		}
		for t := range l.core.Status().Needed {
			total++
			if len(lines) < described {
				open, _ := l.core.Status().Transaction(t)
				s := txStatus(open)
				lines = append(lines, fmt.Sprintf("%v is %s, and waits for %q", s.ID, s.Phase, awaited(s.Members)))
			}
		}
	})
	if total == 0 {
		return ""
	}
	return fmt.Sprintf("%d transactions remain (%s)", total, strings.Join(lines, "; "))
}

func awaited(members []TxMember) (names []string) {
	for _, m := range members {
		if m.Awaited {
			names = append(names, m.Name)
		}
	}
	return names
}
