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

var resolveCommand = command{
	name: "resolve", args: "ID [commit|abort]", summary: "show the evidence, and as a last resort force an outcome",
	help: `With an ID alone, shows what every member within reach knows of a transaction.

With an outcome too, it then forces that outcome, once you confirm. This is for
when a majority of the deciders is lost for good, and it is the only act that
can split an outcome: the lost deciders may have chosen otherwise. It is refused
while a majority can be reached, against a known outcome, and for a commit
without evidence of every Yes. The act and its reason stay in the log.

It also ends an orphan, at a node whose status lists it. No member remembers its
transaction, so the outcome has to come from the other databases. In place of
the ID it takes a branch's key, as its database lists it.`,
	setup: func(t *tool, flags *flag.FlagSet) action {
		r := resolver{tool: t, consent: t.consent(flags)}
		flags.StringVar(&r.reason, "reason", "", "the `TEXT` to record with a forced outcome: who, and why")
		return t.remote(flags, r.run)
	},
}

// resolver carries out the resolve command, and holds what its flags say.
type resolver struct {
	tool    *tool
	consent *consent
	reason  string
}

// evidence is the answer to GET /txns/{id}.
type evidence struct {
	commit.Evidence
	Orphans []orphan `json:"orphans"` // the transaction's, from the node's status
}

// orphan is an orphaned branch together with the resource that holds it.
type orphan struct {
	Resource string `json:"resource"`
	commit.Orphan
}

func (c *client) evidence(ctx context.Context, id commit.ID) (evidence, error) {
	return get[evidence](ctx, c, "txns/"+id.String())
}

// findOrphans looks for what is left of a transaction that nobody remembers.
func (e *evidence) findOrphans(ctx context.Context, c *client, id commit.ID) error {
	e.Orphans = []orphan{}
	if e.Outcome != commit.Unknown {
		return nil
	}
	s, err := c.status(ctx)
	for _, r := range s.Resources {
		for _, o := range r.Orphaned {
			if o.ID == id {
				e.Orphans = append(e.Orphans, orphan{r.Name, o})
			}
		}
	}
	return err
}

// resolution is what the resolve command prints as JSON.
type resolution struct {
	outcome
	Forced   bool     `json:"forced"` // by this run
	Evidence evidence `json:"evidence"`
}

func (r *resolver) run(ctx context.Context, c *client, args []string) error {
	id, err := r.tool.parseID(args[0])
	if err != nil {
		return err
	}
	var want commit.Outcome
	if len(args) > 1 {
		want = map[string]commit.Outcome{"commit": commit.Committed, "abort": commit.Aborted}[args[1]]
		if !isFinal(want) {
			return misuse{fmt.Errorf("the outcome is commit or abort, not %q", args[1])}
		}
		if strings.TrimSpace(r.reason) == "" {
			return misuse{errors.New("a --reason is required, for the record")}
		}
	}
	e, err := c.evidence(ctx, id)
	if err == nil {
		err = e.findOrphans(ctx, c, id)
	}
	if err != nil {
		return err
	}
	result := resolution{outcome: outcome{id, e.Outcome}, Evidence: e}
	if len(args) == 1 {
		return report(r.tool, result, e.write)
	}
	// The evidence comes before the question, even when the output is for a script.
	shown := r.tool.stdout
	if r.tool.json {
		shown = r.tool.stderr
	}
	if err := write(shown, func(out *sheet) { e.write(out); out.row() }); err != nil {
		return err
	}
	if err := e.allows(want); err != nil {
		return err
	}
	if err := c.needToken(); err != nil {
		return err
	}
	if err := r.consent.ask(e.warning(want), args[1]); err != nil {
		return err
	}
	order := map[string]string{"outcome": want.String(), "reason": r.reason}
	result.outcome, err = post[outcome](ctx, c, "txns/"+id.String()+"/force", order)
	if err != nil {
		return err
	}
	result.Forced = true
	return report(r.tool, result, func(out *sheet) { out.row(fmt.Sprintf("Transaction %v is %v, by force.", id, want)) })
}

// account returns what a member's own log said. A fresh node under its name is someone else.
func (e *evidence) account(m commit.TxMember) (commit.Account, bool) {
	i := slices.IndexFunc(e.Accounts, func(a commit.Account) bool { return a.Log == m.Log })
	if i < 0 {
		return commit.Account{}, false
	}
	return e.Accounts[i], true
}

