package main

import (
	"context"
	"errors"
	"flag"
	"fmt"
	"slices"
	"strings"

	"github.com/nbac/nbac/commit"
)

var txnsCommand = command{
	name: "txns", summary: "list its open transactions, the oldest first",
	help: `Lists the transactions that a node holds a record of, up to the oldest 1,000.

Phases: voting (votes are awaited), deciding (the deciders' word is awaited),
recovering (after a failure, a majority of deciders is awaited), finishing
(decided, and participants have yet to report it applied).

One that waits for an adopter has lost a stateless member. Any replica with the
same resource finishes it.`,
	setup: func(t *tool, flags *flag.FlagSet) action {
		return t.remote(flags, func(ctx context.Context, c *client, _ []string) error {
			s, err := c.status(ctx)
			if err != nil {
				return err
			}
			if s.Open > len(s.Transactions) {
				fmt.Fprintf(t.stderr, "These are the oldest %d of %d.\n", len(s.Transactions), s.Open)
			}
			return report(t, s.Transactions, s.writeTransactions)
		})
	},
}

func (s *status) writeTransactions(out *sheet) {
	up := s.logs(isUp)
	out.row("ID", "AGE", "PHASE", "OUTCOME", "YES VOTES", "DECIDERS", "WAITS FOR", "ADOPTED")
	for _, t := range s.Transactions {
		var yes, deciders, awaited, adopted []string
		for _, m := range t.Members {
			if m.VotedYes {
				yes = append(yes, m.Name)
			}
			if m.Decider {
				deciders = append(deciders, m.Name)
			}
			switch {
			case m.Unadopted:
				awaited = append(awaited, "an adopter for "+join(slices.Compact(slices.Sorted(slices.Values(m.Resources)))))
			case m.Awaited && up[m.Log]:
				awaited = append(awaited, m.Name)
			case m.Awaited:
				awaited = append(awaited, m.Name+" (down)")
			case m.Adopted:
				adopted = append(adopted, m.Name)
			}
		}
		out.row(t.ID.String(), age(t.Age), string(t.Phase), verdict(t.Outcome, t.Cause), join(yes), join(deciders), join(awaited), join(adopted))
	}
}

func verdict(o commit.Outcome, cause commit.Cause) string {
	if cause == 0 {
		return o.String()
	}
	return fmt.Sprintf("%v (%v)", o, cause)
}

func isFinal(o commit.Outcome) bool { return o == commit.Committed || o == commit.Aborted }

// outcome is the answer to GET /txns/{id}/outcome.
type outcome struct {
	ID      commit.ID      `json:"id"`
	Outcome commit.Outcome `json:"outcome"`
}

// parseID takes an ID or a branch's key. The two spell a number differently, so
// it says which transaction a key names.
func (t *tool) parseID(arg string) (commit.ID, error) {
	id, err := commit.ParseID(arg)
	if err != nil {
		return id, misuse{err}
	}
	if !strings.Contains(strings.ToLower(arg), id.String()) || strings.Contains(strings.ToLower(arg), "nbac-") {
		fmt.Fprintf(t.stderr, "That is the key of a branch of transaction %v.\n", id)
	}
	return id, nil
}

var outcomeCommand = command{
	name: "outcome", args: "ID", summary: "say what became of a transaction",
	help: `Prints committed, aborted, pending or unknown. Any node can answer, since it
asks the others. It fails unless the outcome is one of the first two.

In place of the ID it takes a branch's key, as its database lists it.`,
	setup: func(t *tool, flags *flag.FlagSet) action {
		return t.remote(flags, func(ctx context.Context, c *client, args []string) error {
			id, err := t.parseID(args[0])
			if err != nil {
				return err
			}
			v, err := get[outcome](ctx, c, "txns/"+id.String()+"/outcome")
			if err == nil {
				err = report(t, v, func(out *sheet) { out.row(v.Outcome.String()) })
			}
			switch {
			case err != nil, isFinal(v.Outcome):
				return err
			case v.Outcome == commit.Pending:
				return errors.New("it is not decided yet")
			}
			return errUnknown
		})
	},
}

var errUnknown = errors.New("no member knows the ID: it was never sent, or its retention has passed, so it may have committed")