// acceptedCommit reports whether a decider did, which it does only on seeing every Yes.
func (e *evidence) acceptedCommit() bool {
	return slices.ContainsFunc(e.Accounts, func(a commit.Account) bool { return a.Accepted == commit.Committed })
}

// unheard returns the participants of whose Yes there is no evidence.
func (e *evidence) unheard() (names []string) {
	for _, m := range e.Members {
		if len(m.Resources) > 0 && !m.VotedYes && !e.acceptedCommit() {
			names = append(names, m.Name)
		}
	}
	return names
}

// allows spares the operator from confirming what the evidence rules out. The
// node has the last word, on evidence that it gathers afresh.
func (e *evidence) allows(want commit.Outcome) error {
	holder := slices.IndexFunc(e.Accounts, func(a commit.Account) bool {
		return a.Open && !slices.ContainsFunc(e.Members, func(m commit.TxMember) bool { return m.Log == a.Log && m.Stateless })
	})
	switch {
	case e.Outcome == want:
		return fmt.Errorf("it is %v already, so nothing was done", want)
	case isFinal(e.Outcome):
		return fmt.Errorf("refused: that would contradict its known outcome, %v", e.Outcome)
	case len(e.Orphans) > 0:
	case len(e.Members) == 0:
		return fmt.Errorf("refused: no member within reach holds a record of it, and node %q reports no orphan of it", e.Accounts[0].Node)
	case holder < 0:
		return errors.New("refused: only stateless members hold a record of it, and they have no disk to keep a forced outcome on")
	case holder > 0:
		return fmt.Errorf("refused: node %q holds no record of it on disk, so use the admin address of %q", e.Accounts[0].Node, e.Accounts[holder].Node)
	case want == commit.Committed && len(e.unheard()) > 0:
		return fmt.Errorf("refused: there is no evidence of a Yes from %s", join(e.unheard()))
	}
	return nil
}

func (e *evidence) warning(want commit.Outcome) string {
	if len(e.Orphans) > 0 {
		text := "NOTHING HERE SHOWS HOW IT ENDED. If its other branches ended otherwise, or another cluster is deciding it, this splits the outcome."
		if len(e.Unreachable) > 0 {
			text += " Members that did not answer may know: " + join(e.Unreachable) + "."
		}
		return text
	}
	const always = "Go on only if the deciders that did not answer will never run again."
	if want == commit.Aborted && len(e.unheard()) == 0 {
		return "EVERY PARTICIPANT VOTED YES, so the lost deciders may well have committed it. " + always
	}
	return "The lost deciders may have chosen otherwise, and then this splits the outcome. " + always
}

func (e *evidence) write(out *sheet) {
	out.row("Outcome:", verdict(e.Outcome, e.Cause))
	var deciders, answered int
	for _, m := range e.Members {
		_, ok := e.account(m)
		if m.Decider {
			deciders++
			if ok {
				answered++
			}
		}
	}
	if deciders > 0 {
		out.row("Deciders:", fmt.Sprintf("%d of %d answered", answered, deciders))
	}
	out.row("Unreachable:", join(e.Unreachable))
	for _, o := range e.Orphans {
		out.row("Orphan:", fmt.Sprintf("%s in %s, of transaction %v", o.Key, o.Resource, o.ID))
	}
	out.table("MEMBER", "LOG", "DECIDER", "RESOURCES", "VOTE", "ACCEPTED", "SAYS")
	for _, m := range e.Members {
		vote := ""
		accepted := ""
		says := "no answer"
		if m.VotedYes || len(m.Resources) > 0 && e.acceptedCommit() {
			vote = "Yes"
		} else if len(m.Resources) > 0 {
			vote = "no Yes seen"
		}
		if a, ok := e.account(m); ok {
			accepted = map[commit.Outcome]string{commit.Committed: "commit", commit.Aborted: "abort"}[a.Accepted]
			says = a.Outcome.String()
		} else if m.Stateless {
			says = "nothing: it is stateless"
		}
		out.row(m.Name, m.Log, yesNo(m.Decider), join(m.Resources), vote, accepted, says)
	}
	for _, a := range e.Accounts {
		if !slices.ContainsFunc(e.Members, func(m commit.TxMember) bool { return m.Log == a.Log }) {
			out.row(a.Node, a.Log, "", "", "", "", a.Outcome.String())
		}
	}
}
